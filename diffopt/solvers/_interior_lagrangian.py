"""Sterlin's interior modified Lagrangian."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from diffopt._base.control import select
from diffopt._base.linalg import epsilon, largest, positive_or
from diffopt._base.tolerances import COARSE, HALF, NEARBY
from diffopt._problem.problem import Problem
from diffopt.solvers._parts.scaling import is_equality
from diffopt.solvers._parts.stages import StagedSolver, StageEnd

_FIRST_DELTA = 10.0
_DELTA_GROWTH = 3.0
_JOIN = 0.25
"""Below this argument the logarithm is continued by a parabola, so no trial is undefined."""


class _Terms(NamedTuple):
    multipliers: Array
    """Row 0 for c <= 0; row 1 for -c <= 0, which only equalities have."""
    delta: Array
    slope: Array
    """Each constraint is divided by this: its slope, or less if that has proved to hide it."""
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

    def _first_terms(self, problem: Problem, end: StageEnd, x: Array, stiffness: Array) -> _Terms:
        slope = end.scaling.slope
        sides = _sides(problem, x)
        multipliers = sides * (stiffness * end.grad_norm / slope)[None]
        distance = jnp.max(sides * _both_sides(end.values / slope))
        delta = jnp.minimum(_FIRST_DELTA / end.scaling.size, (1 - _JOIN) / jnp.maximum(distance, 0))
        return _Terms(multipliers, delta, slope, jnp.full_like(delta, jnp.inf), jnp.asarray(0, int))

    def _term(self, problem: Problem, terms: _Terms, x: Array, values: Array) -> Array:
        excess = terms.delta * _both_sides(values / terms.slope)
        is_inside = excess < 1 - _JOIN
        beyond = (excess - (1 - _JOIN)) / _JOIN
        parabola = beyond + beyond**2 / 2 - jnp.log(_JOIN)
        barrier = jnp.where(is_inside, -jnp.log1p(-jnp.where(is_inside, excess, 0)), parabola)
        return jnp.sum(terms.multipliers * terms.slope[None] * barrier) / terms.delta

    def _next_terms(
        self, problem: Problem, terms: _Terms, end: StageEnd, x: Array
    ) -> tuple[_Terms, Array, Array]:
        sides, slope, size, eps = (
            _sides(problem, x),
            end.scaling.slope,
            end.scaling.size,
            epsilon(x),
        )
        excess = terms.delta * _both_sides(end.values / terms.slope)
        factor = jnp.where(
            excess < 1 - _JOIN, 1 / (1 - excess), (excess - 1 + 2 * _JOIN) / _JOIN**2
        )
        multipliers = terms.multipliers * factor

        # A constraint is settled if it is met exactly, or is slack and no longer pushes.
        distances = _both_sides(end.values / slope) / size
        forces = multipliers * slope[None]
        net = (terms.multipliers[0] - terms.multipliers[1]) * slope
        strongest = jnp.maximum(largest(net), end.grad_norm)
        unsettled = jnp.where(distances > 0, distances, jnp.minimum(-distances, forces / strongest))
        error = largest(sides * unsettled)
        is_settled = end.at_rest & (error <= eps**HALF)

        # Those distances hide a constraint on unknowns that are far smaller than the largest.
        # Its span shows it, and takes the place of its slope for the next stage.
        greatest_delta = eps**-NEARBY / size
        was_stiffest = (terms.delta > greatest_delta / 2) & (terms.slope < slope / 2)
        shares = _shares(end, multipliers[0] - multipliers[1], was_stiffest)
        is_hidden = is_settled & (shares > eps**NEARBY)
        divisor = jnp.where(is_hidden, jnp.minimum(slope, end.tangents.spans / size), slope)
        error = jnp.maximum(error, largest(jnp.where(is_hidden, shares, 0)))

        # A multiplier that has died out could not hold its constraint again. But one that is kept
        # alive while its constraint has slack holds x away from the minimum.
        may_break = (distances > 0) | (sides[1] > 0)[None]
        floor = jnp.where(may_break, eps**COARSE, eps) * strongest / slope[None]
        is_slow = error > terms.error / 10
        delta = jnp.minimum(jnp.where(is_slow, 10, _DELTA_GROWTH) * terms.delta, greatest_delta)
        idle = jnp.where(error > 0.9 * terms.error, terms.idle + 1, 0)
        updated = _Terms(sides * jnp.maximum(multipliers, floor), delta, divisor, error, idle)
        stiffened = terms._replace(
            multipliers=sides * jnp.maximum(5 * terms.multipliers, (end.grad_norm / slope)[None]),
            delta=_DELTA_GROWTH * terms.delta,
            idle=terms.idle + 1,
        )
        following = select(end.diverged, stiffened, updated)
        return following, is_settled & ~jnp.any(is_hidden), terms.idle >= 10


def _shares(end: StageEnd, multipliers: Array, was_stiffest: Array) -> Array:
    """How far each constraint is from settled, whatever the units of x.

    That is its value or what the value costs the objective, each over its span, whichever is less.
    """
    values, spans = jnp.abs(end.values), positive_or(end.tangents.spans, 0)  # 0 if it overflows
    shares = jnp.minimum(values / spans, jnp.abs(multipliers) * values / end.objective_span)
    # On the way to a solution at 0 the spans vanish too, so there the stiffest stage must do.
    meets_origin = jnp.abs(end.tangents.intercepts) <= epsilon(values) ** COARSE * spans
    is_measured = (end.tangents.spans > 0) & (end.objective_span > 0)
    return jnp.where(is_measured & ~(meets_origin & was_stiffest), shares, 0)


def _both_sides(values: Array) -> Array:
    return jnp.stack([values, -values])


def _sides(problem: Problem, x: Array) -> Array:
    """1 where a constraint has that side, else 0."""
    equality = jnp.asarray(is_equality(problem, x), x.dtype)
    return jnp.stack([jnp.ones_like(equality), equality])
