"""The fit by a general solver, in the form that suits it."""

import jax
import jax.numpy as jnp
import numpy as np

from diffopt._solve.minimize import minimize_as_a_part
from diffopt.models.regular._least_moduli import residual_of
from diffopt.models.regular._model import Parameters, objective
from diffopt.models.regular._newton import lp_norm
from diffopt.solvers._parts.solver import Solver

_SHRINK = 4
_STAGES = 25
_GAP = 5e-4
"""The smoothing ends when the norm is proved to be within this share of the least."""
_SWEEPS = 200


def by_solver(
    matrix: np.ndarray, p: float, solver: Solver, max_steps: int | None
) -> tuple[np.ndarray, bool, str]:
    """The rows and columns as one vector, whether they are optimal, and the message."""
    start = np.zeros(matrix.shape[0]), np.zeros(matrix.shape[1])
    with jax.enable_x64(True):
        if not solver.handles_kinks:
            return _by_smoothing(matrix, p, solver, start, max_steps)
        found = minimize_as_a_part(objective, start, solver, args=(matrix, p), max_steps=max_steps)
        return np.concatenate(found.x), bool(found.success), str(found.message)


def _by_smoothing(
    matrix: np.ndarray, p: float, solver: Solver, x: Parameters, steps_left: int | None
) -> tuple[np.ndarray, bool, str]:
    """Each stage rounds the kinks off over a smaller width, from the solution of the last."""
    count, largest = np.sum(~np.isnan(matrix)), float(np.nanmax(np.abs(matrix))) or 1.0
    width, rounding = largest, 1e-12 * largest * count ** (1 / p)
    for _ in range(_STAGES):
        found = minimize_as_a_part(
            _smoothed, x, solver, args=(matrix, p, width), max_steps=steps_left
        )
        x, effects = found.x, np.concatenate(found.x)
        residual = residual_of(matrix, effects)
        norm = lp_norm(residual, p)
        if norm <= rounding or norm <= (1 + _GAP) * _lower_bound(residual / width, p) * width:
            return effects, True, f"Proved by duality to be within {_GAP:.2%} of the optimum."
        if steps_left is not None and (steps_left := steps_left - int(found.nit)) <= 0:
            return effects, False, str(found.message)
        width = min(width, norm / count ** (1 / p)) / _SHRINK
    return effects, False, "The solver stalled short of the optimum. Leave out solver=."


def _smoothed(x: Parameters, matrix: jax.Array, p: float, width: float) -> jax.Array:
    """The sum of (r^2 + width^2)^(p/2), less its value at r = 0."""
    rows, columns = map(jnp.asarray, x)
    residual = jnp.where(jnp.isnan(matrix), 0, matrix - rows[:, None] - columns[None, :])
    return width**p * jnp.sum(jnp.expm1(p / 2 * jnp.log1p((residual / width) ** 2)))


def _lower_bound(residual: np.ndarray, p: float) -> float:
    """Hoelder's, from the slopes of `_smoothed` once each row and column of them adds up to 0."""
    slopes = residual * (residual**2 + 1) ** (p / 2 - 1)
    for _ in range(_SWEEPS):
        for axis in 0, 1:
            slopes -= np.nanmean(slopes, axis=axis, keepdims=True)
        if np.abs(np.nanmean(slopes, axis=0)).max() < 1e-9 * np.nanmax(np.abs(slopes)):
            dual = np.nanmax(np.abs(slopes)) if p == 1 else lp_norm(slopes, p / (p - 1))
            return float(np.nansum(slopes * residual) / dual)
    return 0
