"""Every curve that meets the conditions, up to a given length."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.control import is_traced
from diffopt._base.linalg import epsilon
from diffopt._base.tolerances import COARSE
from diffopt.models.curves import _fit, _reduced
from diffopt.models.curves._newton import judged, newton
from diffopt.models.curves._problem import Attempt, Problem, Request, scaled
from diffopt.models.curves._quadrature import ACCURATE
from diffopt.models.curves._result import CurveFit

_LONGEST = 10.0
_SHARPEST = 100.0
_RADIANS_BETWEEN_STARTS = 0.7
_CHUNK = 256


def all_cubics(
    start: Any, end: Any, *, max_length: float, max_curvature: float | None = None
) -> list[CurveFit]:
    """Every solution of `fit_cubic`'s problem within the limits, shortest first.

    `max_length` may be up to 10 chords. The search is a grid of starts that is fine for that
    length; it is no proof. The count depends on the data, so this cannot run under `jit`.
    """
    return _all_fits(_fit.request_for(start, end, None, max_length, max_curvature))


def all_quadratics(
    start: Any, end: Any, control: Any, *, max_length: float, max_curvature: float | None = None
) -> list[CurveFit]:
    """Every solution of `fit_quadratic`'s problem within the limits; see `all_cubics`.

    >>> fits = all_quadratics((0, 2.46, 0), (1, 2.75, 0), (0.7, 0.20944), max_length=3)
    >>> [round(float(fit.curve.length), 3) for fit in fits]
    [1.056, 2.425, 2.698, 2.895]
    """
    control = _fit.require_control(control)
    return _all_fits(_fit.request_for(start, end, control, max_length, max_curvature))


def _all_fits(request: Request) -> list[CurveFit]:
    fixed = _fit.without_derivatives(request)
    if is_traced(fixed):
        raise TypeError("The number of solutions depends on the data: call this outside jit, vmap")
    problem = scaled(fixed)
    if problem.max_length > _LONGEST * (1 + 1e-6):
        raise ValueError(f"max_length must be at most 10 chords, {_LONGEST * fixed.chord:.6g}")
    shapes, found = _in_chunks(_solved, problem, _promising_starts(problem))

    rows = np.flatnonzero(found.solved)
    rows, distinct = rows[np.argsort(found.residual[rows])], []
    while rows.size:
        distinct.append(rows[0])
        apart = np.abs(shapes[rows] - shapes[rows[0]]).max(axis=1)
        rows = rows[apart > epsilon(shapes) ** COARSE]
    distinct.sort(key=lambda row: found.unknowns[row, 3])
    attempts = [Attempt(*(field[row] for field in found)) for row in distinct]
    return [_fit.in_user_units(request, attempt) for attempt in attempts]


def _promising_starts(problem: Problem) -> np.ndarray:
    from scipy.ndimage import rank_filter

    grid = _grid(problem)
    starts, misses = _in_chunks(_starts, problem, grid.reshape(-1, 2))
    misses = np.nan_to_num(misses, nan=np.inf).reshape(grid.shape[:2])
    # More than the local minima, so that two solutions in one dip are both found.
    is_low = (misses <= rank_filter(misses, 2, size=3)) & (misses < 0.6)
    return np.vstack([jax.jit(_reduced.first_shape)(problem), starts[is_low.ravel()]])


def _grid(problem: Problem) -> np.ndarray:
    """Pairs of (across, height) for `_reduced.spread`."""
    longest = max(float(problem.max_length), 1.0)
    # By stationary phase, a bubble of height h leaves a chord of about S sqrt(2 / h) at most.
    height = 3 * longest**2 + 8
    if problem.control is None:
        sharpest = float(max(abs(problem.start[3]), abs(problem.end[3])))
        if sharpest > _SHARPEST:
            raise ValueError(f"The search needs end curvatures of at most {_SHARPEST:g} / chord")
        height += sharpest * longest / 4
        sweep = math.log(longest) * (4 + sharpest * longest / 3)
    else:
        sweep = height
    count = math.ceil(sweep / _RADIANS_BETWEEN_STARTS) + 1
    heights = np.arange(-height, height, _RADIANS_BETWEEN_STARTS)
    grid = np.meshgrid((np.arange(count) + 0.5) / count, heights)
    return np.stack(grid, axis=-1).astype(problem.start.dtype)


def _in_chunks(function: Callable[..., Any], problem: Problem, rows: np.ndarray) -> Any:
    """Chunks of one size need one compilation, however many rows there are."""
    padded = np.pad(rows, ((0, -len(rows) % _CHUNK), (0, 0)), mode="edge")
    parts = [function(problem, chunk) for chunk in np.split(padded, len(padded) // _CHUNK)]
    return jax.tree.map(lambda *columns: np.concatenate(columns)[: len(rows)], *parts)


@jax.jit
def _starts(problem: Problem, grid: Array) -> tuple[Array, Array]:
    def start_at(place: Array) -> tuple[Array, Array]:
        shape = _reduced.spread(problem, place[0], place[1], problem.max_length)
        return shape, jnp.linalg.norm(_reduced.misses(problem, shape, ACCURATE))

    return jax.vmap(start_at)(grid)


@jax.jit
def _solved(problem: Problem, starts: Array) -> tuple[Array, Attempt]:
    def solve(start: Array) -> tuple[Array, Attempt]:
        shape = newton(problem, start, ACCURATE, 25, problem.max_length)
        return shape, judged(problem, shape)

    return jax.vmap(solve)(starts)
