"""A sparse LDL' factorisation, for one problem.

A long row would fill the matrix. It gets an unknown of its own instead, with a pivot of the
opposite sign, and the ordering decides when to eliminate that.
"""

import numpy as np
from scipy import sparse

from diffopt._interior.gram import Terms
from diffopt._interior.ldl import PLAIN_FLOPS, ldl_for
from diffopt._interior.settings import EPS
from diffopt._lifted.patterns import Groups, Matrix, Vector, distinct, joined, starts_of

_SHORT_ROW, _LONG_ROW = 12, 64
_FEW_PRODUCTS = 3e6
"""Rows between those two count as short if they take no more multiplications in all, and
there is about one for each unknown, as in a filter."""


def least_sparse_seconds(terms: Terms) -> float:
    """Each entry is eliminated with its row or with its column."""
    counts, columns = terms.rows.pattern.counts, terms.rows.columns
    return np.minimum(np.repeat(counts, counts), np.bincount(columns)[columns]).sum() / PLAIN_FLOPS


class SparseFactors:
    def __init__(self, terms: Terms, members: Groups) -> None:
        self.members, self._rows, size = members, terms.rows, members.size
        products = terms.products
        medium = products[(products > _SHORT_ROW**2) & (products <= _LONG_ROW**2)]
        self._longest = (
            _LONG_ROW
            if medium.sum() <= _FEW_PRODUCTS and size / 2 < medium.size <= size
            else _SHORT_ROW
        )
        is_long = (terms.left == terms.right) & (products > self._longest**2)
        short, self._long = np.flatnonzero(~is_long).astype(np.int32), np.flatnonzero(is_long)
        # Where pivots of both signs come in any order, the product of the two must be above eps.
        self.least_diagonal = 1e-8 if self._long.size else 0.0
        of_pairs, left, right = terms.only(short).pairs()
        columns, whole = terms.rows.columns, size + self._long.size
        is_upper = columns[left] <= columns[right]
        of_pairs, left, right = short[of_pairs[is_upper]], left[is_upper], right[is_upper]
        self._entries = of_long, places = terms.entries(terms.left[self._long])
        rows = np.r_[columns[left], columns[places], diagonal := np.arange(whole)]
        keys, slots = distinct(np.r_[columns[right], size + of_long, diagonal] * whole + rows)
        columns, rows = np.divmod(keys, whole)
        upper = sparse.csc_matrix(
            (np.empty(keys.size), rows, starts_of(np.bincount(columns))), (whole, whole)
        )
        slots, self._in_long, self._diagonal = map(
            np.copy, np.split(slots, [left.size, left.size + places.size])
        )
        # Each entry of the triangle is a sum over the weights of the short terms.
        order, counts = np.argsort(slots, kind="stable"), np.bincount(slots, minlength=keys.size)
        self._sums = Matrix(starts_of(counts), of_pairs[order], terms.left.size)
        self._factors, self._numbers = (left[order], right[order]), np.empty(0)
        self._ldl = ldl_for(upper, self._long.size, places.size)
        self.seconds = self._ldl.seconds

    def resolution(self, counts: Vector) -> Vector:
        return np.where(counts > self._longest, 1e-7, 1e-11) if self._long.size else np.array(1e-11)

    def factor(self, weights: Vector, diagonal: Vector, wanted: Vector) -> Vector:
        if self._numbers is not self._rows.numbers:
            self._numbers = numbers = self._rows.numbers
            self._sums.set(numbers[self._factors[0]] * numbers[self._factors[1]])
        matrix, long = self._sums.times(weights), weights[self._long]
        of_long, places = self._entries
        matrix[self._in_long] = np.sqrt(abs(long))[of_long] * self._numbers[places]
        on_diagonal = matrix[self._diagonal] + joined([diagonal, np.where(long < 0, 1.0, -1.0)])
        matrix[self._diagonal] = on_diagonal + 16 * EPS * abs(on_diagonal)
        try:
            positive = self._ldl.factor(matrix) if np.isfinite(matrix.sum()) else -1
        except RuntimeError:  # a pivot is 0
            positive = -1
        self._is_factored = positive >= 0
        # Sylvester's law of inertia.
        return np.array([positive == diagonal.size + np.count_nonzero(long < 0)])

    def solve(self, right: Vector) -> Vector:
        if not self._is_factored:
            return np.full(right.size, np.nan)
        return self._ldl.solve(joined([right, np.zeros(self._long.size)]))[: right.size]
