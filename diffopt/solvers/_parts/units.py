"""Units for the unknowns, for problems that mix sizes such as 1e-9 seconds and 1e5 pascals.

A solver that works on x / units sees them all at one size. Units are powers of two, so nothing is
rounded, and are 1 unless the sizes differ greatly.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from diffopt._base.linalg import epsilon, largest, positive_or
from diffopt._base.tolerances import COARSE, HALF
from diffopt._problem.problem import Point, Problem


def units_at(point: Point, *, is_given: bool = False) -> Array:
    """An entry may be small by chance, so it gets a small unit only if its slope is steep too.

    One that has no slope is taken at its own size, if that `is_given` by the user.
    """
    x, eps = jnp.abs(point.x), epsilon(point.x)
    effect = jnp.maximum(largest(point.grad * x), eps**COARSE * jnp.abs(point.fun))
    without_slope = positive_or(x, jnp.inf) if is_given else jnp.inf
    sizes = jnp.where(point.grad == 0, without_slope, effect / jnp.abs(point.grad))
    sizes = jnp.clip(positive_or(sizes, jnp.inf), x, largest(x))
    least = jnp.min(sizes)
    units = 2 ** jnp.round(jnp.log2(sizes / jnp.maximum(least, 1)))
    return jnp.where((least > 0) & (largest(x) > least / eps**COARSE), units, 1)


def change_of_units(point: Point, units: Array, least: Array) -> Array:
    """The factors that suit a point which is in `units`. One that was taken for small and has
    grown is enlarged first, whatever the slopes say. An x below `least` is on its way to 0."""
    growth = jnp.minimum(2 ** jnp.round(jnp.log2(jnp.abs(point.x))), 1 / units)
    growth = jnp.where(growth > epsilon(units) ** -COARSE, growth, 1)
    point = in_units(point, growth)
    return growth * jnp.where(largest(point.x) > least, units_at(point), 1)


def has_size(point: Point, tolerance: float = COARSE) -> Array:
    """False for an x so near 0 that the objective cannot tell it from 0, to this power of eps."""
    eps = epsilon(point.x)
    matters = largest(point.grad * point.x) > eps**tolerance * jnp.abs(point.fun)
    return matters | (largest(point.x) > eps**HALF)


def in_units(point: Point, units: Array) -> Point:
    return dataclasses.replace(point, x=point.x / units, grad=point.grad * units)


def from_units(point: Point, units: Array) -> Point:
    return dataclasses.replace(point, x=point.x * units, grad=point.grad / units)


def rescaled(problem: Problem, units: Array) -> Problem:
    """For a problem without bounds or constraints."""

    def evaluate(x: Array) -> Point:
        point = problem.evaluate(x * units)
        return dataclasses.replace(point, x=x, grad=point.grad * units)

    box = problem._box and (problem._box[0] / units, problem._box[1] / units)
    return dataclasses.replace(problem, evaluate=evaluate, _box=box)
