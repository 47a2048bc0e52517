"""Where the table is among a file's lines.

There is one rule. Most of the file's numbers stand in lines of one shape: the same delimiter, and
numbers in the same columns. Those lines are the table, with all that lies between them and any line
beside them that begins as they do. The rest is titles, keys and notes.
"""

import enum
import itertools
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from diffopt._files.cells import (
    DELIMITERS,
    EMPTY,
    JUMBLE,
    MISSING,
    MOMENT,
    NUMBER,
    TOTAL,
    WORD,
    Lines,
    kind_of,
    kinds_of,
    split,
)

_SAMPLE_CHARACTERS, _LEAST_SAMPLE = 50_000, 12
_STRAY_ROWS = 3
"""So many lines among the keys and notes may have the table's shape by chance."""


class Shape(NamedTuple):
    delimiter: str | None
    columns: tuple[int, ...]
    """Those with a number or a date."""
    width: int


class Extent(NamedTuple):
    shape: Shape
    kinds: list[str]
    """The different lines that there are, by the kinds of their cells."""
    kind_of: np.ndarray
    """Which of these each line is."""
    start: int
    stop: int


class _Likeness(enum.IntEnum):
    """Of a line to a row."""

    NONE = 0
    WIDTH = 1
    BEGINNING = 2
    WHOLE = 3


def find_table(lines: Lines) -> Extent:
    shape, places = _commonest_shape(lines), dict[str, int]()
    of_forms = [kinds_of(form, shape.delimiter) for form in lines.forms]
    kind_of = np.array([places.setdefault(kinds, len(places)) for kinds in of_forms])[lines.form_of]
    kinds = list(places)
    likeness = np.array([_likeness(one, shape) for one in kinds])[kind_of]
    start, stop = _largest_block(likeness, lines.numbers)
    while stop < len(likeness) and likeness[stop] >= _Likeness.BEGINNING:
        stop += 1
    while start and likeness[start - 1] >= _Likeness.BEGINNING:
        if _is_a_title(lines.texts[start - 1], kinds[kind_of[start - 1]], shape):
            break
        start -= 1
    return Extent(shape, kinds, kind_of, start, stop)


def runs_on(kinds: str, width: int) -> bool:
    """With a number too many. A note may run on."""
    return kinds[width:].lstrip(EMPTY)[:1] == NUMBER and kinds[width - 1] in NUMBER + EMPTY


def _commonest_shape(lines: Lines) -> Shape:
    counts = np.bincount(lines.form_of, minlength=len(lines.forms))
    used = np.flatnonzero(counts)
    characters = sum(len(lines.forms[index]) for index in used)
    step = min(characters // _SAMPLE_CHARACTERS, len(used) // _LEAST_SAMPLE) or 1
    sample = {lines.forms[index]: int(counts[index]) for index in used[::step]}
    for least, delimiters in (2, DELIMITERS), (1, filter(None, DELIMITERS)):
        tallies = [_tally(sample, delimiter, least) for delimiter in delimiters]
        digits, shapes = max(tallies, key=lambda tally: tally[0])
        if digits:
            return max(reversed(shapes), key=shapes.__getitem__)
    raise ValueError(
        "the file holds no rows of numbers; write them plain, with units in the header"
    )


def _tally(sample: dict[str, int], delimiter: str | None, least: int) -> tuple[int, Counter[Shape]]:
    """Among lines with at least so many numbers: the most digits that those of one width hold, and
    the numbers in each shape."""
    digits, shapes = Counter[int](), Counter[Shape]()
    for form, count in sample.items():
        cells = split(form, delimiter)
        columns = tuple(i for i, cell in enumerate(cells) if kind_of(cell) in (NUMBER, MOMENT))
        if len(columns) >= least:
            # A key has a number or two beside it, and a row most often begins with one.
            weight = count * (1 if kind_of(cells[0]) in (WORD, TOTAL) else 4)
            digits[len(cells)] += weight * sum(cells[i].count("1") for i in columns)
            shapes[Shape(delimiter, columns, len(cells))] += weight * len(columns)
    return max(digits.values(), default=0), shapes


def _likeness(kinds: str, shape: Shape) -> _Likeness:
    own = [kinds[column] for column in shape.columns if column < len(kinds)]
    entries = sum(kind in (NUMBER, MOMENT) for kind in own)
    if TOTAL in kinds[: shape.columns[0] + 1]:
        return _Likeness.NONE
    if entries == len(shape.columns) and not runs_on(kinds, shape.width):
        return _Likeness.WHOLE
    if entries == len(shape.columns) or set(kinds) <= {NUMBER, JUMBLE, MISSING, EMPTY}:
        return _Likeness.BEGINNING
    if len(kinds) != shape.width or not entries:
        return _Likeness.NONE
    is_a_key = own[0] == WORD or (own[0] == MOMENT and shape.delimiter is None)
    return _Likeness.WIDTH if is_a_key else _Likeness.BEGINNING


def _largest_block(likeness: np.ndarray, numbers: np.ndarray) -> tuple[int, int]:
    """From its first whole row to its last. One line unlike them is a slip, and two are a break."""
    whole = np.flatnonzero(likeness == _Likeness.WHOLE)
    breaks = np.flatnonzero(np.diff(np.cumsum(likeness == _Likeness.NONE)[whole]) > 1) + 1
    edges = itertools.pairwise([0, *breaks.tolist(), len(whole)])
    blocks = [(int(whole[first]), int(whole[end - 1]) + 1) for first, end in edges]
    blocks.sort(key=lambda block: block[0] - block[1])
    sizes = [stop - start for start, stop in blocks]
    if len(blocks) > 1 and (sizes[1] > _STRAY_ROWS or 2 * sizes[1] >= sizes[0]):
        upper, lower = sorted(blocks[:2])
        raise ValueError(
            f"line {numbers[upper[1]]} is no row of numbers, but more rows follow from line "
            f"{numbers[lower[0]]}; keep one table in the file, or put # before what is not in it"
        )
    return blocks[0]


def _is_a_title(line: str, kinds: str, shape: Shape) -> bool:
    """Though it begins as a row does: a count of the rows, say, or "2412 smoothed"."""
    if shape.delimiter is None and set(kinds) - {NUMBER, JUMBLE, MISSING, MOMENT}:
        return True
    if JUMBLE in kinds:
        return len(re.findall(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?", line)) < len(shape.columns)
    return len(kinds) != shape.width or len(kinds.rstrip(EMPTY)) == 1 < len(shape.columns)
