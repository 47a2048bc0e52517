"""The weak Wolfe line search of Lewis and Overton, which works across kinks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import select
from diffopt._base.linalg import dot, positive_or
from diffopt._problem.problem import Point, Problem, is_lower, rounding_of

_DECREASE = 1e-4
_FLATTENING, _SMOOTH_FLATTENING = 0.5, 0.9
_LONG_SUM = 100
"""Roundings of the value within which the slopes of a smooth objective know better."""
_LEAP = 10
"""The most that a parabola may lengthen or shorten a step."""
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
    """Whether the objective is undefined at the nearest trial that was too long."""
    found: Array


def wolfe_search(
    problem: Problem, start: Point, direction: Array, is_smooth: Array | None = None
) -> Search:
    """Double and bisect until the value has fallen enough and the slope has risen enough.

    The path bends along the bounds. If the objective `is_smooth`, less of a rise will do, and the
    next trial is where a parabola has its minimum.
    """
    noise, flattening = rounding_of(start), jnp.full_like(start.fun, _FLATTENING)
    if is_smooth is not None:
        flattening = jnp.where(is_smooth, _SMOOTH_FLATTENING, flattening)
        noise = jnp.where(is_smooth, _LONG_SUM * noise, noise)

    def slope_at(point: Point) -> Array:
        if problem.bounds is None:
            return dot(point.grad, direction)
        is_held = point.x == jnp.where(direction < 0, *problem.bounds)
        return dot(point.grad, jnp.where(is_held, 0, direction))

    first_slope = slope_at(start)

    def take_trial(search: Search) -> Search:
        factor = search.factor
        point = problem.evaluate(problem.project(start.x + factor * direction))
        slope, rise = slope_at(point), point.fun - start.fun
        promised = factor * first_slope
        if problem.bounds is not None:
            promised = jnp.minimum(dot(start.grad, point.x - start.x), 0)
        usable = jnp.isfinite(slope) & jnp.isfinite(rise)
        # Where rounding hides the fall, the slopes at both ends still show it.
        falls_by_slopes = (rise <= noise) & (slope <= -_FLATTENING * first_slope)
        falls = usable & ((rise <= _DECREASE * promised) | falls_by_slopes)
        found = falls & (slope >= flattening * first_slope)
        short, long = jnp.where(falls, factor, search.short), jnp.where(falls, search.long, factor)
        following = jnp.where(long < jnp.inf, (short + long) / 2, 2 * short)
        if is_smooth is not None:
            ahead = jnp.clip(positive_or(first_slope / (first_slope - slope), _LEAP), 2, _LEAP)
            back = jnp.clip(promised / (promised - rise) / 2, 1 / _LEAP, 1 / 2)
            guess = factor * jnp.where(falls, ahead, back)
            following = jnp.where(is_smooth & (short < guess) & (guess < long), guess, following)
        return Search(
            select(falls, point, search.end),
            select((search.trials == 0) | is_lower(point, search.lowest), point, search.lowest),
            following,
            short,
            long,
            search.trials + 1,
            search.halvings + (long < jnp.inf).astype(int),
            jnp.where(falls, search.blocked, ~usable),
            found,
        )

    def is_open(search: Search) -> Array:
        has_room = (search.trials < _MAX_TRIALS) & (search.halvings < _MAX_HALVINGS)
        return (first_slope < 0) & ~search.found & has_room

    one, zero, no = jnp.ones_like(start.fun), jnp.asarray(0, int), jnp.asarray(False)
    first = Search(start, start, one, 0 * one, jnp.inf * one, zero, zero, no, no)
    return lax.while_loop(is_open, take_trial, first)
