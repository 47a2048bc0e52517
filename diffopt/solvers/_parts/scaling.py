"""The scale of a constrained problem near a point, so that no weight needs choosing."""

import contextlib
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.linalg import dot, epsilon, largest, length, positive_or, row_lengths
from diffopt._base.tolerances import COARSE, FEASIBLE, ROUNDING
from diffopt._problem.problem import Problem

_MAX_REVERSE_ROWS = 16
_SMALL_CHANGE = 2e-3
_LEAST_SIZE = 0.05
_FURTHEST = 10
"""In sizes of x: no constraint is taken to be further away than this."""


class Scaling(NamedTuple):
    """For each constraint, inequalities first."""

    slope: Array
    """The length of its gradient: a value divided by this is a distance in x."""
    tolerance: Array
    """The violation that counts as none."""
    size: Array
    """The size of x where this was measured, at least 1."""

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "Scaling":
        values, lengths, weighted_lengths = _gradient_lengths(problem, x)
        size, eps = jnp.maximum(largest(x), 1), epsilon(x)
        slope = positive_or(lengths, 0)
        # Where a gradient vanishes, as at the centre of a ball, the value still shows the scale.
        slope = positive_or(jnp.maximum(slope, jnp.abs(values) / (_FURTHEST * size)), 1)
        rounding = eps**ROUNDING * positive_or(weighted_lengths, 0)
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
        reach = _SMALL_CHANGE * dot(jnp.abs(push), jnp.maximum(jnp.abs(x), _LEAST_SIZE))
        return ~(dot(jnp.abs(weights), beyond_rounding) > reach)

    def is_flat(self, violations: Array) -> Array:
        """For each constraint, whether its gradient is too short to lead to where it is met."""
        return violations > 0.99 * _FURTHEST * self.size * self.slope

    def distance(self, violations: Array) -> Array:
        """About how far the feasible set is."""
        return largest(violations / self.slope)


def _gradient_lengths(problem: Problem, x: Array) -> tuple[Array, Array, Array]:
    """The constraints, the lengths of their gradients, and those with each entry times x."""
    constraints = functools.partial(stacked, problem)
    values = constraints(x)
    if values.size > _MAX_REVERSE_ROWS:
        with contextlib.suppress(
            TypeError, NotImplementedError
        ):  # a custom_vjp has no forward mode
            _, derivative = jax.linearize(constraints, x)
            return values, row_lengths(derivative, jnp.ones_like(x)), row_lengths(derivative, x)
    jacobian = jax.jacrev(constraints)(x)
    plain, weighted = jnp.linalg.norm(jnp.stack([jacobian, jacobian * x[None]]), axis=2)
    return values, plain, weighted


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
