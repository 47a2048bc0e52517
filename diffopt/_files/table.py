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
    skipped: tuple[int, ...]
    """The lines of titles and notes above and below the rows; not the header or comments."""
    _values: np.ndarray
    _faults: dict[int, tuple[int, str]]
    """For each column, the line of its first cell that is no number, and what is wrong there."""

    def columns(self, chosen: Sequence[int]) -> np.ndarray:
        """Shape `(rows, len(chosen))`, with NaN for an empty cell. A word among them raises."""
        if faults := [self._faults[column] for column in chosen if column in self._faults]:
            raise ValueError("line {}: {}".format(*min(faults)))
        return self._values[:, chosen]

    def name(self, column: int) -> str:
        return (self.header and self.header[column].strip()) or f"column {column + 1}"

    def column(self, word: str) -> int:
        """The one with this name, this number counted from 1, or this first word."""
        names = [name.strip().lower() for name in self.header or ()]
        found = [i for i, name in enumerate(names) if name == word.lower()]
        if not found and word.isdecimal() and int(word) - 1 in self.numeric:
            return int(word) - 1
        found = found or [i for i, words in enumerate(self.words) if words[:1] == [word.lower()]]
        if len(found) != 1:
            count = "more than one" if found else "no"
            raise ValueError(f"there is {count} column {word!r}; the numbers are in {self.names}")
        return found[0]

    @property
    def names(self) -> str:
        """Of the columns that hold numbers."""
        return ", ".join(map(self.name, self.numeric))

    @property
    def words(self) -> list[list[str]]:
        """The words of each name in the header, in lower case."""
        return [_words(name) for name in self.header or ()]


def parse_table(
    text: str,
    names: Collection[str] = (),
    max_rows: float = math.inf,
    *,
    reports_skipped: bool = False,
) -> Table:
    """Read cells divided by semicolons, tabs, bars, commas or spaces.

    Titles above the numbers, notes below them, empty rows and `#` comments are passed over. A line
    in which two cells have a word from `names` is a header even if it is a comment, as NumPy writes
    one. Whatever could be read in two ways raises a ValueError that names the line.
    """
    lines, comments = lines_of(text)
    sample = _sample(lines[-_SAMPLE:])
    delimiter = delimiter_of(sample)
    numeric = _numeric_columns([split(line, delimiter) for line in sample])
    start = _first_row(lines, delimiter, numeric, names)
    end = len(lines)
    while end > start + 1 and _is_note(lines[end - 1], delimiter, numeric, lines[start]):
        cells = split(lines[end - 1], delimiter)
        # "NACA 2412" may be a row with a slip, so it is passed over only if the user is told.
        may_be_row = len(cells) == len(split(lines[start], delimiter)) and any(
            map(_is_entry, cells)
        )
        if may_be_row and not reports_skipped:
            break
        end -= 1
    body = lines[start:end]
    for line in lines[:start]:
        words = _tokens(line)
        if len(words) > 1 and all(map(is_number, words)):
            raise ValueError(
                f"line {line.number} holds only numbers, but is not laid out as the rows below "
                "it; mend it, or put # before it"
            )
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

    header = beside = header_in(lines[:start], must_be_known=False)
    if not (header and _is_known(header, names)):
        above = [line for line in comments if line.number < body[0].number]
        header = header_in(above, must_be_known=True) or header
    titles = lines[: start - bool(header and header is beside)]
    skipped = tuple(line.number for line in (*titles, *lines[end:]))
    if header:
        header += [""] * (width - len(header))
    width = max(least, len(header) if header else width)
    return _read(body, delimiter, numeric, width, header, skipped)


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


def _sample(lines: list[Line]) -> list[Line]:
    """Titles and notes may outnumber the rows, so a block of plain rows speaks for the table."""
    plain = [i for i, line in enumerate(lines) if all(map(_is_entry, _tokens(line)))]
    is_block = len(plain) > 1 and plain[-1] - plain[0] == len(plain) - 1
    return [lines[i] for i in plain] if is_block and len(_tokens(lines[plain[-1]])) > 1 else lines


def _is_entry(cell: str) -> bool:
    return is_number(cell) or cell.lower() == "nan"


def _tokens(line: Line) -> list[str]:
    return [
        word for word in re.split(r'[\s;|"]+|,(?!\d)|(?<!\d),', line.text) for word in _parts(word)
    ]


def _parts(word: str) -> list[str]:
    return [word] if is_number(word) else list(filter(None, word.split(",")))


def _is_note(line: Line, delimiter: str | None, numeric: list[int], row: Line) -> bool:
    """Whether a line below the table is prose. A row with a slip is not, so that it is reported."""
    cells, words = split(line, delimiter), _tokens(line)
    if delimiter is not None and len(cells) == len(split(row, delimiter)):
        own = [cells[column] for column in numeric if column < len(cells)]
        if not all(" " in cell or not cell for cell in own if not cell.isalpha()):
            return False
    prose = [word for word in words if len(re.findall(r"[^\W\d]", word)) > 1 and is_word(word)]
    starts_as_a_row = numeric[0] < len(cells) and _is_entry(cells[numeric[0]])
    if not prose or (starts_as_a_row and sum(map(_is_entry, cells)) > 1):
        return False
    starts_with_a_word = numeric[0] == 0 and not starts_as_a_row
    return len(prose) + starts_with_a_word > sum(map(is_number, words))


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
        cells, below = (
            split(line, delimiter) for line in (lines[index], lines[min(index + 1, len(lines) - 1)])
        )
        is_title = any(map(is_word, cells)) and len(cells) != len(below)
        # Between columns of spaces, a title such as "NACA 2412" looks like a row.
        name = re.fullmatch(r"\s*([^\W\d][^\d\s]*) +\d+\s*", lines[index].text)
        is_title |= bool(name and is_word(name[1]))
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
    skipped: tuple[int, ...],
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
        skipped,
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
