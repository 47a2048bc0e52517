"""Fit a regular structure to a matrix."""

import numbers
from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

from diffopt.models.regular._general import by_solver
from diffopt.models.regular._least_moduli import least_moduli, residual_of
from diffopt.models.regular._newton import least_powers, least_squares, lp_norm
from diffopt.solvers._parts.solver import Solver, require_solver


@dataclass(frozen=True, eq=False)
class Fit:
    """The nearest regular structure, in NumPy arrays of float64.

    `sum(rows)` equals `sum(columns)` (5.3). A row or column that is all NaN gets NaN.
    """

    rows: np.ndarray
    columns: np.ndarray
    fun: float
    """The Lp norm of the residual."""
    residual: np.ndarray
    """The matrix less the ideal one."""
    success: bool
    message: str

    @property
    def ideal(self) -> np.ndarray:
        """`rows[i] + columns[j]`."""
        return np.add.outer(self.rows, self.columns)

    @property
    def defect_map(self) -> np.ndarray:
        """The size of the residual. For p = 1 and no noise, it is 0 but at the defects."""
        return np.abs(self.residual)


def fit(
    matrix: ArrayLike, p: float = 1, *, solver: Solver | None = None, max_steps: int | None = None
) -> Fit:
    """The `rows` and `columns` whose sums are nearest to `matrix` in the Lp norm.

    Args:
        matrix: real numbers in two dimensions. NaN and masked entries are left out.
        p: from 1, which ignores defects, to 2, which spreads them along rows and columns.
        solver: one of `diffopt.solvers`, to minimise `objective` from 0. A smooth one gets its
            kinks rounded off, less and less, until the norm is within 0.05% of the least. The
            default is made for this problem, is much faster and proves its answer optimal.
        max_steps: the step limit of `solver`.

    >>> found = fit([[2, 1, 2, 1, 2], [1, 0, 2, 0, 1], [3, 2, 3, 2, 3]])
    >>> found.rows, found.columns, found.fun
    (array([1., 0., 2.]), array([1., 0., 1., 0., 1.]), 1.0)
    """
    if isinstance(p, bool) or not isinstance(p, numbers.Real):
        raise TypeError(f"p must be a number from 1 to 2, not {type(p).__name__}")
    if not 1 <= float(p) <= 2:
        raise ValueError(f"p must be from 1 to 2, not {p}")
    matrix, p = _as_matrix(matrix), float(p)
    missing = np.isnan(matrix)
    rows_seen, columns_seen = ~missing.all(axis=1), ~missing.all(axis=0)
    seen = np.concatenate([rows_seen, columns_seen])
    core = matrix if seen.all() else matrix[np.ix_(rows_seen, columns_seen)]

    if solver is not None:
        require_solver("solver", solver)
    found, success, message = (
        _solve(core, p) if solver is None else by_solver(core, p, solver, max_steps)
    )
    height = len(core)
    shift = (found[height:].sum() - found[:height].sum()) / len(found)
    effects = np.full(len(seen), np.nan)
    effects[seen] = found
    residual = residual_of(matrix, effects)  # before the shift, which would round its zeros
    rows, columns = effects[: len(matrix)] + shift, effects[len(matrix) :] - shift
    return Fit(rows, columns, lp_norm(residual, p), residual, success, message)


def _solve(matrix: np.ndarray, p: float) -> tuple[np.ndarray, bool, str]:
    if p == 2 and not np.isnan(matrix).any():
        return least_squares(matrix), True, "Solved in closed form."
    # NumPy and SciPy each bring a BLAS, and their idle threads slow each other down.
    with threadpool_limits(1, user_api="blas"):
        effects, proved = least_moduli(matrix) if p == 1 else least_powers(matrix, p)
    if proved:
        return effects, True, "Proved optimal by duality."
    return effects, False, "Not proved optimal; the entries may span too many orders of magnitude."


def _as_matrix(values: ArrayLike) -> np.ndarray:
    if isinstance(values, jax.core.Tracer):
        raise TypeError("fit cannot be traced; under jit or vmap, minimise regular.objective")
    matrix = np.asanyarray(values)
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"the matrix must hold real numbers; got dtype {matrix.dtype}")
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"the matrix must have rows and columns; got shape {matrix.shape}")
    matrix = np.asarray(np.ma.filled(matrix.astype(float, copy=False), np.nan))
    if np.isinf(matrix).any():
        row, column = np.argwhere(np.isinf(matrix))[0]
        raise ValueError(f"the entry [{row}, {column}] is infinite; make it NaN to leave it out")
    if np.isnan(matrix).all():
        raise ValueError("every entry of the matrix is NaN")
    return matrix
