"""The weak Wolfe line search of Lewis and Overton, which works across kinks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import select
from diffopt._base.linalg import dot
from diffopt._problem.problem import Point, Problem, is_lower, rounding_of

_DECREASE = 1e-4
_FLATTENING = 0.5
_MAX_TRIALS = 100
_MAX_HALVINGS = 40


class Search(NamedTuple):
    end: Point
    """The accepted point; failing that, the last one that was lower."""
    lowest: Point
    factor: Array
    short: Array
    long: Array
    trials: Array
    halvings: Array
    blocked: Array
    found: Array


def wolfe_search(problem: Problem, start: Point, direction: Array) -> Search:
    """Double and bisect until the value has fallen enough and the slope has risen enough."""
    first_slope, noise = dot(start.grad, direction), rounding_of(start)

    def take_trial(search: Search) -> Search:
        factor = search.factor
        point = problem.evaluate(start.x + factor * direction)
        slope, rise = dot(point.grad, direction), point.fun - start.fun
        usable = jnp.isfinite(slope) & jnp.isfinite(rise)
        # Where rounding hides the fall, the slopes at both ends still show it.
        falls_by_slopes = (rise <= noise) & (slope <= -_FLATTENING * first_slope)
        falls = usable & ((rise <= _DECREASE * factor * first_slope) | falls_by_slopes)
        found = falls & (slope >= _FLATTENING * first_slope)
        short, long = jnp.where(falls, factor, search.short), jnp.where(falls, search.long, factor)
        return Search(
            select(falls, point, search.end),
            select((search.trials == 0) | is_lower(point, search.lowest), point, search.lowest),
            jnp.where(long < jnp.inf, (short + long) / 2, 2 * short),
            short,
            long,
            search.trials + 1,
            search.halvings + (long < jnp.inf).astype(int),
            search.blocked | ~usable,
            found,
        )

    def is_open(search: Search) -> Array:
        has_room = (search.trials < _MAX_TRIALS) & (search.halvings < _MAX_HALVINGS)
        return (first_slope < 0) & ~search.found & has_room

    one, zero, no = jnp.ones_like(start.fun), jnp.asarray(0, int), jnp.asarray(False)
    first = Search(start, start, one, 0 * one, jnp.inf * one, zero, zero, no, no)
    return lax.while_loop(is_open, take_trial, first)
