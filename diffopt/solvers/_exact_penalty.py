"""Exact penalties whose weights set themselves."""

import dataclasses
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from diffopt._linalg import epsilon, largest
from diffopt._problem import Problem
from diffopt.solvers._gauge import violations
from diffopt.solvers._stages import Ending, StagedSolver

_FIRST_BOOST = 2.0
_BOOST_GROWTH = 5.0
_STALE_RATIO = 10.0


class _Terms(NamedTuple):
    weights: Array
    boosts: Array
    """Each weight over the one with which its constraint alone would hold the objective."""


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

    def _first_terms(self, problem: Problem, ending: Ending, x: Array, stiffness: Array) -> _Terms:
        return _weighed(jnp.full_like(ending.values, _FIRST_BOOST * stiffness), ending)

    def _term(self, problem: Problem, terms: _Terms, x: Array, values: Array) -> Array:
        weighted = terms.weights * violations(problem, x, values)
        counts = weighted > 0
        if self.form == "max":
            counts &= jnp.arange(values.size) == jnp.argmax(weighted)
        return jnp.sum(jnp.where(counts, terms.weights * jnp.sign(values) * values, 0))

    def _next_terms(
        self, problem: Problem, terms: _Terms, ending: Ending, x: Array
    ) -> tuple[_Terms, Array, Array]:
        violated = jnp.any(ending.violated) if self.form == "max" else ending.violated
        rises = ending.ran_away | (ending.at_rest & violated)
        following = _weighed(jnp.where(rises, _BOOST_GROWTH, 1) * terms.boosts, ending)
        # A stage that ends where the objective is flat says nothing about the weight it needs.
        floor = jnp.where(rises, _BOOST_GROWTH, 1 / _STALE_RATIO**2) * terms.weights
        following = following._replace(weights=jnp.maximum(following.weights, floor))
        is_stale = largest(jnp.log(following.weights / terms.weights)) > jnp.log(_STALE_RATIO)
        used_up = jnp.max(terms.boosts) > epsilon(x) ** -0.4
        return following, ending.at_rest | ~is_stale, used_up


def _weighed(boosts: Array, ending: Ending) -> _Terms:
    return _Terms(boosts * ending.pull / ending.gauge.slope, boosts)
