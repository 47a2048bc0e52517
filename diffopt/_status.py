"""Why a solve ended."""

import enum

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

NAN_GRADIENT_ADVICE = (
    "A NaN gradient of a finite value comes from a norm, square root or power at 0, even in a "
    "branch that jnp.where did not select: use diffopt.safe.norm, sqrt, abs and power."
)


class Status(enum.IntEnum):
    """Why a solve ended. Under `jit` or `vmap` a status is an integer array of these values."""

    RUNNING = -1
    """What a solver's `step` reports until it has an answer."""
    CONVERGED = 0
    STALLED = 1
    STEP_LIMIT = 2
    NON_FINITE = 3
    UNBOUNDED = 4
    INFEASIBLE = 5
    TIME_LIMIT = 6
    INTERRUPTED = 7

    def __str__(self) -> str:
        return "non-finite" if self is Status.NON_FINITE else self.name.lower().replace("_", " ")


def first_status(
    *cases: tuple[ArrayLike, Status | Array], otherwise: Status | Array = Status.RUNNING
) -> Array:
    """The status of the first `(condition, status)` whose condition holds."""
    chosen = jnp.asarray(otherwise, int)
    for condition, status in reversed(cases):
        chosen = jnp.where(condition, jnp.asarray(status, int), chosen)
    return chosen


def named(code: Array) -> Status | Array:
    """The member of `Status` for one known code; batches and tracers stay arrays."""
    if isinstance(code, jax.core.Tracer) or jnp.ndim(code) > 0:
        return code
    return Status(int(code))
