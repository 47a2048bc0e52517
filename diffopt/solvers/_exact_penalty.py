"""Exact penalties whose weights set themselves."""

import dataclasses
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from diffopt._base.linalg import epsilon, largest
from diffopt._base.tolerances import COARSE, NEARBY
from diffopt._problem.problem import Problem
from diffopt.solvers._parts.scaling import violations
from diffopt.solvers._parts.stages import StagedSolver, StageEnd

_FIRST_BOOST = 2.0
_BOOST_GROWTH = 5.0
_STALE_RATIO = 10.0
_HEAVY_RATIO = 2.0
"""The digits of x along a curved constraint fall with its weight, so the last stage is light."""


class _Terms(NamedTuple):
    weights: Array
    boosts: Array
    """Each weight over the one with which its constraint alone would hold the objective."""
    needed: Array
    """A stage ended infeasible with less than this, so only an overdue one goes below it."""


@dataclasses.dataclass(frozen=True, repr=False)
class ExactPenalty(StagedSolver):
    """Minimise the objective plus weighted violations. This is the default for `ineq` and `eq`.

    Once the weights exceed the multipliers, the minimum is exactly that of the constrained
    problem. They start from the ratio of the objective's gradient to each constraint's, and rise
    while a stage ends at an infeasible point. They also fall with the objective's gradient, since
    weights that are too high make progress along a curved constraint slow.

    Args:
        inner: a solver that copes with kinks.
        form: "sum" adds the weighted violations, and "max" takes the largest.
    """

    form: Literal["sum", "max"] = dataclasses.field(default="sum", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.form not in ("sum", "max"):
            raise ValueError(f'form must be "sum" or "max", not {self.form!r}')

    def _first_terms(self, problem: Problem, end: StageEnd, x: Array, stiffness: Array) -> _Terms:
        boosts = jnp.full_like(end.values, _FIRST_BOOST * stiffness)
        return _Terms(_weights(boosts, end), boosts, jnp.zeros_like(boosts))

    def _term(self, problem: Problem, terms: _Terms, x: Array, values: Array) -> Array:
        weighted = terms.weights * violations(problem, x, values)
        counts = weighted > 0
        if self.form == "max":
            counts &= jnp.arange(values.size) == jnp.argmax(weighted)
        return jnp.sum(jnp.where(counts, terms.weights * jnp.sign(values) * values, 0))

    def _next_terms(
        self, problem: Problem, terms: _Terms, end: StageEnd, x: Array
    ) -> tuple[_Terms, Array, Array]:
        # A stage that is still under way may be a little infeasible, but not plainly.
        margin = epsilon(x) ** COARSE * end.scaling.slope * largest(x)
        is_plain = violations(problem, x, end.values) > margin
        too_weak = end.violated & (end.at_rest | (is_plain & ~end.diverged))
        too_weak &= ~end.trapped
        if self.form == "max":
            too_weak = jnp.broadcast_to(jnp.any(too_weak), too_weak.shape)
        rises = end.diverged | too_weak
        # The weight that passes a trap says nothing about the one that the solution needs.
        boosts = jnp.where(rises & ~end.trapped, _BOOST_GROWTH, 1) * terms.boosts
        relief = jnp.where(end.overdue & ~jnp.any(rises), 2 * _STALE_RATIO, 1)
        boosts = jnp.maximum(boosts / relief, _FIRST_BOOST)
        # Nor does a stage that ends where the objective is flat.
        floor = jnp.where(rises, _BOOST_GROWTH, 1 / _STALE_RATIO**2) * terms.weights
        needed = jnp.where(too_weak, floor, terms.needed / relief)
        weights = jnp.maximum(_weights(boosts, end), jnp.maximum(floor, needed))
        is_stale = largest(jnp.log(weights / terms.weights)) > jnp.log(_STALE_RATIO)
        # Under too heavy a weight the steps can come to rest anywhere along a curved constraint.
        is_active = jnp.abs(end.values) <= margin
        was_heavy = end.moved & jnp.any(is_active & (terms.weights > _HEAVY_RATIO * weights))
        used_up = jnp.max(terms.boosts) > epsilon(x) ** -NEARBY
        return (
            _Terms(weights, boosts, needed),
            jnp.where(end.at_rest, ~was_heavy, ~(is_stale | jnp.any(too_weak))),
            used_up,
        )


def _weights(boosts: Array, end: StageEnd) -> Array:
    return boosts * end.grad_norm / end.scaling.slope
