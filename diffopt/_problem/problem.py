"""The problem as a solver sees it: one flat vector of unknowns."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from diffopt._base.linalg import dot, epsilon


class Original(NamedTuple):
    """A point's values in the original problem, without what a method for constraints adds."""

    fun: Array
    violation: Array
    feasible: Array
    penalty: Array
    """What a violation within the tolerance is worth, so that using it up does not pay."""
    multipliers: Array
    """Those of the Lagrangian whose gradient the point has; inequalities first."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Point:
    """One evaluation.

    Where the objective is undefined, `grad` is NaN. The one exception is a switching field,
    which has `fun` = inf outside the feasible set and a `grad` that points away from it.
    """

    x: Array
    fun: Array
    grad: Array
    aux: Any = None
    _original: Original | None = None
    """Set in constrained problems, where `fun` may include a penalty."""

    @property
    def finite(self) -> Array:
        """Whether the value and the gradient are."""
        return jnp.isfinite(self.fun) & has_direction(self)


def rounding_of(point: Point) -> Array:
    """About the rounding error of the value: its own, and that which rounding x passes on."""
    return epsilon(point.x) * (jnp.abs(point.fun) + dot(jnp.abs(point.grad), jnp.abs(point.x)))


def has_direction(point: Point) -> Array:
    return jnp.all(jnp.isfinite(point.grad))


def original_of(point: Point) -> Original:
    if point._original is None:
        zero = jnp.zeros_like(point.fun)
        return Original(point.fun, zero, jnp.asarray(True), zero, point.x[:0])
    return point._original


class Residuals(NamedTuple):
    linearised: Callable[[Array], tuple[Point, Array]]
    """See `Misfit.linearised`."""
    curvature: Callable[[Array, Array], Array]
    """At x, the part of the Hessian that those columns leave out, by differences over steps."""
    may_fade: Callable[[], Any]
    """For each unknown, whether it goes into an operation whose slope dies away."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem:
    """What `minimize` hands to a solver. Every function here takes the flat vector."""

    evaluate: Callable[[Array], Point]
    unravel: Callable[[Array], Any]
    """From the flat vector to the user's pytree."""
    bounds: tuple[Array, Array] | None = None
    constraints: Callable[[Array], tuple[Array, Array]] | None = None
    """Gives the vectors `(ineq, eq)`, either of which may be empty."""
    _box: tuple[Array, Array] | None = None
    """Bounds that are folded into `evaluate`. Within them it is the objective itself."""
    _residuals: Residuals | None = None
    """For a fit."""

    def project(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return x if self.bounds is None else jnp.clip(x, *self.bounds)


def merit(point: Point) -> Array:
    """What a solver is lowering: the value, or outside a switching field's set the violation."""
    if point._original is None:
        return point.fun
    return jnp.where(point.fun == jnp.inf, point._original.violation, point.fun)


def is_lower(new: Point, old: Point) -> Array:
    """Whether `new` is at least as good as `old` to a solver."""
    lower = jnp.where(new.fun == old.fun, merit(new) <= merit(old), new.fun < old.fun)
    return lower | jnp.isnan(old.fun)


@jax.jit
def is_no_worse(new: Original, old: Original) -> Array:
    """The order of the user's problem: feasible points first, by value; the others by violation.

    Ties go to the newer point: gradients still improve x after values have stopped changing.
    """
    lower = new.fun + new.penalty <= old.fun + old.penalty
    lower |= jnp.isnan(old.fun) & ~jnp.isnan(new.fun)
    closer = (new.violation < old.violation) | ((new.violation == old.violation) & lower)
    usable = new.feasible & (new.fun < jnp.inf)
    return jnp.where(old.feasible, usable & lower, usable | (~new.feasible & closer))
