"""Minimise an exact penalty along a line, where its kinks are known in advance."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import select
from diffopt._base.linalg import dot, epsilon
from diffopt._base.tolerances import HALF
from diffopt._problem.problem import Point, rounding_of

_FLAT = 1e-4
"""A search ends where the slope is this share of the first."""
_EXPANSION = 8.0
_MARGIN = 0.01
"""The share of the bracket, at each end, that a secant step keeps out of."""
_BISECT_EVERY = 4
_MAX_TRIALS = 60


class Search(NamedTuple):
    point: Point
    """The end of the step so far; `step` leads to it."""
    step: Array
    near: Array
    near_value: Array
    near_slope: Array
    far: Array
    far_slope: Array
    trial: Array
    trials: Array
    going: Array


def line_minimum(
    evaluate: Callable[[Array], Point],
    start: Point,
    direction: Array,
    terms: Array,
    rates: Array,
    first_trial: Array,
) -> Search:
    """The first minimum over b >= 0 of f(x + b direction) + sum |terms + b rates|.

    No trial passes a kink before the kink itself has been tried, so a bracket is always smooth
    and a minimum on a kink is hit exactly. Slopes lead the search, because they stay accurate
    long after rounding hides the fall of the value. `aux` holds the `Sizes`.
    """
    kinks = jnp.where(rates == 0, jnp.inf, -terms / rates)

    def penalty_slope(passed: Array) -> Array:
        return jnp.sum(jnp.where(passed, jnp.abs(rates), -jnp.abs(rates)))

    first_slope = dot(start.grad, direction) + penalty_slope(kinks <= 0)
    first_value = start.fun + jnp.sum(jnp.abs(terms))
    size = start.aux.value + jnp.sum(jnp.abs(terms))
    noise = epsilon(start.x) ** HALF * size + rounding_of(start)

    def take_trial(old: Search) -> Search:
        next_kink = jnp.min(jnp.where(kinks > old.near, kinks, jnp.inf), initial=jnp.inf)
        step = jnp.minimum(old.trial, next_kink)
        point = evaluate(start.x + step * direction)
        value = point.fun + jnp.sum(jnp.abs(terms + step * rates))
        slope = dot(point.grad, direction)
        before, after = slope + penalty_slope(kinks < step), slope + penalty_slope(kinks <= step)

        is_low = point.finite & (value <= old.near_value + noise)
        is_minimum = is_low & (before <= -_FLAT * first_slope) & (after >= _FLAT * first_slope)
        falls = is_low & (after < 0)
        near, near_value, near_slope = select(
            falls, (step, value, after), (old.near, old.near_value, old.near_slope)
        )
        far, far_slope = select(falls, (old.far, old.far_slope), (step, before))

        trials = old.trials + 1
        use_secant = (far_slope > 0) & (trials % _BISECT_EVERY != 0)
        share = jnp.where(use_secant, near_slope / (near_slope - far_slope), 0.5)
        inside = near + jnp.clip(share, _MARGIN, 1 - _MARGIN) * (far - near)
        curvature = (before - old.near_slope) / (step - old.near)
        beyond = jnp.where(curvature > 0, step - after / curvature, jnp.inf)
        beyond = jnp.clip(beyond, (1 + _FLAT) * step, _EXPANSION * old.trial)
        done = is_minimum | (far - near <= _FLAT * near) | (trials >= _MAX_TRIALS)
        return Search(
            *select(falls | is_minimum, (point, step), (old.point, old.step)),
            near,
            near_value,
            near_slope,
            far,
            far_slope,
            jnp.where(far < jnp.inf, inside, beyond),
            trials,
            ~done,
        )

    zero, none = jnp.zeros_like(first_trial), jnp.asarray(0, int)
    bracket = zero, first_value, first_slope, zero + jnp.inf, zero
    first = Search(start, zero, *bracket, first_trial, none, first_slope < 0)
    return lax.while_loop(lambda search: search.going, take_trial, first)
