"""An array whose entries are affine in the columns of a graph: one sparse row for each."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from diffopt._lifted.patterns import (
    Matrix,
    Pattern,
    Vector,
    distinct,
    ranges,
    require_room,
    starts_of,
)

_BLAS_GAIN = 30
"""A multiplication in a sparse product takes as long as this many in a dense one."""
_FEW_ENTRIES = 2000
"""NumPy sorts this many in the time that SciPy takes to set up its matrices."""


@dataclasses.dataclass(eq=False, slots=True)
class Affine:
    """`A @ v + offset`, where A is stored by compressed rows. The weights may be complex."""

    starts: Vector
    columns: Vector
    weights: Vector
    offset: np.ndarray
    """It has the array's shape."""

    @classmethod
    def of(cls, value: Any) -> "Affine":
        """Numbers become rows without entries."""
        if isinstance(value, Affine):
            return value
        offset = np.asarray(value, complex if np.iscomplexobj(value) else float)
        return cls(np.zeros(offset.size + 1, np.int32), np.empty(0, np.int32), np.empty(0), offset)

    @classmethod
    def of_columns(cls, columns: np.ndarray) -> "Affine":
        starts, flat = np.arange(columns.size + 1, dtype=np.int32), columns.astype(np.int32).ravel()
        return cls(starts, flat, np.ones(flat.size), np.zeros(columns.shape))

    @classmethod
    def of_matrix(cls, matrix: Any, offset: Any) -> "Affine":
        matrix.sort_indices()
        starts, columns = (np.asarray(part, np.int32) for part in (matrix.indptr, matrix.indices))
        return cls(starts, columns, matrix.data, np.asarray(offset))

    @classmethod
    def joined(cls, values: Sequence[Any]) -> "Affine":
        """The entries of them all, in one vector."""
        parts = [part for part in map(cls.of, values) if part.size] or [cls.of(np.empty(0))]
        if len(parts) == 1:
            return parts[0].reshaped(-1)
        fields = [(p.counts, p.columns, p.weights, p.offset.ravel()) for p in parts]
        counts, columns, weights, offset = map(np.concatenate, zip(*fields, strict=True))
        return cls(starts_of(counts), columns, weights, offset)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.offset.shape

    @property
    def size(self) -> int:
        return self.offset.size

    @property
    def counts(self) -> Vector:
        return self.starts[1:] - self.starts[:-1]

    @property
    def pattern(self) -> Pattern:
        return Pattern.of(self.starts, self.columns)

    @property
    def width(self) -> int:
        return int(self.columns.max(initial=0)) + 1

    @property
    def is_plain(self) -> bool:
        """Whether each entry is a multiple of one column."""
        return bool((self.counts == 1).all() and not self.offset.any())

    @property
    def is_complex(self) -> bool:
        return "c" in (self.weights.dtype.kind, self.offset.dtype.kind)

    @property
    def real(self) -> "Affine":
        return self.with_weights(self.weights.real.copy(), self.offset.real)

    @property
    def imag(self) -> "Affine":
        return self.with_weights(self.weights.imag.copy(), self.offset.imag)

    def indices(self) -> np.ndarray:
        """The number of each entry's row."""
        return np.arange(self.size).reshape(self.shape)

    def matrix(self, width: int) -> Matrix:
        return Matrix(self.starts, self.columns, width, self.weights)

    def as_sparse(self, width: int) -> Any:
        return sparse.csr_array((self.weights, self.columns, self.starts), (self.size, width))

    def reshaped(self, shape: Any) -> "Affine":
        return Affine(self.starts, self.columns, self.weights, self.offset.reshape(shape))

    def take(self, rows: Any) -> "Affine":
        """The entries with these row numbers, in their shape."""
        flat = np.ravel(rows)
        if flat.size == self.size and (flat[1:] > flat[:-1]).all():
            return self if np.shape(rows) == self.shape else self.reshaped(np.shape(rows))
        begins = self.starts[flat]
        places = ranges(begins, counts := self.starts[flat + 1] - begins)
        offset = self.offset.ravel()[flat].reshape(np.shape(rows))
        return Affine(starts_of(counts), self.columns[places], self.weights[places], offset)

    def broadcast(self, shape: Any) -> "Affine":
        return self if self.shape == shape else self.take(np.broadcast_to(self.indices(), shape))

    def with_weights(self, weights: Vector, offset: Any) -> "Affine":
        """Those that are 0 are dropped, so that zeros in the data are plain sparsity."""
        if weights.all():
            return Affine(self.starts, self.columns, weights, np.asarray(offset))
        is_kept = weights != 0
        starts = starts_of(is_kept)[self.starts]
        return Affine(starts, self.columns[is_kept], weights[is_kept], np.asarray(offset))

    def __mul__(self, factor: Any) -> "Affine":
        if np.ndim(factor) == 0:
            return self.with_weights(self.weights * factor, self.offset * factor)
        own = self.broadcast(shape := np.broadcast_shapes(self.shape, factor.shape))
        factors = np.repeat(np.broadcast_to(factor, shape).ravel(), own.counts)
        return own.with_weights(own.weights * factors, own.offset * factor)

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __add__(self, other: Any) -> "Affine":
        offset = np.asarray(self.offset + (other.offset if isinstance(other, Affine) else other))
        own = self.broadcast(offset.shape)
        if not isinstance(other, Affine):
            return Affine(own.starts, own.columns, own.weights, offset)
        other, width = other.broadcast(offset.shape), max(own.width, other.width)
        if own.columns.size + other.columns.size < _FEW_ENTRIES:
            both = Affine.joined([own, other])
            return both._collected(both.pattern.rows % max(own.size, 1), offset)
        return Affine.of_matrix(own.as_sparse(width) + other.as_sparse(width), offset)

    def _collected(self, rows: Vector, offset: np.ndarray) -> "Affine":
        """With each entry added into one of these rows."""
        keys, slots = distinct(rows.astype(np.int64) << 32 | self.columns)
        np.add.at(weights := np.zeros(keys.size, self.weights.dtype), slots, self.weights)
        starts = starts_of(np.bincount(keys >> 32, minlength=offset.size))
        return Affine(starts, keys.astype(np.int32), weights, offset).with_weights(weights, offset)

    def __sub__(self, other: Any) -> "Affine":
        return self + other * -1.0

    def equals(self, other: "Affine") -> bool:
        names = "offset", "starts", "columns", "weights"
        return self is other or all(
            np.array_equal(*(getattr(a, n) for a in (self, other))) for n in names
        )

    def mapped(self, matrix: Any, shape: Any) -> "Affine":
        """A SciPy matrix in compressed rows, times the flat array."""
        offset, width = (matrix @ self.offset.ravel()).reshape(shape), self.width
        products = int(self.counts[matrix.indices].sum())
        require_room(min(products, offset.size * width), "a matrix of the program")
        if products > max(offset.size * self.size * width / _BLAS_GAIN, 10**6):
            dense = matrix.toarray() @ self.as_sparse(width).toarray()
            return Affine.of_matrix(sparse.csr_array(dense), offset)
        return Affine.of_matrix(matrix @ self.as_sparse(width), offset)

    def summed(self, rows: np.ndarray, weights: Any = 1.0) -> "Affine":
        """`sum(weights * flat[rows], axis=-1)`."""
        shape = np.broadcast_shapes(rows.shape, np.shape(weights))
        require_room(count := math.prod(shape), "a matrix of the program")
        if 0 < count * (1 + self.columns.size / max(self.size, 1)) < _FEW_ENTRIES:
            terms = self.take(np.broadcast_to(rows, shape)) * np.asarray(weights)
            offset = np.where(np.equal(weights, 0), 0, terms.offset).sum(axis=-1)
            return terms._collected(terms.pattern.rows // shape[-1], np.asarray(offset))
        starts = np.arange(np.prod(shape[:-1], dtype=int) + 1, dtype=np.int32) * np.int32(shape[-1])
        numbers = np.array(np.broadcast_to(weights, shape), np.result_type(weights, np.float64))
        columns = np.array(np.broadcast_to(rows, shape), np.int32)
        parts = numbers.ravel(), columns.ravel(), starts
        matrix = sparse.csr_array(parts, (starts.size - 1, self.size))
        matrix.eliminate_zeros()
        return self.mapped(matrix, shape[:-1])

    def as_multiple_of(self, base: "Affine", tolerance: float) -> tuple[Vector, Vector] | None:
        """The flat factors and shifts that make each entry from that of `base`, if any do."""
        varies = self.counts > 0
        theirs = base.take(np.flatnonzero(varies))
        if not np.array_equal(self.columns, theirs.columns):
            return None
        if not np.array_equal(self.counts[varies], theirs.counts):
            return None
        ratios, factors = self.weights / theirs.weights, np.zeros(self.size)
        factors[varies] = ratios[theirs.starts[:-1]]
        if not (abs(ratios - np.repeat(factors, self.counts)) <= tolerance * abs(ratios)).all():
            return None
        shifts = (offset := self.offset.ravel()) - factors * base.offset.ravel()
        return factors, np.where(abs(shifts) < tolerance * abs(offset), 0, shifts)
