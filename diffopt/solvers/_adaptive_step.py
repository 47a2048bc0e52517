"""Gradient descent with Tolstykh's adaptive steps."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from diffopt._base.linalg import positive_or
from diffopt._base.options import require_at_least_one, require_range
from diffopt.solvers._parts.descent import Descent, Ray, Search, backtrack
from diffopt.solvers._parts.solver import scalar

_MAX_LEAP = 10
"""Beside a hilltop b is huge, and rule (5) would leave the basin as soon as the gradient grows."""


@dataclasses.dataclass(frozen=True)
class AdaptiveState:
    """What a `growth` function is told about the point just accepted."""

    x: Any
    nit: Array
    """Steps taken, this one included."""
    step_size: Array
    """The factor b that led here."""
    gradient_norm: Array


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class AdaptiveStep(Descent):
    """Projected gradient descent, `x <- x - b gradient`, that adapts b (Tolstykh, 2024).

    A trial that is no lower, or where the objective is not finite, is rejected, and tried again
    with `b <- shrink b`. After an accepted trial:

    - rule (5), the default: `b <- growth b`, but less if the gradient grew over tenfold;
    - rule (6), if `damping` is given: the same if the gradient became shorter. Otherwise b is set
      so that the next step is `damping` times shorter than the last;
    - rule (7): rule (6) with a function for `growth`.

    It is for smooth objectives, and keeps only a few vectors. It reports success only after a
    test of the gradients around x has found neither a saddle nor a valley that leads on.

    Args:
        growth: b1, at least 1; or `growth(state, aux)`, a JAX function that returns it from an
            `AdaptiveState` and the objective's `aux` at the accepted point.
        shrink: b2, below 1.
        damping: b3, at least 1.
        initial_step: the length of the first step. The default moves x by 1%.
        weights: the inner product `sum(weights * a * b)`, as a number or numbers shaped like x.
            With a grid's quadrature weights, the steps do not depend on the grid.
        xtol: how near a minimum must be, as a share of the size of x if that is under 1. The
            default is sqrt(eps): 1.5e-8 in float64 and 3.5e-4 in float32.

    >>> import diffopt
    >>> result = diffopt.minimize(lambda x: (x - 3) ** 2, 0.0, AdaptiveStep())
    >>> print(result.status, result.x.round(6))
    converged 3.0
    """

    growth: float | Callable[[AdaptiveState, Any], Any] = 1.2
    shrink: float = 0.3
    damping: float | None = None
    initial_step: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.growth):
            require_at_least_one("growth", self.growth)
        if self.damping is not None:
            require_at_least_one("damping", self.damping)
        require_range("shrink", self.shrink, at_most=0.99)
        require_range("initial_step", self.initial_step, optional=True)

    def _first_length(self) -> float | None:
        return self.initial_step

    def _search(self, ray: Ray, factor: Array, nit: Array) -> tuple[Search, Array]:
        search = backtrack(ray, factor, self.shrink, ray.improves)
        point = search.point
        old_norm, new_norm = ray.norm(ray.start), ray.norm(point)
        change: Any = self.growth
        if callable(self.growth):
            state = AdaptiveState(ray.problem.unravel(point.x), nit + 1, search.factor, new_norm)
            change = positive_or(scalar("growth", self.growth(state, point.aux), factor), 1)
        if self.damping is not None:
            damped = positive_or(old_norm / (self.damping * new_norm), 1)
            change = jnp.where(new_norm < old_norm, change, damped)
        leap = positive_or(_MAX_LEAP * jnp.maximum(change, 1) * old_norm / new_norm, jnp.inf)
        return search, jnp.minimum(change, leap) * search.factor
