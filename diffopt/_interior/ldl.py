"""Three libraries that factor a sparse symmetric matrix, and which suits a pattern."""

from typing import Any, Protocol

import numpy as np
import qdldl
import rslab
from scipy.linalg import lapack

from diffopt._lifted.patterns import MAX_ENTRIES, Vector

PLAIN_FLOPS, _BLOCKED_FLOPS = 2e9, 2e10
_SECONDS_FOR_A_COLUMN = 1e-6
"""What the supernodal method spends beside its arithmetic."""
_WIDEST_BAND, _BAND_FILL = 100, 25
"""Beyond these an ordering saves more than it costs."""


class LDL(Protocol):
    seconds: float

    def factor(self, numbers: Vector) -> int:
        """From those of the upper triangle. Returns the count of positive pivots, or -1."""

    def solve(self, right: Vector) -> Vector: ...


def ldl_for(upper: Any, long_rows: int, their_entries: int) -> LDL:
    """The last columns of this triangle may stand for long rows.

    Where the factor fills, a supernodal method is several times as fast as a simplicial one.
    Elsewhere it is far slower: on a chain, and where many columns meet only in a few long rows.
    """
    size = upper.shape[0]
    width = int((np.arange(size) - upper.indices[upper.indptr[:-1]]).max())
    if not long_rows and width <= _WIDEST_BAND and size * width <= _BAND_FILL * upper.nnz:
        return _Banded(upper, width)
    upper.data = np.arange(1.0, upper.nnz + 1)
    analysis = rslab.analyze(
        lower := upper.T.tocsc(), path="ldlt", ordering="amd", scaling="identity"
    )
    flops = analysis.estimate_memory()["factor_flops"]
    if analysis.factor_nnz >= 4 * MAX_ENTRIES:
        return _Simplicial(upper, np.inf)
    plain, supernodal = flops / PLAIN_FLOPS, flops / _BLOCKED_FLOPS + size * _SECONDS_FOR_A_COLUMN
    if supernodal < plain and (2 * their_entries < upper.nnz or long_rows**3 > flops):
        return _Supernodal(analysis, lower, supernodal)
    return _Simplicial(upper, min(plain, supernodal))


class _Banded:
    """LAPACK's Cholesky factor, which only a definite matrix has."""

    def __init__(self, upper: Any, width: int) -> None:
        size, rows = upper.shape[0], upper.indices.astype(np.intp)
        self._places = rows * width + np.repeat(np.arange(size), np.diff(upper.indptr))
        self._band, self.seconds = np.empty((size, width + 1)), size * width**2 / _BLOCKED_FLOPS

    def factor(self, numbers: Vector) -> int:
        self._band[:] = 0
        self._band.ravel()[self._places] = numbers
        fault = lapack.dpbtrf(self._band.T, lower=True, overwrite_ab=True)[1]
        return -1 if fault else len(self._band)

    def solve(self, right: Vector) -> Vector:
        return lapack.dpbtrs(self._band.T, right, lower=True)[0]


class _Simplicial:
    def __init__(self, upper: Any, seconds: float) -> None:
        self._upper, self.seconds = upper, seconds
        self._solver: Any = None

    def factor(self, numbers: Vector) -> int:
        self._upper.data = numbers
        if self._solver is None:
            self._solver = qdldl.Solver(self._upper, upper=True)
        else:
            self._solver.update(self._upper, upper=True)
        pivots = self._solver.factors()[1]
        return int(np.count_nonzero(pivots > 0)) if pivots.all() else -1

    def solve(self, right: Vector) -> Vector:
        return self._solver.solve(right)


class _Supernodal:
    """It picks its pivots by their sizes, so the diagonal is scaled to 1."""

    def __init__(self, analysis: Any, lower: Any, seconds: float) -> None:
        """The numbers of `lower` are the places of its entries in the upper triangle, from 1."""
        self._analysis, self._order, self.seconds = analysis, lower.data.astype(int) - 1, seconds
        self._rows, self._starts = lower.indices, lower.indptr
        self._solver: Any = None

    def factor(self, numbers: Vector) -> int:
        lower, self._solver = numbers[self._order], None  # its memory is needed
        self._scale = scale = abs(lower[self._starts[:-1]]) ** -0.5
        lower *= scale[self._rows] * np.repeat(scale, np.diff(self._starts))
        if not np.isfinite(scale.sum()):
            return -1
        self._solver = self._analysis.factor(lower)
        return self._solver.inertia[0]

    def solve(self, right: Vector) -> Vector:
        return self._scale * self._solver.solve(self._scale * right)
