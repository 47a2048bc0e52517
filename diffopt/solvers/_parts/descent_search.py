"""A second opinion on a point where a method has come to rest: is there a way down?

The shortest mean of the subgradients near a point is the direction of steepest descent, even at a
kink. The search tries that direction, and adds the subgradient that blocks it (Wolfe, 1975). Each
unknown is measured by its steepest slope, so no units come into it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.control import select, when
from diffopt._base.linalg import dot, epsilon, largest, positive_or
from diffopt._base.tolerances import FINE, HALF
from diffopt._problem.problem import Point, Problem, has_direction, is_lower

_GROWTH = 8
_TRIALS_PER_SUBGRADIENT = 6
_SPARE_TRIALS = 30
_ROWS = 4, 32
_MAX_ENTRIES = 2**15


class Descent(NamedTuple):
    lowest: Point
    """The point itself, if no trial was lower."""
    evaluations: Array
    is_on_a_slope: Array
    """Whether the way down is still nearly as steep far off, however little it has gained."""


class _Hull(NamedTuple):
    gradients: Array
    weights: Array
    """Those of the shortest mean. A row without weight is free."""
    steepest: Array
    """For each unknown."""
    direction: Array
    slope: Array
    """Of each gradient along `direction`; not negative once there is no way down."""


def descent_search(
    problem: Problem, start: Point, shortest: Array, far: Array, noise: Array
) -> Descent:
    """Look for a point below `start` by more than `noise`, or on a slope that goes on as `far`
    as that. No trial is nearer than `shortest` in every x."""
    size = start.x.size
    rows = min(size + 2, int(np.clip(_MAX_ENTRIES // size, *_ROWS)))
    blank, zero = jnp.zeros((rows, size), start.x.dtype), jnp.zeros_like(start.fun)
    least_effect = epsilon(zero) ** HALF * jnp.abs(start.fun)

    def try_step(carry: tuple[_Hull, Point, Array, Descent]) -> tuple[_Hull, Point, Array, Descent]:
        hull, last, factor, found = carry
        hull = when(factor == 1, lambda hull: _with_gradient(hull, last.grad), hull)
        step = hull.direction / positive_or(largest(hull.direction / shortest), jnp.inf)
        trial = problem.evaluate(start.x + factor * step)
        lowest = select(is_lower(found.lowest, trial), found.lowest, trial)
        # The slopes lead the way, since rounding hides what a short step gains. A long one must
        # gain, or the rounding of the slopes would carry x along a flat floor. An unknown may be
        # far larger than x suggests, so a step is long only once it could affect the value.
        effect = factor * dot(jnp.abs(step), hull.steepest)
        is_far = (largest(factor * step) > far) & (effect > least_effect)
        falls_on = dot(trial.grad, hull.direction) < hull.slope / 2
        falls_on &= (trial.fun <= start.fun + noise) & (~is_far | (trial.fun < last.fun))
        is_on_a_slope = found.is_on_a_slope | (falls_on & is_far & (trial.fun < start.fun))
        has_gained = is_on_a_slope | (lowest.fun < start.fun - noise)
        is_done = ~falls_on & (has_gained | ~has_direction(trial))
        factor = jnp.where(is_done | ~(hull.slope < 0), 0, jnp.where(falls_on, _GROWTH * factor, 1))
        return hull, trial, factor, Descent(lowest, found.evaluations + 1, is_on_a_slope)

    def goes_on(carry: tuple[_Hull, Point, Array, Descent]) -> Array:
        limit = _TRIALS_PER_SUBGRADIENT * rows + _SPARE_TRIALS
        return (carry[2] > 0) & (carry[3].evaluations < limit)

    hull = _Hull(blank, blank[:, 0], blank[0], blank[0], zero)
    factor = (largest(start.grad) > 0).astype(zero.dtype)
    first = hull, start, factor, Descent(start, jnp.asarray(0, int), jnp.asarray(False))
    return lax.while_loop(goes_on, try_step, first)[3]


def _with_gradient(hull: _Hull, gradient: Array) -> _Hull:
    """By the minor cycle of Wolfe's algorithm for the nearest point of a polytope (1976)."""
    is_new = jnp.arange(hull.weights.size) == jnp.argmin(hull.weights)
    gradients = jnp.where(is_new[:, None], gradient[None], hull.gradients)
    steepest = jnp.maximum(hull.steepest, jnp.abs(gradient))
    units, eps = positive_or(steepest, 1), epsilon(gradient)

    def drop_one(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        weights, counts = carry[:2]
        affine, mean = _shortest_affine_mean(gradients / units[None], counts)
        shares = jnp.where(affine < 0, weights / (weights - affine), 1)
        share = jnp.min(shares)
        counts &= (share == 1) | (shares > share)
        return jnp.where(counts, weights + share * (affine - weights), 0), counts, mean, share < 1

    first = hull.weights, is_new | (hull.weights > 0), gradient, jnp.asarray(True)
    weights, _, mean, _ = lax.while_loop(lambda carry: carry[3], drop_one, first)
    is_open = (largest(mean) > eps**FINE) & jnp.any(weights == 0)
    return _Hull(
        gradients, weights, steepest, -mean / units, jnp.where(is_open, -dot(mean, mean), 0)
    )


def _shortest_affine_mean(vectors: Array, counts: Array) -> tuple[Array, Array]:
    """Its weights and itself, by Gram-Schmidt: (0, 1) is fitted by the rows (vector, 1).

    A second pass leaves a short mean at right angles to the hull, as the way along a steep kink is.
    """
    rows, size = vectors.shape
    ones, record = jnp.ones_like(vectors[:, :1]), jnp.eye(rows, dtype=vectors.dtype)
    table = jnp.where(counts[:, None], jnp.hstack([vectors, ones, record]), 0)
    target = (jnp.arange(table.shape[1]) == size).astype(vectors.dtype)
    is_fitted, numbers = jnp.arange(table.shape[1]) <= size, jnp.arange(rows)

    def share_of(row: Array, others: Array) -> Array:
        fitted = jnp.where(is_fitted, row, 0)
        square = dot(row, fitted)
        return jnp.where(square > epsilon(row) ** (2 * FINE), dot(others, fitted) / square, 0)

    def next_row(first: Array | int) -> Array:
        """Most rows are free for most of a search."""
        return jnp.min(jnp.where(counts & (numbers >= first), numbers, rows))

    def eliminate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index, table = carry
        row = lax.dynamic_index_in_dim(table, index, keepdims=False)
        shares = jnp.where(numbers > index, share_of(row, table), 0)
        return next_row(index + 1), table - jnp.outer(shares, row)

    table = lax.while_loop(lambda carry: carry[0] < rows, eliminate, (next_row(0), table))[1]

    def fit(turn: Array, left: Array) -> Array:
        row = lax.dynamic_index_in_dim(table, turn % rows, keepdims=False)
        return left - share_of(row, left) * row

    left = lax.fori_loop(0, 2 * rows, fit, target)
    total = jnp.sum(left[size + 1 :])
    return left[size + 1 :] / total, left[:size] / total
