"""Sums and sparse products whose pattern is worked out once, and whose numbers change."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

Vector = np.ndarray
MAX_ENTRIES = 50_000_000
"""Of any one array: 400 MB."""
_FEW_ENTRIES = 600
"""SciPy checks its arguments for as long as NumPy takes to multiply this many."""
_KEPT_ENTRIES = 500_000
"""What is larger than this, and quickly worked out again, is not kept."""
_FEW_EACH = 4


class TooLargeError(ValueError):
    """The lifted problem would not fit, or a step on it would take too long."""


def require_room(entries: float, what: str) -> None:
    if entries > MAX_ENTRIES:
        raise TooLargeError(f"{what} would have {entries:.1e} entries")


def starts_of(counts: Vector) -> Vector:
    starts = np.zeros(counts.size + 1, np.int32)
    np.cumsum(counts, out=starts[1:])
    return starts


def ranges(begins: Vector, counts: Vector) -> Vector:
    """The runs of whole numbers with these beginnings and lengths, end to end."""
    require_room(counts.sum(), "a sparse matrix")
    starts = starts_of(counts)
    return np.repeat(begins - starts[:-1], counts) + np.arange(starts[-1], dtype=np.int32)


def joined(parts: Any, dtype: Any = float) -> Vector:
    parts = [part for part in parts if len(part)]
    if len(parts) == 1:
        return np.asarray(parts[0], dtype)
    return np.concatenate([np.empty(0, dtype), *parts], dtype=dtype)


@functools.lru_cache(256)
def _zeros(size: int) -> Vector:
    """They take no memory."""
    return np.broadcast_to(0, size)


class Groups:
    """Entries that each belong to one of `count` groups: the pieces of kinks, or a batch's rows."""

    def __init__(self, index: Vector, count: int) -> None:
        self.count, self.size = count, len(index)
        self.index = np.asarray(index, np.intp) if count > 1 else _zeros(self.size)

    def __getitem__(self, part: Any) -> "Groups":
        return Groups(self.index[part], self.count)

    @functools.cached_property
    def sizes(self) -> Vector:
        return np.bincount(self.index, minlength=self.count)

    def sum(self, values: Vector) -> Vector:
        if self.count == 1:
            return np.add.reduce(values, keepdims=True)
        return np.bincount(self.index, values, self.count).astype(float, copy=False)

    def dot(self, a: Vector, b: Vector) -> Vector:
        return np.array([a @ b]) if self.count == 1 else self.sum(a * b)

    def max(self, values: Vector, least: float = 0.0) -> Vector:
        if self.count == 1:
            return np.maximum.reduce(values, initial=least, keepdims=True)
        np.maximum.at(largest := np.full(self.count, least), self.index, values)
        return largest

    def mean(self, values: Vector) -> Vector:
        return self.sum(values) / np.maximum(self.sizes, 1)

    def any(self, flags: Vector) -> Vector:
        return np.bincount(self.index[flags], minlength=self.count) > 0

    def spread(self, values: Vector) -> Vector:
        """Each entry gets its group's value. For one group the result only broadcasts to that."""
        return values if self.count == 1 else values[self.index]

    def places(self) -> Vector:
        """The number of each entry within its group."""
        order, places = np.argsort(self.index, kind="stable"), np.empty(self.size, np.intp)
        places[order] = np.arange(self.size) - starts_of(self.sizes)[self.index[order]]
        return places


class _EvenGroups(Groups):
    """Side by side, and each as large. Slices are several times as fast as an index."""

    def __init__(self, count: int, each: int) -> None:
        self.count, self.size, self._each = count, count * each, each
        self.sizes = np.broadcast_to(each, count)

    @property
    def index(self) -> Vector:  # type: ignore[override]
        return self.spread(np.arange(self.count))

    def sum(self, values: Vector) -> Vector:
        return functools.reduce(np.add, values.reshape(-1, self._each).T, np.array(0.0))

    def max(self, values: Vector, least: float = 0.0) -> Vector:
        return functools.reduce(np.maximum, values.reshape(-1, self._each).T, np.array(least))

    def spread(self, values: Vector) -> Vector:
        return values.repeat(self._each)


def groups_of(sizes: Vector) -> Groups:
    """Groups of these sizes, in order."""
    if sizes.size > 1 and 0 < sizes[0] <= _FEW_EACH and (sizes == sizes[0]).all():
        return _EvenGroups(sizes.size, int(sizes[0]))
    return Groups(np.repeat(np.arange(sizes.size), sizes), sizes.size)


class Pattern(NamedTuple):
    """Where the entries of each row of a sparse matrix lie among its numbers, and their columns."""

    begins: Vector
    counts: Vector
    columns: Vector

    @classmethod
    def of(cls, starts: Vector, columns: Vector) -> "Pattern":
        return cls(starts[:-1], starts[1:] - starts[:-1], columns)

    @property
    def rows(self) -> Vector:
        return np.repeat(np.arange(self.counts.size, dtype=np.int32), self.counts)


class Product:
    """The product of two sparse matrices. The rows of the left one lie end to end."""

    def __init__(self, left: Pattern, right: Pattern, width: int) -> None:
        """Columns from `width` on are left out."""
        counts = right.counts[left.columns]
        self._right = ranges(right.begins[left.columns], counts)
        self._left = np.repeat(np.arange(counts.size, dtype=np.int32), counts)
        columns = right.columns[self._right]
        if not (is_kept := columns < width).all():
            self._left, self._right, columns = (
                part[is_kept] for part in (self._left, self._right, columns)
            )
        self.size = columns.size
        rows, self._slots = left.rows[self._left], None
        keys = rows.astype(np.int64) * width + columns
        if not (keys[1:] > keys[:-1]).all():
            keys, self._slots = distinct(keys)
            rows, columns = np.divmod(keys, width)
        counts = np.bincount(rows, minlength=left.counts.size)
        self.starts, self.columns = starts_of(counts), columns.astype(np.int32, copy=False)

    def __call__(self, left: Vector, right: Vector) -> Vector:
        terms = left[self._left] * right[self._right]
        return terms if self._slots is None else np.bincount(self._slots, terms, self.columns.size)


def distinct(keys: Vector) -> tuple[Vector, Vector]:
    """As `np.unique` with the inverse, by a sort that gains from runs which are in order."""
    order = np.argsort(keys, kind="stable")
    keys, is_new = keys[order], np.ones(keys.size, bool)
    np.not_equal(keys[1:], keys[:-1], out=is_new[1:])
    slots = np.empty(keys.size, np.intp)
    slots[order] = np.cumsum(is_new) - 1
    return keys[is_new], slots


class Matrix:
    """A sparse matrix whose numbers can be replaced."""

    def __init__(self, starts: Vector, columns: Vector, width: int, numbers: Any = None) -> None:
        self.starts, self.columns, self.height, self.width = starts, columns, starts.size - 1, width
        self.numbers = np.zeros(columns.size) if numbers is None else numbers
        self._sizes: Vector | None = None
        self._forms: Any = ()
        self._is_small = 0 < columns.size < _FEW_ENTRIES
        if self._is_small:
            self._places = self.pattern.rows.astype(np.intp), columns.astype(np.intp)
        elif columns.size:
            parts, shape = (self.numbers, columns, starts), (self.height, width)
            self._forms = sparse.csr_array(parts, shape), sparse.csc_array(parts, shape[::-1])

    @property
    def pattern(self) -> Pattern:
        return Pattern.of(self.starts, self.columns)

    @property
    def sizes(self) -> Vector:
        """The absolute values of the numbers."""
        sizes = np.abs(self.numbers) if self._sizes is None else self._sizes
        self._sizes = sizes if sizes.size <= _KEPT_ENTRIES else None
        return sizes

    def set(self, numbers: Vector) -> None:
        self.numbers, self._sizes = numbers, None
        for form in self._forms:
            form.data = numbers

    def times(self, vector: Vector, numbers: Vector | None = None) -> Vector:
        """With other `numbers` in the same places, if they are given."""
        return self._product(0, self.height, vector, numbers)

    def transposed_times(self, vector: Vector, numbers: Vector | None = None) -> Vector:
        return self._product(1, self.width, vector, numbers)

    def _product(self, side: int, size: int, vector: Vector, numbers: Vector | None) -> Vector:
        numbers = self.numbers if numbers is None else numbers
        if self._is_small:
            return np.bincount(self._places[side], numbers * vector[self._places[1 - side]], size)
        if not numbers.size:
            return np.zeros(size)
        (form := self._forms[side]).data = numbers
        product, form.data = form @ vector, self.numbers
        return product
