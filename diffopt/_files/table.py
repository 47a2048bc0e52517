"""A table of numbers, from a file as people, spreadsheets and instruments write it."""

import contextlib
import functools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from diffopt._files.cells import EMPTY, MISSING, MOMENT, NUMBER, lines_of, split
from diffopt._files.dates import elapsed
from diffopt._files.extent import Shape, find_table, runs_on
from diffopt._files.headers import find_header, is_known, words_in
from diffopt._files.numerals import decimal_mark, number_in, other_mark

_NAMED_RUNS = 10


@dataclass(frozen=True)
class Table:
    header: tuple[str, ...] | None
    """The columns' names as written, each with its unit if a row of units follows."""
    lines: tuple[int, ...]
    """The line of the file that each row came from."""
    skipped: dict[int, str]
    """By their number, the lines above and below the rows; not comments, or a header of words."""
    remark: str
    """On the header, if it is not plain how its names go with the columns."""
    _rows: np.ndarray
    _shape: Shape
    _kinds: np.ndarray
    """A letter for each column of each different kind of row."""
    _kind_of: np.ndarray

    @functools.cached_property
    def numeric(self) -> tuple[int, ...]:
        """The columns that hold numbers, unlike those that are empty or hold labels and notes."""
        return self._mostly(NUMBER, MISSING)

    @functools.cached_property
    def dated(self) -> tuple[int, ...]:
        """The columns of dates or times of day."""
        return self._mostly(MOMENT)

    def is_empty(self, column: int) -> np.ndarray:
        return (self._kinds[:, column] == EMPTY)[self._kind_of]

    def columns(self, chosen: Sequence[int]) -> np.ndarray:
        """Shape `(rows, len(chosen))`, with NaN for a missing value. A word among them raises."""
        values = np.empty((len(self._rows), len(chosen)))
        is_read = np.all(self._kinds[:, chosen] == NUMBER, axis=1)[self._kind_of]
        if (plain := self._plain(self._rows[is_read].tolist(), chosen)) is not None:
            values[is_read] = plain
        for row in np.flatnonzero(~is_read | (plain is None)):
            cells = self._cells(row)
            try:
                values[row] = [number_in(cells[column], self._decimal) for column in chosen]
            except ValueError as error:
                raise ValueError(f"line {self.lines[row]}: {error}") from None
        return values

    def times(self, column: int) -> tuple[np.ndarray, str]:
        """A column of dates as numbers, and what these count."""
        rows = np.flatnonzero(~np.isin(self._kinds[:, column], (EMPTY, MISSING))[self._kind_of])
        values, lines = np.full(len(self._rows), np.nan), [self.lines[row] for row in rows]
        values[rows], unit = elapsed([self._cells(row)[column] for row in rows], lines)
        return values, unit

    def name(self, column: int) -> str:
        return (self.header and self.header[column].strip()) or f"column {column + 1}"

    def find(self, words: Sequence[str]) -> list[int]:
        """The columns with these names or first words of names, or these numbers counted from 1.

        Where columns are named by numbers, such a word is a name if another word is one.
        """
        return [self._column(word, all(map(str.isdecimal, words))) for word in words]

    @property
    def names(self) -> str:
        """Of the columns that hold numbers or dates."""
        return ", ".join(map(self.name, sorted({*self.numeric, *self.dated})))

    @property
    def words(self) -> list[list[str]]:
        """The words of each name in the header, in lower case."""
        return [words_in(name) for name in self.header or ()]

    def account(self, roles: str, notes: Sequence[str] = (), rows: int | None = None) -> str:
        """What was read, and what was not."""
        read = f"Read {rows or len(self.lines)} rows, lines {self.lines[0]} to {self.lines[-1]}"
        skipped = f"Skipped {named_lines(list(self.skipped))}" if self.skipped else ""
        if any(map(str.isdigit, below := self.skipped.get(self.lines[-1] + 1, ""))):
            skipped += f"; the line after the rows is {below[:40]!r}"
        return ". ".join(filter(None, [f"{read}: {roles}", self.remark, *notes, skipped])) + "."

    def _column(self, word: str, counts: bool) -> int:
        names, wish = [name.lower() for name in self.header or ()], word.lower()
        is_counted = word.isdecimal() and int(word) - 1 in (*self.numeric, *self.dated)
        counted = [int(word) - 1] if is_counted else []
        found = (
            counted * counts
            or [i for i, name in enumerate(names) if name == wish]
            or [i for i, name in enumerate(names) if name.startswith(f"{wish} ")]
            or [i for i, words in enumerate(self.words) if words[:1] == [wish]]
            or counted
        )
        if len(found) > 1:
            raise ValueError(f"there is more than one column {word!r} among {self.names}")
        if not found:
            cause = "" if self.header else "; no line above them has one name for each column"
            raise ValueError(f"there is no column {word!r}; the numbers are in {self.names}{cause}")
        return found[0]

    def _mostly(self, *kinds: str) -> tuple[int, ...]:
        counts = np.bincount(self._kind_of, minlength=len(self._kinds))
        own = counts @ np.isin(self._kinds, kinds)
        others = counts @ ~np.isin(self._kinds, (*kinds, EMPTY, MISSING))
        return tuple(np.flatnonzero((own > 0) & (own >= others)).tolist())

    def _cells(self, row: int | np.integer) -> list[str]:
        cells = split(self._rows[row], self._shape.delimiter)
        return cells + [""] * (self._kinds.shape[1] - len(cells))

    @functools.cached_property
    def _decimal(self) -> str:
        # Semicolons come from places where the comma marks decimals and the point thousands.
        delimiter = self._shape.delimiter
        usual = "," if delimiter == ";" else "."
        sign = '"' if delimiter == "," else other_mark(usual)
        if sign not in "".join(self._rows.tolist()):
            return usual
        cells = (
            (line, cell)
            for row, line in enumerate(self.lines)
            for cell in self._cells(row)[self._shape.columns[0] :]
        )
        return decimal_mark(cells, usual)

    def _plain(self, rows: list[str], chosen: Sequence[int]) -> np.ndarray | None:
        """All at once, which is many times faster, if NumPy divides them as `split` does and no
        number has groups."""
        delimiter, text = self._shape.delimiter, "\n".join(rows)
        if not rows or ' "' in text or (delimiter is None and ":" in text):
            return None
        if self._decimal == ",":
            if delimiter == ",":
                return None
            rows = text.replace(".", "?").replace(",", ".").split("\n")
        with contextlib.suppress(ValueError):
            return np.loadtxt(
                rows, delimiter=delimiter, usecols=chosen, comments=None, quotechar='"', ndmin=2
            )
        return None


def parse_table(text: str, known: Collection[str] = (), max_rows: float = math.inf) -> Table:
    """Read cells divided by semicolons, tabs, bars, commas or spaces.

    `known` has words that the header is expected to use. Whatever could be read in two ways raises
    a ValueError that names the line.
    """
    lines = lines_of(text)
    shape, kinds, kind_of, start, stop = extent = find_table(lines)
    header = find_header(lines, extent, known)
    while header and start and lines.numbers[start - 1] > max(header.lines):
        # Under the names, a line as wide as they are is meant as a row, unless it has a key.
        above, first = kinds[kind_of[start - 1]], split(lines.texts[start - 1], shape.delimiter)[0]
        fits = len(above) >= shape.width and len(above.rstrip(EMPTY)) <= len(header.names) + 1
        if not (fits and (first[-1:].isdigit() or is_known(header.names, known))):
            break
        start -= 1
    if stop - start > max_rows:
        raise ValueError(f"the file has {stop - start} rows; the limit is {max_rows}")
    width = max(shape.width, len(header.names) if header else 0)
    used, firsts, kind_of = np.unique(kind_of[start:stop], return_index=True, return_inverse=True)
    for first, index in sorted(zip(firsts, used, strict=True)):
        named = len(header.names) if header else width
        _require_width(kinds[index], lines.numbers[start + first], shape, named)
    outside = np.r_[:start, stop : len(lines.texts)]
    skipped = dict(zip(lines.numbers[outside].tolist(), lines.texts[outside], strict=True))
    for number in header.lines if header else ():
        if NUMBER not in kinds[extent.kind_of[np.searchsorted(lines.numbers, number)]]:
            skipped.pop(number, None)
    return Table(
        header and (*header.names, *[""] * (width - len(header.names))),
        tuple(lines.numbers[start:stop].tolist()),
        skipped,
        header.remark if header else "",
        lines.texts[start:stop],
        shape,
        np.array([list(kinds[index][:width].ljust(width, EMPTY)) for index in used]),
        kind_of,
    )


def named_lines(numbers: Sequence[int]) -> str:
    """Such as "lines 1 to 3, 7"."""
    runs = np.split(np.array(numbers), np.flatnonzero(np.diff(numbers) > 1) + 1)
    names = [
        f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs[:_NAMED_RUNS]
    ]
    more = f" and {sum(map(len, runs[_NAMED_RUNS:]))} more" * (len(runs) > _NAMED_RUNS)
    return f"line{'s' * (len(numbers) > 1)} {', '.join(names)}{more}"


def _require_width(kinds: str, line: int, shape: Shape, width: int) -> None:
    """Notes may be left out or run on, but a number too few or too many may shift the rest."""
    if len(kinds) <= shape.columns[-1] or runs_on(kinds, width):
        raise ValueError(
            f"line {line} has {len(kinds)} cell{'s' * (len(kinds) > 1)}, but the table has {width} "
            "columns; the row may be cut short, or a cell may hold the delimiter"
        )
