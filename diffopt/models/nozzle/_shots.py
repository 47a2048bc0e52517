"""The flow as a solver sees it: fired on the host, once for the objective and its limits.

A flow takes seconds to compile for each grid. Within a solver it would be compiled several times
over, and again for each solver.
"""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.host import apart_from_the_caller, on_host
from diffopt._base.linalg import epsilon, largest, positive_or
from diffopt._base.tolerances import HALF
from diffopt._tracing.steady import steady
from diffopt.models.nozzle._cannon import Cannon
from diffopt.models.nozzle._limits import LIMIT_COUNT, Limits, to_shape
from diffopt.models.nozzle._simulate import simulate

_TOKENS = itertools.count()
_ACTIVE: dict[int, "Shots"] = {}


class Shots:
    """`on_shot(unknowns, worth, excesses)` hears of each flow that is solved. Once it
    returns False all values are NaN, which ends even a long step of the solver at no cost."""

    def __init__(
        self, cannon: Cannon, limits: Limits, cells: int, price: float, on_shot: Callable[..., Any]
    ) -> None:
        self._given, self._on_shot = (limits.wary(cannon), limits, cells, price), on_shot
        self._is_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        self._last: Any = None, None, None
        self._goes_on, self._lock = True, threading.RLock()

    @contextlib.contextmanager
    def in_jax(self) -> Iterator[np.ndarray]:
        """A token for `outcome`. It is traced, so that all searches share their compiled code."""
        _ACTIVE[token := next(_TOKENS)] = self
        try:
            yield np.array(token, np.int32)
        finally:
            del _ACTIVE[token]

    @contextlib.contextmanager
    def _apart(self) -> Iterator[None]:
        """XLA calls on several threads at once."""
        with self._lock, jax.enable_x64(self._is_x64), apart_from_the_caller():
            yield

    def values(self, unknowns: np.ndarray) -> np.ndarray:
        with self._apart():
            if not self._goes_on:
                return np.full_like(self._last[1], np.nan)
            if not np.array_equal(unknowns, self._last[0]):
                values, pull_back = _fire(unknowns, *self._given)
                self._last = (x := unknowns.copy()), (values := np.asarray(values)), pull_back
                self._goes_on = self._on_shot(x, values[0], values[1:])
            return self._last[1]

    def gradient(self, unknowns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """That of the weighted values. Limits that hold have no weight, and cost nothing."""
        with self._apart():
            if not (self._goes_on and weights.any()):
                return np.zeros_like(unknowns)
            self.values(unknowns)
            return np.asarray(_pull(self._last[2], weights))


@functools.partial(jax.jit, static_argnums=3)
def _fire(unknowns: Array, cannon: Cannon, limits: Limits, cells: int, price: float) -> Any:
    def values(unknowns: Array) -> Array:
        flow = simulate(u := to_shape(unknowns, cannon), cannon, cells)
        worth = jnp.log(flow.force) - price * flow._tearing
        return jnp.append(worth, limits.excesses(u, cannon, flow))

    return jax.vjp(steady(values), unknowns)


@jax.jit
def _pull(pull_back: Any, weights: Array) -> Array:
    return pull_back(weights)[0]


@jax.jit  # so that each search traces to the same callbacks
def outcome(token: Array, unknowns: Array) -> Array:
    """The worth, which is ln(force) less the price of tearing; then each limit's excess."""
    return _outcome(token, unknowns)


def _differenced(function: Callable[..., Array]) -> Callable[..., Array]:
    """With a forward mode by one difference, for the solvers that ask for curvature."""

    def with_change(primals: Any, tangents: Any) -> tuple[Array, Array]:
        step = epsilon(primals[1]) ** HALF / positive_or(largest(tangents[1]), 1)
        moved = (a + step * change for a, change in zip(primals[1:], tangents[1:], strict=True))
        return (here := function(*primals)), (function(primals[0], *moved) - here) / step

    differenced = jax.custom_jvp(function)
    differenced.defjvp(with_change)
    return differenced


@_differenced
def _values(token: Array, unknowns: Array) -> Array:
    like = jax.ShapeDtypeStruct((1 + LIMIT_COUNT,), unknowns.dtype)
    return on_host(lambda token, x: _ACTIVE[int(token)].values(x), like, token, unknowns)


@_differenced
def _gradient(token: Array, unknowns: Array, weights: Array) -> Array:
    return on_host(
        lambda token, *a: _ACTIVE[int(token)].gradient(*a), unknowns, token, unknowns, weights
    )


_outcome = jax.custom_vjp(lambda token, unknowns: _values(token, unknowns))
_outcome.defvjp(
    lambda *given: (_values(*given), given),
    lambda given, weights: (None, _gradient(*given, weights)),
)
