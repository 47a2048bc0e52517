"""Parse a table of numbers as people and spreadsheets write it."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
_TYPOGRAPHY = {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "}
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group}' ]\d{{3}})+([{decimal}]\d*)?")
    for decimal, group in (".,", ",.")
}
_LOOK_AHEAD = 200


@dataclass(frozen=True)
class Table:
    values: np.ndarray
    """Shape `(rows, columns)`, with NaN for an empty cell."""
    header: tuple[str, ...] | None
    """The columns' names as written, if a line above the numbers has one for each."""
    lines: tuple[int, ...]
    """The line of the file that each row came from, counted from 1."""


def parse_table(text: str) -> Table:
    """Read cells divided by semicolons, tabs, bars, commas or spaces.

    Titles above the numbers, empty rows, `#` comments, empty columns at the sides and a first
    column of labels are passed over. Anything else that is not a number, or that could be read in
    two ways, raises a ValueError that names the line.
    """
    for fancy, plain in _TYPOGRAPHY.items():
        text = text.replace(fancy, plain)
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), start=1)
        if re.search(r'[^\s,;|"]', line) and not _is_comment(line)
    ]
    delimiter = _delimiter([line for _, line in lines[-_LOOK_AHEAD:]])
    rows = ((number, _split(line, delimiter, number)) for number, line in lines)

    above: list[list[str]] = []
    for first in rows:
        if _is_data(first[1]):
            break
        above.append(first[1])
    else:
        raise ValueError("the file holds no rows of numbers")
    body = lines[len(above) :]
    labelled = not _is_number(first[1][0]) and first[1][0].lower() not in _MISSING
    if labelled and any(_is_number(_split(line, delimiter, n)[0]) for n, line in body[1:3]):
        labelled = False  # a slip in the first cell, to be reported as one
    decimal = _decimal_mark(body, delimiter, labelled)
    values, filled = _numbers(chain([first], rows), len(first[1]), decimal, labelled)

    names = above[-1] if above else []
    if len(names) == len(first[1]) or (labelled and len(names) == len(first[1]) - 1):
        names = names[len(names) - len(filled) :]
    used = np.flatnonzero(filled)
    columns = slice(used[0], used[-1] + 1)
    named = len(names) >= columns.stop and not any(names[columns.stop :]) and any(names[columns])
    return Table(
        values[:, columns], tuple(names[columns]) if named else None, tuple(n for n, _ in body)
    )


def _is_comment(line: str) -> bool:
    start = line.lstrip()[:4].lower()
    return start.startswith("#") and start != "#n/a" and not re.match(r"\s*#[A-Z/0]+[!?]", line)


def _delimiter(lines: list[str]) -> str | None:
    """The mark that most lines have outside quotes; None stands for spaces."""
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines]
    numeric = [line for line in bare if not re.search(r"[^\W\d]{4}", line)] or bare
    for mark in ";\t|,":
        if 2 * sum(mark in line for line in numeric) > len(numeric):
            # "1,5 2,5" is two numbers, but "1, 5" and "1,5,2" are not.
            spaced = [line.split() for line in numeric if "," in line]
            decimal_commas = mark == "," and all(
                len(cells) > 1 and all(re.fullmatch(r"[^,]+(,\d[^,]*)?", c) for c in cells)
                for cells in spaced
            )
            return None if decimal_commas else mark
    return None


def _split(line: str, delimiter: str | None, number: int) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}") from error
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return _NUMERIC.fullmatch(cell) is not None


def _is_data(cells: list[str]) -> bool:
    """Whether numbers outweigh words. A row with one slip is still data, and will be reported."""
    numbers = sum(_is_number(cell) or cell.lower() == "nan" for cell in cells)
    words = sum(not _is_number(cell) and cell.lower() not in _MISSING for cell in cells)
    return numbers > words or (numbers == words > 0 and _is_number(cells[0]))


def _decimal_mark(lines: list[tuple[int, str]], delimiter: str | None, labelled: bool) -> str:
    """The first number that can be read in only one way decides for the whole file."""
    # Semicolons come from places where the comma marks decimals and the point thousands.
    usual, suspect = (",", ".") if delimiter == ";" else (".", ",")
    if not any(suspect in line and (delimiter != "," or '"' in line) for _, line in lines):
        has_commas = usual == "," and any("," in line for _, line in lines)
        return "," if has_commas else "."
    doubtful = None
    for number, line in lines:
        for cell in filter(_is_number, _split(line, delimiter, number)[labelled:]):
            last = max(".,", key=cell.rfind)
            if last not in cell:
                continue
            if cell.count(last) > 1:
                return ".,".replace(last, "")
            if not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
                return last
            if last == suspect:
                doubtful = doubtful or (number, cell)
    if doubtful is None:
        return usual
    raise ValueError(
        f"line {doubtful[0]}: the {suspect!r} in {doubtful[1]!r} may mark decimals or thousands; "
        "save the file with commas between cells, decimal points and no grouping"
    )


def _numbers(
    rows: Iterator[tuple[int, list[str]]], width: int, decimal: str, labelled: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The values, and for each column whether any of its cells is filled."""
    values = []
    filled = np.zeros(width - labelled, bool)
    for number, cells in rows:
        if len(cells) != width:
            # A delimiter at the end of only some lines is harmless.
            if len(cells) > width and not any(cells[width:]):
                cells = cells[:width]
            elif len(cells) == width - 1 and not filled[-1]:
                cells = [*cells, ""]
            else:
                raise ValueError(
                    f"line {number} has {len(cells)} cells, but the first row of numbers has "
                    f"{width}; the file may be cut short, or a cell may hold the delimiter"
                )
        cells = cells[labelled:]
        try:
            if decimal != "." or "_" in "".join(cells):
                raise ValueError
            values.append(np.array(cells, float))
            filled[:] = True
        except ValueError:
            values.append(np.array([_number(cell, decimal, number) for cell in cells]))
            filled |= [bool(cell) for cell in cells]
    return np.array(values), filled


def _number(cell: str, decimal: str, line: int) -> float:
    if cell.lower() in _MISSING:
        return np.nan
    group = ".,".replace(decimal, "")
    digits = re.sub(f"[{group}' ]", "", cell) if _GROUPED[decimal].fullmatch(cell) else cell
    if group in digits and _is_number(cell):
        raise ValueError(f"line {line}: {cell!r} does not use the file's decimal mark, {decimal!r}")
    try:
        if "_" not in digits:
            return float(digits.replace(decimal, "."))
    except ValueError:
        pass
    raise ValueError(f"line {line}: {cell[:40]!r} is not a number")
