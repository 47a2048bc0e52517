"""Why a solve ended."""

import collections
import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from diffopt._base.control import is_traced
from diffopt._base.display import Block, Displayed, show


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
    ERROR = 8
    """The user's function raised an exception as it ran, from a callback."""
    PLATEAU = 9
    """An unknown is where it no longer affects the value."""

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


class Verdict(Displayed):
    """`status`, `success` and `message` for a result with a `_code`; it prints what is `_shown`."""

    _code: Array

    def __bool__(self) -> bool:
        return bool(self.success)

    @property
    def status(self) -> Status | Array:
        """A member of `Status`; for a batch or under `jit`, an array of their values."""
        is_one = not is_traced(self._code) and jnp.ndim(self._code) == 0
        return Status(int(self._code)) if is_one else self._code

    @property
    def success(self) -> Array:
        return self._code == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """The status with advice; for a batch, the count of each status."""
        if is_traced(self._code):
            return "not known until the traced function runs"
        if isinstance(status := self.status, Status):
            return f"{status!s}: {self._advice(status)}"
        counts = collections.Counter(np.ravel(self._code).tolist())
        return ", ".join(f"{counts[code]} {Status(code)!s}" for code in sorted(counts))

    def _advice(self, status: Status) -> str:
        raise NotImplementedError

    def _shown(self) -> dict[str, Any]:
        raise NotImplementedError

    def _blocks(self) -> list[Block]:
        if not isinstance(self._code, jax.Array | np.ndarray | np.generic):
            return [f"{type(self).__name__}(...)"]
        shown = {name: show(value) for name, value in self._shown().items() if value is not None}
        return [{"status": self.message} | shown]
