"""Gradient descent with steps that are chosen in advance."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from diffopt._base.linalg import positive_or
from diffopt._base.options import require_range
from diffopt.solvers._parts.descent import Descent, Ray, Search, backtrack
from diffopt.solvers._parts.solver import scalar

_RETREAT = 0.3


@dataclasses.dataclass(frozen=True, repr=False)
class FixedStep(Descent):
    """Projected gradient descent, `x <- x - b gradient`, with a fixed or scheduled b.

    This is rule (4) of Tolstykh (2024). A step may go uphill. Only a trial where the objective is
    not finite is rejected, and that one step is then shortened.

    Args:
        step_size: b; or `step_size(k)`, a JAX function of the step's number from 0, such as an
            Optax schedule.
        weights: the inner product, as in `AdaptiveStep`.
        xtol: as in `AdaptiveStep`.

    >>> import diffopt
    >>> print(diffopt.minimize(lambda x: (x - 3) ** 2, 0.0, FixedStep(0.1)).x.round(6))
    3.0
    """

    step_size: float | Callable[[Array], Any]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.step_size):
            require_range("step_size", self.step_size)

    def _search(self, ray: Ray, factor: Array, nit: Array) -> tuple[Search, Array]:
        chosen = self.step_size(nit) if callable(self.step_size) else self.step_size
        factor = positive_or(scalar("step_size", chosen, factor), 0)
        return backtrack(ray, factor, _RETREAT, lambda trial: trial.finite), factor
