"""Operations whose derivative stays finite where JAX's own is NaN or inf.

Values are those of `jax.numpy`. At 0 the derivative is 0: a true subgradient for `norm` and
`abs`, and a finite stand-in for the infinite slope of a root. That also makes them harmless in a
branch that `jnp.where` does not select.

>>> import jax, jax.numpy as jnp
>>> from diffopt import safe
>>> print(jax.grad(jnp.linalg.norm)(jnp.zeros(2)), jax.grad(safe.norm)(jnp.zeros(2)))
[nan nan] [0. 0.]
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from diffopt._base.inputs import as_floats
from diffopt._tracing.reading.marks import as_norm, as_power, as_root

__all__ = ["abs", "norm", "power", "sqrt"]


def abs(x: ArrayLike) -> Array:
    """|x|, with slope 0 at 0, where `jnp.abs` has slope 1."""
    x = jnp.asarray(x)
    return _abs(x) if jnp.issubdtype(x.dtype, jnp.floating) else jnp.abs(x)


_abs = jax.custom_jvp(lax.abs)
_abs.defjvps(lambda tangent, _, x: jnp.sign(x) * tangent)


def sqrt(x: ArrayLike) -> Array:
    """The square root, with slope 0 at 0 and below. The value below 0 is still NaN."""
    return _sqrt(as_floats(x))


@as_root
def _sqrt(x: Array) -> Array:
    positive = x > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, x, 1)), jnp.sqrt(lax.stop_gradient(x)))


def power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """`base ** exponent`, with slope 0 where the base is 0 or the value is NaN.

    The exception is the exponent 1, whose slope is 1 everywhere.
    """
    base = as_floats(base)
    if jnp.issubdtype(jnp.result_type(exponent), jnp.integer):
        exponent = jnp.asarray(exponent, base.dtype)
    return _power(*jnp.broadcast_arrays(base, exponent))


@as_power
def _power(base: Array, exponent: Array) -> Array:
    frozen_exponent = lax.stop_gradient(exponent)
    frozen = lax.stop_gradient(base) ** frozen_exponent
    # Whole exponents are smooth through 0, and keep their higher derivatives there.
    whole = (frozen_exponent == jnp.round(frozen_exponent)) & (frozen_exponent >= 1)
    smooth = (base > 0) | ((base < 0) & jnp.isfinite(frozen)) | whole
    live = jnp.where(smooth, base, 1) ** jnp.where(base > 0, exponent, frozen_exponent)
    return jnp.where(smooth, live, frozen)


def norm(
    x: ArrayLike,
    ord: float = 2,
    axis: int | tuple[int, ...] | None = None,
    keepdims: bool = False,
) -> Array:
    """The vector norm of order `ord` >= 1 over `axis` (default: all), with gradient 0 at 0.

    Its square has the right gradient at 0 but not the right Hessian; prefer `jnp.sum(x**2)`.
    """
    if not ord >= 1:
        raise ValueError(f"ord must be at least 1, not {ord}")
    x = as_floats(x)
    if ord == 1:
        return jnp.sum(abs(x), axis, keepdims=keepdims)
    if ord == math.inf:
        return jnp.max(abs(x), axis, keepdims=keepdims, initial=0)
    axes = tuple(np.atleast_1d(range(x.ndim) if axis is None else axis).tolist())
    length = _euclidean_norm(x, axes) if ord == 2 else _norm(x, axes, ord)
    return length if keepdims else jnp.squeeze(length, axes)


def _norm(x: Array, axis: tuple[int, ...], ord: float = 2) -> Array:
    size = abs(x)
    # Dividing by the largest entry keeps the powers from overflow and underflow.
    largest = lax.stop_gradient(jnp.max(size, axis, keepdims=True, initial=0))
    unit = jnp.where((largest > 0) & jnp.isfinite(largest), largest, 1)
    total = jnp.sum((size / unit) ** ord, axis, keepdims=True)
    return unit * (sqrt(total) if ord == 2 else power(total, 1 / ord))


_euclidean_norm = as_norm(_norm)
