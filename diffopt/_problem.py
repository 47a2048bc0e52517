"""The problem as a solver sees it: one flat vector of unknowns."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Standing(NamedTuple):
    """How a point does in the user's problem."""

    fun: Array
    violation: Array
    feasible: Array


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
    _standing: Standing | None = None
    """Set in constrained problems, where `fun` may include a penalty."""

    @property
    def finite(self) -> Array:
        """Whether a solver can go on from here."""
        return jnp.all(jnp.isfinite(self.grad))


def standing_of(point: Point) -> Standing:
    if point._standing is None:
        return Standing(point.fun, jnp.zeros_like(point.fun), jnp.asarray(True))
    return point._standing


@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem:
    """What `minimize` hands to a solver. Every function here takes the flat vector."""

    evaluate: Callable[[Array], Point]
    unravel: Callable[[Array], Any]
    """From the flat vector to the user's pytree."""
    bounds: tuple[Array, Array] | None = None
    constraints: Callable[[Array], tuple[Array, Array]] | None = None
    """Gives the vectors `(ineq, eq)`, either of which may be empty."""

    def project(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return x if self.bounds is None else jnp.clip(x, *self.bounds)


def height(point: Point) -> Array:
    """What a solver is lowering: the value, or outside a switching field's set the violation."""
    if point._standing is None:
        return point.fun
    return jnp.where(point.fun == jnp.inf, point._standing.violation, point.fun)


def is_lower(new: Point, old: Point) -> Array:
    """Whether `new` is at least as good as `old` to a solver."""
    lower = jnp.where(new.fun == old.fun, height(new) <= height(old), new.fun < old.fun)
    return lower | jnp.isnan(old.fun)
