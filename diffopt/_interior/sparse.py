"""A sparse LDL' factorisation, for one problem.

A long row would fill the matrix. It gets an unknown of its own instead, with a pivot of the
opposite sign, and the ordering decides when to eliminate that.
"""

from typing import Any

import numpy as np
import qdldl
import rslab
from scipy import sparse

from diffopt._interior.gram import Terms
from diffopt._interior.settings import EPS
from diffopt._lifted.patterns import MAX_ENTRIES, Groups, Vector, distinct, starts_of

_SHORT_ROW, _LONG_ROW = 12, 64
_FEW_PRODUCTS = 3e6
"""Rows between those two count as short if they take no more multiplications in all, as a
filter's do, and do not outnumber the unknowns."""
_PLAIN_FLOPS, _SUPERNODAL_FLOPS = 2e9, 2e10
_SECONDS_FOR_A_COLUMN = 1e-6
"""What the supernodal method spends beside its arithmetic."""


def least_sparse_seconds(terms: Terms) -> float:
    """Each entry is eliminated with its row or with its column."""
    counts, columns = terms.rows.pattern.counts, terms.rows.columns
    return np.minimum(np.repeat(counts, counts), np.bincount(columns)[columns]).sum() / _PLAIN_FLOPS


class SparseFactors:
    def __init__(self, terms: Terms, members: Groups) -> None:
        self.members, self._rows, size = members, terms.rows, members.size
        products = terms.products
        medium = products[(products > _SHORT_ROW**2) & (products <= _LONG_ROW**2)]
        self._longest = (
            _LONG_ROW if medium.sum() <= _FEW_PRODUCTS and medium.size <= size else _SHORT_ROW
        )
        is_long = (terms.left == terms.right) & (products > self._longest**2)
        short, self._long = np.flatnonzero(~is_long).astype(np.int32), np.flatnonzero(is_long)
        # Where pivots of both signs come in any order, the product of the two must be above eps.
        self.least_diagonal = 1e-8 if self._long.size else 0.0
        of_pairs, left, right = terms.only(short).pairs()
        columns, self._size = terms.rows.columns, size + self._long.size
        is_upper = columns[left] <= columns[right]
        self._pairs = short[of_pairs[is_upper]], left[is_upper], right[is_upper]
        self._entries = terms.entries(terms.left[self._long])
        diagonal = np.arange(self._size)
        rows = np.r_[columns[self._pairs[1]], columns[self._entries[1]], diagonal]
        keys = np.r_[columns[self._pairs[2]], size + self._entries[0], diagonal] * self._size + rows
        keys, self._slots = distinct(keys)
        columns, rows = np.divmod(keys, self._size)
        self._pattern = rows.astype(np.int32), starts_of(np.bincount(columns))
        self._analyse()

    def resolution(self, counts: Vector) -> Vector:
        return np.where(counts > self._longest, 1e-7, 1e-11) if self._long.size else np.array(1e-11)

    def _upper(self, numbers: Vector) -> Any:
        return sparse.csc_matrix((numbers, *self._pattern), (self._size,) * 2)

    def _analyse(self) -> None:
        """Where the factor fills, a supernodal method is several times as fast. Elsewhere it is
        far slower: on a chain, and where many columns meet only in a few long rows."""
        lower = self._upper(np.arange(1.0, self._pattern[0].size + 1)).T.tocsc()
        analysis = rslab.analyze(lower, path="ldlt", ordering="amd", scaling="identity")
        flops = analysis.estimate_memory()["factor_flops"]
        self.seconds = flops / _PLAIN_FLOPS if analysis.factor_nnz < 4 * MAX_ENTRIES else np.inf
        supernodal = flops / _SUPERNODAL_FLOPS + self._size * _SECONDS_FOR_A_COLUMN
        self._analysis: Any = None
        self._solver: Any = None
        if supernodal < self.seconds < np.inf:
            self.seconds = supernodal
            if 2 * self._entries[0].size < lower.nnz or self._long.size**3 > flops:
                self._analysis, self._order = analysis, lower.data.astype(int) - 1

    def factor(self, weights: Vector, diagonal: Vector, wanted: Vector) -> Vector:
        numbers, (terms, left, right), long = self._rows.numbers, self._pairs, weights[self._long]
        entries = np.sqrt(abs(long))[self._entries[0]] * numbers[self._entries[1]]
        parts = (
            weights[terms] * numbers[left] * numbers[right],
            entries,
            diagonal,
            np.where(long < 0, 1.0, -1.0),
        )
        matrix = np.bincount(self._slots, np.concatenate(parts))
        on_diagonal = self._pattern[1][1 : diagonal.size + 1] - 1
        sizes = abs(matrix[on_diagonal])
        matrix[on_diagonal] += 16 * EPS * sizes
        self._scale = np.r_[sizes**-0.5, np.ones(long.size)]
        matrix *= self._scale[self._pattern[0]] * np.repeat(self._scale, np.diff(self._pattern[1]))
        try:
            positive = self._positive_pivots(matrix) if np.isfinite(matrix.sum()) else -1
        except RuntimeError:  # a pivot is 0
            positive = -1
        self._is_factored = positive >= 0
        # Sylvester's law of inertia.
        return np.array([positive == diagonal.size + np.count_nonzero(long < 0)])

    def _positive_pivots(self, matrix: Vector) -> int:
        if self._analysis is not None:
            self._solver = None  # its memory is needed
            self._solver = self._analysis.factor(matrix[self._order])
            return self._solver.inertia[0]
        if self._solver is None:
            self._solver = qdldl.Solver(self._upper(matrix), upper=True)
        else:
            self._solver.update(self._upper(matrix), upper=True)
        pivots = self._solver.factors()[1]
        return int(np.count_nonzero(pivots > 0)) if pivots.all() else -1

    def solve(self, right: Vector) -> Vector:
        if not self._is_factored:
            return np.full(right.size, np.nan)
        whole = self._scale * np.r_[right, np.zeros(self._long.size)]
        return (self._scale * self._solver.solve(whole))[: right.size]
