"""The first iterate of the interior-point method, and the role of each row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from diffopt._base.layout import flatten
from diffopt._base.linalg import epsilon, largest, length, padded, positive_or
from diffopt._base.tolerances import HALF, ROUNDING
from diffopt._optimality.certificate import Floors
from diffopt._optimality.lifted import Lifted, Placed
from diffopt._problem.problem import Point, Problem
from diffopt.solvers._parts.scaling import Scaling, Tangents, stacked

_ROOM_AT_BOUNDS = 0.01
_ROOM_AT_CONSTRAINTS = 0.1
_FIRST_BARRIER = 0.1


class Roles(NamedTuple):
    """For each row. One with neither role, such as an infinite bound, is left out."""

    has_barrier: Array
    is_equation: Array
    """While it wins; see `Placed.wins`."""


def first_iterate(
    problem: Problem, lifted: Lifted, start: Point
) -> tuple[Placed, Array, Roles, Floors]:
    """The point and its multipliers, and what stays the same from then on."""
    outline = lifted.outline
    x, units, barrier, floors = _inside_bounds(start.x, start.fun, start.grad, problem.bounds)
    room = [] if problem.bounds is None else [x - problem.bounds[0], problem.bounds[1] - x]
    if outline.is_equality.size:
        slopes = Scaling.of(Tangents.at(problem, x), x).slope
        margins = _ROOM_AT_CONSTRAINTS * slopes * length(units) / x.size**0.5
        distance = jnp.maximum(jnp.abs(stacked(problem, x)), margins)
        room.insert(0, jnp.where(outline.is_equality, 0, distance))
    rest = flatten(room, x.dtype)
    counts, of_rest = _centred(rest, barrier)

    slack, weights, shares = lifted.first_guess(x, of_rest[: outline.is_equality.size])
    is_lifted, weights = weights > 0, jnp.where(jnp.isfinite(weights), weights, 0)
    roles = Roles(
        flatten([is_lifted & jnp.isfinite(slack), counts], bool),
        padded(flatten([~is_lifted, outline.is_equality], bool), outline.rows),
    )
    placed = lifted.place(x, jnp.where(roles.has_barrier, flatten([slack, rest], x.dtype), 0))
    shares = jnp.where(is_lifted, shares, placed.wins[: outline.kink_rows].astype(x.dtype))
    return placed, flatten([weights * shares, of_rest], x.dtype), roles, floors


@jax.jit
def _inside_bounds(
    x: Array, fun: Array, slopes: Array, bounds: tuple[Array, Array] | None
) -> tuple[Array, Array, Array, Floors]:
    """The first x, its units, the first barrier and the floors."""
    eps = epsilon(x)
    units = jnp.where(jnp.abs(x) > eps**HALF * largest(x), jnp.abs(x), positive_or(largest(x), 1))
    if bounds is not None:
        lower, upper = bounds
        units = jnp.minimum(units, positive_or(upper - lower, jnp.inf))
        inside = jnp.clip(x, lower + _ROOM_AT_BOUNDS * units, upper - _ROOM_AT_BOUNDS * units)
        x = jnp.where(lower == upper, lower, inside)
    barrier = _FIRST_BARRIER * positive_or(jnp.mean(jnp.abs(slopes) * units), 1)
    # What another solver leaves of a 0 is no size. Taken for one, it would hold that unknown fast.
    effects = jnp.abs(slopes * x)
    # At a minimum the other unknowns have no slope to compare with, so the value counts too.
    slight = jnp.maximum(eps**HALF * largest(effects), eps**ROUNDING * positive_or(jnp.abs(fun), 0))
    is_dust = (jnp.abs(x) <= eps**HALF * units) & (effects <= slight)
    floors = Floors(jnp.minimum(units, 1), jnp.where(is_dust, 0, jnp.abs(x)), eps**2 * barrier)
    return x, units, barrier, floors


@jax.jit
def _centred(slack: Array, barrier: Array) -> tuple[Array, Array]:
    """Which rows have room for a barrier, and their multipliers on the central path."""
    counts = (slack > 0) & jnp.isfinite(slack)
    return counts, jnp.where(counts, barrier / slack, 0)
