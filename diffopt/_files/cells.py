"""Divide text into rows of cells, whichever mark stands between them."""

import csv
import re
from typing import NamedTuple

_TYPOGRAPHY = {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "}
_QUOTED_CELL = re.compile(r'(?<![^,;\t\n])"(?:[^"]|"")*+"(?![^,;\t\n])')
_CONTENT = re.compile(r'[^\s,;|"=_+:-]')  # so not a row that is empty, or a rule under a header
_AT_MOST_A_DECIMAL_COMMA = re.compile(r"[^,]*(\d,\d[^,]*)?")
_SPACED_NUMBERS = re.compile(r" *[-+.\d][-+.,\deE]*( +[-+.\d][-+.,\deE]*)+ *")
_SPACED_CELL = re.compile(r'"[^"]*"(?!\S)|\S+')
_NAME_AND_UNIT = re.compile(r'"[^"]*"(?!\S)|\S+(?: +(?:\[[^]]*\]|\([^)]*\)))?')


class Line(NamedTuple):
    number: int
    """Counted from 1."""
    text: str


def lines_of(text: str) -> tuple[list[Line], list[Line]]:
    """The lines that hold anything, and apart from them the `#` comments, without their mark."""
    for fancy, plain in _TYPOGRAPHY.items():
        text = text.replace(fancy, plain)
    if '"' in text:  # a quoted cell may run over several lines
        text = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\v"), text)
    lines, comments, number = [], [], 1
    for line in text.split("\n"):
        if _is_comment(line):
            comments.append(Line(number, line.lstrip().lstrip("#")))
        elif _CONTENT.search(line) and not line.startswith("```"):
            lines.append(Line(number, line))
        number += 1 + line.count("\v")
    return lines, comments


def _is_comment(line: str) -> bool:
    """Not a spreadsheet's #N/A or #DIV/0!."""
    start = line.lstrip()[:4].lower()
    return start.startswith("#") and start != "#n/a" and not re.match(r"\s*#[A-Z/0]+[!?]", line)


def delimiter_of(lines: list[Line]) -> str | None:
    """The mark that most lines have outside quotes; None stands for spaces."""
    bare = [re.sub(r'"[^"]*"', "0", line.text).strip(" ") for line in lines]
    rows = [line for line in bare if not re.search(r"[^\W\d]{4}", line)]
    if not any(re.search(r"\d", line) for line in rows):  # every row has a label or a note
        rows = [line for line in bare if re.search(r"\d", line)]
    for mark in ";\t|,":
        if 2 * sum(mark in line.rstrip("\t ") for line in rows) > len(rows) or (
            mark == "\t"
            and 2 * sum(bool(re.fullmatch(r"\S+\t+", line)) for line in rows) > len(rows)
        ):
            # "1,5 2,5" is two numbers, but "1, 5" and "1,5,2" are not.
            spaced = [line.split() for line in rows if "," in line]
            decimal_commas = mark == "," and all(
                len(cells) > 1 and all(map(_AT_MOST_A_DECIMAL_COMMA.fullmatch, cells))
                for cells in spaced
            )
            return None if decimal_commas else mark
    return None


def split(line: Line, delimiter: str | None) -> list[str]:
    if delimiter == "\t" and _SPACED_NUMBERS.fullmatch(line.text):
        return line.text.split()  # typed by hand among rows with tabs
    if delimiter is None:
        text = re.split(r"\s#\s", line.text, maxsplit=1)[0]
        cells = _SPACED_CELL.findall(text) if '"' in text else text.split()
        return [cell.strip('"') for cell in cells]
    try:
        cells = next(csv.reader([line.text], delimiter=delimiter, skipinitialspace=True), [""])
    except csv.Error as error:
        raise ValueError(f"line {line.number}: {error}") from error
    return [cell.strip() for cell in cells]


def ways_to_split_names(line: Line, delimiter: str | None) -> list[list[str]]:
    """Between columns of spaces a name may hold one too, as `x [mm]` and `Position X` do."""
    if delimiter is not None:
        return [split(line, delimiter)]
    with_units = [cell.strip('"') for cell in _NAME_AND_UNIT.findall(line.text)]
    return [with_units, re.split(r"\s{2,}", line.text.strip())]
