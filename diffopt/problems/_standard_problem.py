import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from diffopt._tracing.steady import steady


def _compiled(fun: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """With derivatives of max that hold under `jit`, whichever library's solver takes them."""
    return jax.jit(steady(fun))


_compiled_once = functools.cache(_compiled)


@dataclasses.dataclass(frozen=True, eq=False)
class StandardProblem:
    """A pure JAX objective with its standard start and published optimum."""

    name: str
    fun: Callable[[Array], Array]
    x0: np.ndarray
    optimum: float | None
    """None where no value is published for this size."""

    def __post_init__(self) -> None:
        # The cache would keep a user's function alive.
        is_ours = getattr(self.fun, "__module__", "").startswith(f"{__package__}.")
        object.__setattr__(self, "fun", (_compiled_once if is_ours else _compiled)(self.fun))

    def error(self, value: float | Array) -> float:
        """|value - f*| / (1 + |f*|). A value below f* counts too: two optima are only local."""
        if self.optimum is None:
            raise ValueError(f"{self.name} has no published optimum for n = {self.x0.size}")
        return abs(float(value) - self.optimum) / (1 + abs(self.optimum))

    def is_solved(self, value: float | Array, tolerance: float = 1e-6) -> bool:
        return self.error(value) <= tolerance
