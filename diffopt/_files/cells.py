"""Divide text into lines and cells, and tell what kind of thing each cell holds."""

import csv
import functools
import re
from typing import NamedTuple

import numpy as np

from diffopt._files.dates import DATE
from diffopt._files.numerals import is_missing, is_number

DELIMITERS = ";", "\t", "|", None, ","
"""None stands for spaces. Where two divide a file equally well, the earlier is meant."""
NUMBER, MOMENT, MISSING, EMPTY, JUMBLE, WORD, TOTAL, SLIP = "ndm_jwts"
"""The kinds of cell. A jumble is numbers with other marks between them; a slip is all the rest."""

_TYPOGRAPHY = {"\u2212": "-", "\u2013": "-"} | dict.fromkeys("\u00a0\u202f\u2009\0\x1a", " ")
_DIGITS_AS_ONES = bytes.maketrans(b"0123456789", b"1" * 10)
_QUOTED_CELL = re.compile(r'(?<![^,;\t\n])"(?:[^"]|"")*+"(?![^,;\t\n])')
_CONTENT = re.compile(r'[^\s,;|"=_+:-]')  # so not a row that is empty, or a rule under a header
_COMMENT = re.compile(r"\s*(#(?![nN]/[aA]|[A-Z/\d]+[!?])|%+ |//|```)#*")  # not #N/A or #DIV/0!
_SPACED_CELL = re.compile(r'"[^"]*"(?!\S)|\d+[-/.]\d+[-/.]\d+ +\d\d?:\S+|\S+')
_TOTAL = re.compile(
    r"((grand |sub)?totals?|sum|mean|average|avg|median|summe|gesamt|mittelwert|somme|moyenne"
    r"|итого|всего|среднее|разом)\W*",
    re.IGNORECASE,
)


class Lines(NamedTuple):
    """Those that hold anything but a comment."""

    texts: np.ndarray
    numbers: np.ndarray
    """Counted from 1."""
    forms: list[str]
    """The different lines that are left once every digit is a 1. A million rows have few."""
    form_of: np.ndarray
    comments: dict[int, str]
    """By their number, and without their mark."""


def lines_of(text: str) -> Lines:
    for fancy, plain in _TYPOGRAPHY.items():
        text = text.replace(fancy, plain)
    if not text.isascii():  # full-width forms, as typed in Japanese or Chinese
        text = re.sub("[\uff01-\uff5e]", lambda wide: chr(ord(wide[0]) - 0xFEE0), text)
    if '"' in text:  # a quoted cell may run over several lines
        text = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\v"), text)
    texts = np.array(text.split("\n"), object)
    as_ones = text.encode(errors="replace").translate(_DIGITS_AS_ONES).split(b"\n")
    places = {form: index for index, form in enumerate(dict.fromkeys(as_ones))}
    form_of = np.fromiter(map(places.__getitem__, as_ones), int, len(texts))
    forms = [form.decode() for form in places]
    lengths = np.array([1 + form.count("\v") for form in forms])[form_of]
    numbers = 1 + np.cumsum(lengths) - lengths
    is_comment = np.array([bool(_COMMENT.match(form)) for form in forms])[form_of]
    is_kept = np.array([bool(_CONTENT.search(form)) for form in forms])[form_of] & ~is_comment
    comments = {
        int(number): _COMMENT.sub("", line, 1)
        for number, line in zip(numbers[is_comment], texts[is_comment], strict=True)
    }
    return Lines(texts[is_kept], numbers[is_kept], forms, form_of[is_kept], comments)


def split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        line = re.split(r"\s#\s", line, maxsplit=1)[0] if "#" in line else line
        is_plain = '"' not in line and ":" not in line
        return line.split() if is_plain else [c.strip('"') for c in _SPACED_CELL.findall(line)]
    cells = line.split(delimiter)
    if '"' in line and max(map(len, cells)) < csv.field_size_limit():
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"a quotation mark is not closed in {line:.40}") from error
    return list(map(str.strip, cells))


def kinds_of(form: str, delimiter: str | None) -> str:
    """A letter for each cell."""
    return "".join(map(kind_of, split(form, delimiter)))


@functools.lru_cache(4096)
def kind_of(cell: str) -> str:
    if is_missing(cell):
        return MISSING if cell else EMPTY
    if is_number(cell):
        return NUMBER
    if DATE.fullmatch(cell):
        return MOMENT
    if re.fullmatch(r"[-+.,;|\s\d]*\d[-+.,;|\s\deE]*", cell[:400]):
        return JUMBLE
    if _TOTAL.fullmatch(cell):
        return TOTAL
    return WORD if re.match(r"(?!#[A-Z/\d]+[!?])\D*[^\W\d_].*[^\W\d_]", cell[:80]) else SLIP
