"""Plain NumPy functions, called from the compiled loop."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.linalg import dot

_TOKENS = itertools.count()
_ACTIVE: dict[int, "HostFunction"] = {}


class HostFunction:
    """`x -> (values, Jacobian)`, which remembers its last answer and its first exception."""

    def __init__(self, function: Callable[[np.ndarray], tuple[Any, Any]], x0: np.ndarray) -> None:
        self._function = function
        self.calls = 0
        self.error: BaseException | None = None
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
        if self.error is None and not np.array_equal(x, self._x):
            try:
                self._x, self._answer = x.copy(), self._call(x)
            except BaseException as error:  # it cannot pass through compiled code
                self.error = error
        return self._answer if self.error is None else np.full_like(self._answer, np.nan)

    @contextlib.contextmanager
    def in_jax(self) -> Iterator[Callable[[Array], Array]]:
        """This function for JAX. It is found by a traced token, so all share one compilation."""
        token = next(_TOKENS)
        _ACTIVE[token] = self
        try:
            yield jax.tree_util.Partial(_values, np.full(self.rows, token, np.int32))
        finally:
            del _ACTIVE[token]


def _values(tokens: Array, x: Array) -> Array:
    return _with_jacobian(tokens, x) if tokens.size else x[:0]


def _table(tokens: Array, x: Array) -> Array:
    # Numbers cross as pairs of 32-bit words: JAX may call back on a thread that is in 32-bit mode.
    def call(tokens: np.ndarray, words: np.ndarray) -> np.ndarray:
        answer = _ACTIVE[int(tokens[0])](np.ascontiguousarray(words).view(float).ravel())
        return answer[..., None].view(np.uint32)

    form = jax.ShapeDtypeStruct((tokens.size, x.size + 1, 2), jnp.uint32)
    words = lax.bitcast_convert_type(x, jnp.uint32)
    answer = jax.pure_callback(call, form, tokens, words, vmap_method="sequential")
    return lax.bitcast_convert_type(answer, jnp.float64)


@jax.custom_jvp
def _with_jacobian(tokens: Array, x: Array) -> Array:
    return _table(tokens, x)[:, 0]


@_with_jacobian.defjvp
def _with_jacobian_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    table = _table(*primals)
    return table[:, 0], dot(table[:, 1:], tangents[1])
