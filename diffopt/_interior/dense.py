"""Cholesky's factorisation of a dense matrix for each member, by BLAS and LAPACK.

A Gram matrix has the square of the condition of its rows. Where its factor shows that half the
digits are gone, the rows are taken to the basis that the factor gives, in which they are nearly
orthogonal, and their matrix is formed and factored again (Fukaya and others, 2020).
"""

import contextlib
import functools
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from diffopt._interior.gram import Terms
from diffopt._interior.settings import EPS, positive_or
from diffopt._lifted.patterns import MAX_ENTRIES, Groups, Vector

_BLAS_GAIN = 200
"""A multiplication with indices takes as long as this many in a product of matrices."""
_FLOPS = 4e10
_SOUND_PIVOT = 1e-9
_PASSES = 3
_SMALL = 16
"""Up to this size, one call for all matrices is quicker than the right call for each."""


def dense_seconds(terms: Terms, members: Groups) -> float:
    size = float(members.sizes.max())
    if members.count * size**2 > MAX_ENTRIES:
        return np.inf
    products = np.minimum(terms.products * _BLAS_GAIN, size**2).sum()
    return (2 * products + members.count * size**2 * (size + _BLAS_GAIN)) / _FLOPS


class _Stack:
    """Some terms as dense arrays [member, term, unknown]."""

    def __init__(self, terms: Terms, chosen: Vector, members: Groups, places: Vector) -> None:
        self._terms, self._chosen = (terms := terms.only(chosen)), chosen
        firsts = terms.rows.columns[terms.rows.starts[terms.left]]
        owners, size = members[firsts], members.sizes.max()
        self.shape = members.count, owners.sizes.max(), size
        self._slots, self._sides = owners.index * self.shape[1] + owners.places(), []
        for side in [terms.left, terms.right][: 1 + (terms.left != terms.right).any()]:
            of_entries, numbers = terms.entries(side)
            self._sides.append(
                (self._slots[of_entries] * size + places[terms.rows.columns[numbers]], numbers)
            )
        self._numbers = self._weights = self._gram = np.empty(0)

    def rows(self) -> list[np.ndarray]:
        if self._numbers is not self._terms.rows.numbers:
            self._numbers, self._rows = self._terms.rows.numbers, []
            for slots, numbers in self._sides:
                self._rows.append(np.zeros(self.shape))
                self._rows[-1].ravel()[slots] = self._numbers[numbers]
        return self._rows

    def gram(self, weights: Vector, members: Any, basis: np.ndarray | None = None) -> np.ndarray:
        """The last one is kept, since that of a sum of squares never changes."""
        weights = weights[self._chosen]
        is_plain = basis is None and isinstance(members, slice)
        is_same = self._numbers is self._terms.rows.numbers and np.array_equal(
            weights, self._weights
        )
        if not (is_plain and is_same):
            sides = [rows[members] for rows in self.rows()]
            sides = sides if basis is None else [_times_triangle(rows, basis) for rows in sides]
            (spread := np.zeros((*self.shape[:2], 1))).ravel()[self._slots] = weights
            if len(sides) == 1 and (weights >= 0).all():
                self._gram = _gram(sides[0] * np.sqrt(spread[members]))
            else:
                self._gram = _gram(sides[0] * spread[members], sides[-1])
            self._weights = weights if is_plain else weights[:0]
        return self._gram


class DenseFactors:
    least_diagonal = 0.0

    def __init__(self, terms: Terms, members: Groups) -> None:
        self.members, self._terms, self._places = members, terms, members.places()
        self.seconds, size = dense_seconds(terms, members), members.sizes.max()
        self._shape, self._slots = (members.count, size), members.index * size + self._places
        self._basis = np.zeros((*self._shape, size))
        is_wide = terms.products * _BLAS_GAIN > size**2
        self._wide = _Stack(terms, np.flatnonzero(is_wide), members, self._places)
        narrow = np.flatnonzero(~is_wide)
        of_pairs, left, right = terms.only(narrow).pairs()
        columns = terms.rows.columns
        self._pairs = narrow[of_pairs], left, right
        self._targets = self._slots[columns[left]] * size + self._places[columns[right]]

    def resolution(self, counts: Vector) -> Vector:
        return np.array(1e-12)

    @functools.cached_property
    def _whole(self) -> _Stack | None:
        chosen = np.flatnonzero(self._terms.products)
        if chosen.size * self._shape[1] > MAX_ENTRIES:
            return None
        return _Stack(self._terms, chosen, self.members, self._places)

    def _padded(self, vector: Vector, filling: float) -> np.ndarray:
        if self.members.count == 1:
            return vector[None]
        (rows := np.full(self._shape, filling, float)).ravel()[self._slots] = vector
        return rows

    def factor(self, weights: Vector, diagonal: Vector, wanted: Vector) -> Vector:
        (terms, left, right), numbers = self._pairs, self._terms.rows.numbers
        members = slice(None) if wanted.all() else np.flatnonzero(wanted)
        products, added = weights[terms] * numbers[left] * numbers[right], self._padded(diagonal, 1)
        narrow = np.bincount(self._targets, products, self._basis.size).reshape(self._basis.shape)
        matrices = narrow[members] + self._wide.gram(weights, members)
        _diagonal(matrices)[:] += added[members]
        is_definite, is_sound = np.ones((2, wanted.size), bool)
        self._basis[members], is_definite[members], is_sound[members] = _whitening(matrices)
        for _ in range(_PASSES - 1):
            if not (again := np.flatnonzero(is_definite & ~is_sound)).size or self._whole is None:
                break
            basis = self._basis[again]
            matrices = _gram(basis * np.sqrt(added[again, :, None]))
            matrices += self._whole.gram(weights, again, basis)
            change, is_definite[again], is_sound[again] = _whitening(matrices)
            self._basis[again] = _times_triangle(basis, change)
        return is_definite

    def solve(self, right: Vector) -> Vector:
        whitened = self._padded(right, 0)[:, None] @ self._basis
        solution = (self._basis @ whitened.swapaxes(1, 2)).ravel()
        return solution if self.members.count == 1 else solution[self._slots]


def _gram(left: np.ndarray, right: np.ndarray | None = None) -> np.ndarray:
    """The lower triangle of each left' right, which is symmetric. By default they are the same."""
    if len(left) > 1 or not left.size:
        return left.swapaxes(1, 2) @ (left if right is None else right)
    if right is None:
        return blas.dsyrk(1, left[0].T).T[None]
    return blas.dgemm(1, right[0].T, left[0].T, trans_b=True).T[None]


def _times_triangle(rows: np.ndarray, upper: np.ndarray) -> np.ndarray:
    if len(rows) > 1 or not rows.size:
        return rows @ upper
    return blas.dtrmm(1, upper[0].T, rows[0].T, lower=True).T[None]


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("kii->ki", matrices)


def _whitening(matrices: np.ndarray) -> tuple[np.ndarray, Vector, Vector]:
    """T such that T' K T is the identity; whether there is one; and whether it is accurate."""
    size, scale = matrices.shape[1], positive_or(_diagonal(matrices), 1) ** -0.5
    matrices *= scale[:, None]
    matrices *= scale[:, :, None]
    _diagonal(matrices)[:] += 2 * (size + 10) * EPS
    inverses = _inverse_factors(matrices)
    least_pivots = abs(_diagonal(inverses)).max(axis=1, initial=0) ** -2
    return (
        inverses.swapaxes(1, 2) * scale[:, :, None],
        least_pivots > 0,
        least_pivots > _SOUND_PIVOT,
    )


def _inverse_factors(matrices: np.ndarray) -> np.ndarray:
    """The inverse of each lower factor; NaN where there is none."""
    if len(matrices) > 1 and matrices.shape[1] <= _SMALL:
        with contextlib.suppress(np.linalg.LinAlgError):  # it does not say for which
            return np.tril(np.linalg.inv(np.linalg.cholesky(matrices)))
    for matrix in matrices if matrices.size else ():
        upper, fault = lapack.dpotrf(matrix.T, overwrite_a=True)
        matrix.T[:] = np.nan if fault else lapack.dtrtri(upper, overwrite_c=True)[0]
    return matrices
