"""The scale of a constrained problem near a point, so that no weight needs choosing."""

import contextlib
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.linalg import dot, epsilon, largest, length, positive_or, row_lengths
from diffopt._base.tolerances import COARSE, FEASIBLE, NEARBY, ROUNDING
from diffopt._problem.problem import Problem

_MAX_REVERSE_ROWS = 16
_FURTHEST = 10
"""In sizes of x: no constraint is taken to be further away than this."""


class Tangents(NamedTuple):
    """The constraints near a point, inequalities first."""

    values: Array
    lengths: Array
    """Of their gradients."""
    spans: Array
    """About how much each changes if x does by its own size, in whatever units."""
    intercepts: Array
    """The value of each tangent at 0."""

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "Tangents":
        constraints = functools.partial(stacked, problem)
        values = constraints(x)
        if values.size > _MAX_REVERSE_ROWS:
            with contextlib.suppress(TypeError, NotImplementedError):  # a custom_vjp has no jvp
                _, derivative = jax.linearize(constraints, x)
                lengths = row_lengths(derivative, jnp.ones_like(x))
                return cls(values, lengths, row_lengths(derivative, x), values - derivative(x))
        jacobian = jax.jacrev(constraints)(x)
        weighted = jacobian * x[None]
        lengths, spans = jnp.linalg.norm(jnp.stack([jacobian, weighted]), axis=2)
        return cls(values, lengths, spans, values - jnp.sum(weighted, axis=1))


class Scaling(NamedTuple):
    """For each constraint, inequalities first."""

    slope: Array
    """The length of its gradient: a value divided by this is a distance in x."""
    tolerance: Array
    """The violation that counts as none."""
    size: Array
    """The size of x where this was measured, at least 1."""

    @classmethod
    def of(cls, tangents: Tangents, x: Array) -> "Scaling":
        values, lengths, spans, _ = tangents
        size, eps = jnp.maximum(largest(x), 1), epsilon(x)
        slope = positive_or(lengths, 0)
        # Where a gradient vanishes, as at the centre of a ball, the value still shows the scale.
        slope = positive_or(jnp.maximum(slope, jnp.abs(values) / (_FURTHEST * size)), 1)
        rounding = eps**ROUNDING * positive_or(spans, 0)
        wanted = eps**FEASIBLE * jnp.minimum(slope * jnp.clip(largest(x), eps**COARSE, 1), 100)
        return cls(slope, jnp.maximum(wanted, rounding), size)

    def accepts(self, violations: Array, x: Array) -> Array:
        """For each constraint, whether it is met."""
        return violations <= self.tolerance * jnp.maximum(largest(x) / self.size, 1)

    def is_within_reach(self, violations: Array, weights: Array, push: Array, x: Array) -> Array:
        """Whether a small change of x would do, as the tolerance may be from a steeper place.

        `push` is the gradient at x of the weighted constraints.
        """
        beyond_rounding = jnp.maximum(violations - epsilon(x) * self.slope, 0)
        share = epsilon(x) ** NEARBY
        reach = share * dot(jnp.abs(push), jnp.maximum(jnp.abs(x), share**0.5))
        return ~(dot(jnp.abs(weights), beyond_rounding) > reach)

    def is_flat(self, violations: Array) -> Array:
        """For each constraint, whether its gradient is too short to lead to where it is met."""
        return violations > 0.99 * _FURTHEST * self.size * self.slope

    def distance(self, violations: Array) -> Array:
        """About how far the feasible set is."""
        return largest(violations / self.slope)


def stacked(problem: Problem, x: Array) -> Array:
    assert problem.constraints is not None
    return jnp.concatenate(problem.constraints(x))


def is_equality(problem: Problem, x: Array) -> np.ndarray:
    assert problem.constraints is not None
    ineq, eq = jax.eval_shape(problem.constraints, x)
    return np.arange(ineq.size + eq.size) >= ineq.size


def violations(problem: Problem, x: Array, values: Array) -> Array:
    return jnp.where(is_equality(problem, x), jnp.abs(values), jnp.maximum(values, 0))


def objective_slope(grad: Array, fallback: float | Array) -> Array:
    unit = positive_or(largest(grad), 1)
    return positive_or(unit * length(grad / unit), fallback)
