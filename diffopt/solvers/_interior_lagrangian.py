"""Sterlin's interior modified Lagrangian."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from diffopt._control import select
from diffopt._linalg import epsilon, largest
from diffopt._problem import Problem
from diffopt.solvers._gauge import is_equality
from diffopt.solvers._stages import Ending, StagedSolver

_FIRST_DELTA = 10.0
_DELTA_GROWTH = 3.0
_JOIN = 0.25
"""Below this argument the logarithm is continued by a parabola, so no trial is undefined."""


class _Terms(NamedTuple):
    multipliers: Array
    """Row 0 for c <= 0; row 1 for -c <= 0, which only equalities have."""
    delta: Array
    slope: Array
    """Each constraint is divided by this."""
    error: Array
    idle: Array
    """Stages in a row that did not reduce the error."""


@dataclasses.dataclass(frozen=True, repr=False)
class InteriorLagrangian(StagedSolver):
    """The interior modified Lagrangian (Sterlin, 1987), a smooth way to handle constraints.

    Each stage minimises `f - sum(lambda log(1 - delta c) / delta)` over x, then sets
    `lambda <- lambda / (1 - delta c)`. An equality counts as the two inequalities c <= 0 and
    -c <= 0, so its multiplier, their difference, can change sign. The start need not be feasible:
    delta begins small enough for the logarithms to exist, and rises while progress is slow.

    Args:
        inner: any solver without constraints of its own.
    """

    def _first_terms(self, problem: Problem, ending: Ending, x: Array, stiffness: Array) -> _Terms:
        slope = ending.gauge.slope
        sides = _sides(problem, x)
        multipliers = sides * (stiffness * ending.pull / slope)[None]
        distance = jnp.max(sides * _both_sides(ending.values / slope))
        delta = jnp.minimum(
            _FIRST_DELTA / ending.gauge.size, (1 - _JOIN) / jnp.maximum(distance, 0)
        )
        return _Terms(multipliers, delta, slope, jnp.full_like(delta, jnp.inf), jnp.asarray(0, int))

    def _term(self, problem: Problem, terms: _Terms, x: Array, values: Array) -> Array:
        excess = terms.delta * _both_sides(values / terms.slope)
        is_inside = excess < 1 - _JOIN
        beyond = (excess - (1 - _JOIN)) / _JOIN
        parabola = beyond + beyond**2 / 2 - jnp.log(_JOIN)
        barrier = jnp.where(is_inside, -jnp.log1p(-jnp.where(is_inside, excess, 0)), parabola)
        return jnp.sum(terms.multipliers * terms.slope[None] * barrier) / terms.delta

    def _next_terms(
        self, problem: Problem, terms: _Terms, ending: Ending, x: Array
    ) -> tuple[_Terms, Array, Array]:
        sides, slope, size, eps = (
            _sides(problem, x),
            ending.gauge.slope,
            ending.gauge.size,
            epsilon(x),
        )
        excess = terms.delta * _both_sides(ending.values / terms.slope)
        factor = jnp.where(
            excess < 1 - _JOIN, 1 / (1 - excess), (excess - 1 + 2 * _JOIN) / _JOIN**2
        )
        multipliers = terms.multipliers * factor

        # A constraint is settled if it is met exactly, or is slack and no longer pushes.
        distances = _both_sides(ending.values / slope) / size
        forces = multipliers * slope[None]
        strongest = jnp.maximum(jnp.max(terms.multipliers * terms.slope[None]), ending.pull)
        unsettled = jnp.where(distances > 0, distances, jnp.minimum(-distances, forces / strongest))
        error = largest(sides * unsettled)

        # A multiplier that has died out could not hold its constraint again.
        floor = jnp.where(distances > -(eps**0.25), eps**0.25, eps) * strongest / slope[None]
        is_slow = error > terms.error / 10
        delta = jnp.minimum(jnp.where(is_slow, 10, _DELTA_GROWTH) * terms.delta, eps**-0.4 / size)
        idle = jnp.where(error > 0.9 * terms.error, terms.idle + 1, 0)
        updated = _Terms(sides * jnp.maximum(multipliers, floor), delta, slope, error, idle)
        stiffened = terms._replace(
            multipliers=sides * jnp.maximum(5 * terms.multipliers, (ending.pull / slope)[None]),
            delta=_DELTA_GROWTH * terms.delta,
            idle=terms.idle + 1,
        )
        following = select(ending.ran_away, stiffened, updated)
        return following, ending.at_rest & (error <= eps**0.55), terms.idle >= 10


def _both_sides(values: Array) -> Array:
    return jnp.stack([values, -values])


def _sides(problem: Problem, x: Array) -> Array:
    """1 where a constraint has that side, else 0."""
    equality = jnp.asarray(is_equality(problem, x), x.dtype)
    return jnp.stack([jnp.ones_like(equality), equality])
