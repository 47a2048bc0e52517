"""Find a table of numbers, and its header, in a file as people and spreadsheets write it."""

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from diffopt._files.cells import Line, delimiter_of, lines_of, split, ways_to_split_names
from diffopt._files.numerals import decimal_mark, is_number, is_word, number_in, other_mark

METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "in": 0.0254, "inch": 0.0254, "ft": 0.3048}
"""The units of length that a header may name."""
ANGLE_UNITS = {
    **dict.fromkeys(["deg", "degree", "degrees", "\u00b0"], "degrees"),
    **dict.fromkeys(["rad", "radian", "radians"], "radians"),
}

_NO_NUMBERS = "the file holds no rows of numbers; write them plain, with units in the header"
_SAMPLE = 200
"""The last lines, which show the delimiter and the columns that hold numbers."""


@dataclass(frozen=True)
class Table:
    header: tuple[str, ...] | None
    """The columns' names as written, each with its unit if a row of units follows."""
    lines: tuple[int, ...]
    """The line of the file that each row came from."""
    numeric: tuple[int, ...]
    """The columns that hold numbers, unlike those that are empty or hold labels and notes."""
    _values: np.ndarray
    _faults: dict[int, tuple[int, str]]
    """For each column, the line of its first cell that is no number, and what is wrong there."""

    def columns(self, chosen: Sequence[int]) -> np.ndarray:
        """Shape `(rows, len(chosen))`, with NaN for an empty cell. A word among them raises."""
        if faults := [self._faults[column] for column in chosen if column in self._faults]:
            raise ValueError("line {}: {}".format(*min(faults)))
        return self._values[:, chosen]

    @property
    def words(self) -> list[list[str]]:
        """The words of each name in the header, in lower case."""
        return [_words(name) for name in self.header or ()]


def parse_table(text: str, names: Collection[str] = (), max_rows: float = math.inf) -> Table:
    """Read cells divided by semicolons, tabs, bars, commas or spaces.

    Titles above the numbers, empty rows and `#` comments are passed over. A line in which two
    cells have a word from `names` is a header even if it is a comment, as NumPy writes one.
    Whatever could be read in two ways raises a ValueError that names the line.
    """
    lines, comments = lines_of(text)
    delimiter = delimiter_of(lines[-_SAMPLE:])
    numeric = _numeric_columns([split(line, delimiter) for line in lines[-_SAMPLE:]])
    start = _first_row(lines, delimiter, numeric, names)
    body = lines[start:]
    if len(body) > max_rows:
        raise ValueError(f"the file has {len(body)} rows; the limit is {max_rows}")
    least, width = numeric[-1] + 1, len(split(body[0], delimiter))

    def header_in(above: list[Line], *, must_be_known: bool) -> list[str] | None:
        for cells in _header_candidates(above, delimiter):
            if numeric[0] == 1 and len(cells) == least - 1 and all(cells):
                cells = ["", *cells]  # the column of labels has no name
            fits = len(cells) <= width and not must_be_known
            if len(cells) >= least and (fits or _is_known(cells[:width], names)):
                return cells
        return None

    header = header_in(lines[:start], must_be_known=False)
    if not (header and _is_known(header, names)):
        above = [line for line in comments if line.number < body[0].number]
        header = header_in(above, must_be_known=True) or header
    if header:
        header += [""] * (width - len(header))
    return _read(body, delimiter, numeric, max(least, len(header) if header else width), header)


def length_unit(words: list[str]) -> float | None:
    """In metres. The last one counts, as in "x in mm"."""
    return next((METRES[word] for word in reversed(words) if word in METRES), None)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\u00b0", name.lower())


def _is_known(cells: list[str], names: Collection[str]) -> bool:
    return sum(any(word in names for word in _words(cell)) for cell in cells) >= 2


def _numeric_columns(rows: list[list[str]]) -> list[int]:
    """Those with no more words than numbers, in the rows that are as long as most."""
    rows = [cells for cells in rows if any(map(_is_entry, cells))]
    numbers = Counter(i for cells in rows for i, cell in enumerate(cells) if _is_entry(cell))
    words = Counter(i for cells in rows for i, cell in enumerate(cells) if is_word(cell))
    lengths = sorted(map(len, rows))
    usual = lengths[len(lengths) // 2] if rows else 0
    if not (numeric := [i for i in range(usual) if numbers[i] >= max(words[i], 1)]):
        raise ValueError(_NO_NUMBERS)
    return numeric


def _is_entry(cell: str) -> bool:
    return is_number(cell) or cell.lower() == "nan"


def _first_row(
    lines: list[Line], delimiter: str | None, numeric: list[int], names: Collection[str]
) -> int:
    """Where the numbers start. A row with a slip still counts, so that the slip is reported."""

    def tally(line: Line) -> tuple[int, int]:
        cells = split(line, delimiter)
        cells = [cells[column] for column in numeric if column < len(cells)]
        return sum(map(_is_entry, cells)), sum(map(is_word, cells))

    def is_doubtful(index: int) -> bool:
        numbers, words = tally(lines[index])
        has_header = index > 0 and _is_known(split(lines[index - 1], delimiter), names)
        cells, below = (split(line, delimiter) for line in (lines[index], lines[-1]))
        is_title = any(map(is_word, cells)) and len(cells) != len(below)
        # Between columns of spaces, a title such as "NACA 2412" looks like a row.
        is_title |= bool(re.fullmatch(r"\s*[^\W\d]+:? +\d+\s*", lines[index].text))
        return numbers >= max(words, 1) and (has_header or not is_title)

    enough = min(2, len(numeric))
    counts = enumerate(map(tally, lines))
    start = next((i for i, (numbers, words) in counts if numbers >= max(enough, words + 1)), None)
    start = len(lines) if start is None else start
    while start > 0 and is_doubtful(start - 1):
        start -= 1
    if start == len(lines):
        raise ValueError(_NO_NUMBERS)
    return start


def _header_candidates(above: list[Line], delimiter: str | None) -> list[list[str]]:
    """The last line as names; or the one before it, if the last holds their units."""
    candidates = ways_to_split_names(above[-1], delimiter) if above else []
    units = split(above[-1], delimiter) if len(above) > 1 else []
    if units and all(map(_is_unit, units)):
        candidates[:0] = [
            [f"{name} {unit}".strip() for name, unit in zip(cells, units, strict=True)]
            for cells in ways_to_split_names(above[-2], delimiter)
            if len(cells) == len(units)
        ]
    for cells in candidates:
        while cells and not cells[-1]:
            cells.pop()
    return candidates


def _is_unit(cell: str) -> bool:
    is_marked = re.fullmatch(r"\[.*\]|\(.*\)|1 ?/.*", cell)
    return bool(is_marked) or all(word in METRES or word in ANGLE_UNITS for word in _words(cell))


def _read(
    body: list[Line],
    delimiter: str | None,
    numeric: list[int],
    width: int,
    header: list[str] | None,
) -> Table:
    decimal, span = _decimal_mark(body, delimiter, numeric), slice(numeric[0], numeric[-1] + 1)
    values = np.full((len(body), width), np.nan)
    surplus = np.zeros(width, int)  # of numbers over words
    has_numbers = np.zeros(width, bool)
    faults: dict[int, tuple[int, str]] = {}
    for row, line in zip(values, body, strict=True):
        cells = _cells_of_row(line, delimiter, span.stop, width)
        careful: Sequence[int] = range(len(cells))
        if (plain := _plain_numbers(cells[span], decimal)) is not None:
            row[span], has_numbers[span] = plain, True
            surplus[span] += 1
            careful = [*range(span.start), *range(span.stop, len(cells))]
        for column in (column for column in careful if cells[column]):
            is_text = is_word(cells[column])
            has_numbers[column] |= not is_text
            surplus[column] += -1 if is_text else 1
            try:
                row[column] = number_in(cells[column], decimal)
            except ValueError as error:
                faults.setdefault(column, (line.number, str(error)))
    return Table(
        tuple(header) if header else None,
        tuple(line.number for line in body),
        tuple(np.flatnonzero(has_numbers & (surplus >= 0)).tolist()),
        values,
        faults,
    )


def _decimal_mark(body: list[Line], delimiter: str | None, numeric: list[int]) -> str:
    # Semicolons come from places where the comma marks decimals and the point thousands.
    usual = "," if delimiter == ";" else "."
    suspect = other_mark(usual)
    if not any(suspect in line.text and (delimiter != "," or '"' in line.text) for line in body):
        return usual
    cells = ((line.number, cell) for line in body for cell in split(line, delimiter)[numeric[0] :])
    return decimal_mark(cells, usual)


def _cells_of_row(line: Line, delimiter: str | None, least: int, width: int) -> list[str]:
    """Notes may be left out or run on, but a number too few or too many may shift the rest."""
    cells = split(line, delimiter)
    extra = [cell for cell in cells[width:] if cell]
    runs_on = extra and is_number(extra[0]) and not is_word(cells[width - 1])
    if len(cells) < least or runs_on:
        raise ValueError(
            f"line {line.number} has {len(cells)} cell{'s' * (len(cells) > 1)}, but the table has "
            f"{width} columns; the file may be cut short, or a cell may hold the delimiter"
        )
    return cells[:width]


def _plain_numbers(cells: list[str], decimal: str) -> np.ndarray | None:
    """A whole row at once, which is many times faster, if it has no groups, gaps or words."""
    joined = "\n".join(cells)
    if "_" in joined or other_mark(decimal) in joined:
        return None
    try:
        return np.array(cells if decimal == "." else joined.replace(",", ".").split("\n"), float)
    except ValueError:
        return None
