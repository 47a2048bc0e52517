"""Plain NumPy functions, called from the compiled loop."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from diffopt._base.host import on_host
from diffopt._base.linalg import dot
from diffopt._scipy.caller import Caller

_TOKENS = itertools.count()
_ACTIVE: dict[int, Callable[[np.ndarray], np.ndarray]] = {}


class HostFunction:
    """`x -> (values, Jacobian)`, which remembers its last answer."""

    def __init__(self, function: Callable[[np.ndarray], tuple[Any, Any]], x0: np.ndarray) -> None:
        self._function = function
        self.calls = 0
        self._x, self._answer = x0, self._call(x0)
        self.rows = len(self._answer)

    def _call(self, x: np.ndarray) -> np.ndarray:
        self.calls += 1
        values, jacobian = (np.asarray(part, float) for part in self._function(x.copy()))
        if jacobian.size != values.size * x.size:
            raise ValueError(f"jac returned shape {jacobian.shape} for {x.size} unknowns")
        return np.hstack([values.reshape(-1, 1), jacobian.reshape(values.size, x.size)])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """A row for each value: the value, then its gradient."""
        if not np.array_equal(x, self._x):
            self._x, self._answer = x.copy(), self._call(x)
        return self._answer

    @contextlib.contextmanager
    def in_jax(self, caller: Caller) -> Iterator[Callable[[Array], Array]]:
        """This function for JAX. It is found by a traced token, so all share one compilation."""

        def table(x: np.ndarray) -> np.ndarray:
            answer = self._answer if np.array_equal(x, self._x) else caller.ask(lambda: self(x))
            return np.full_like(self._answer, np.nan) if answer is None else answer

        token = next(_TOKENS)
        _ACTIVE[token] = table
        try:
            yield jax.tree_util.Partial(_values, np.full(self.rows, token, np.int32))
        finally:
            del _ACTIVE[token]


@jax.jit  # so that each solve traces to the same callback
def _values(tokens: Array, x: Array) -> Array:
    return _with_jacobian(tokens, x) if tokens.size else x[:0]


def _table(tokens: Array, x: Array) -> Array:
    like = jax.ShapeDtypeStruct((tokens.size, x.size + 1), x.dtype)
    return on_host(lambda tokens, x: _ACTIVE[int(tokens[0])](x), like, tokens, lax.stop_gradient(x))


@jax.custom_jvp
def _with_jacobian(tokens: Array, x: Array) -> Array:
    return _table(tokens, x)[:, 0]


@_with_jacobian.defjvp
def _with_jacobian_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    table = _table(*primals)
    return table[:, 0], dot(table[:, 1:], tangents[1])
