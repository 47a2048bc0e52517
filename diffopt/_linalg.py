"""Vector arithmetic that the solvers share."""

import jax.numpy as jnp
from jax import Array, lax


def dot(a: Array, b: Array) -> Array:
    # GPUs and TPUs would otherwise round float32 factors to fewer bits.
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def length(vector: Array) -> Array:
    return jnp.sqrt(dot(vector, vector))


def largest(vector: Array) -> Array:
    """The largest absolute entry."""
    return jnp.max(jnp.abs(vector), initial=0)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def positive_or(value: Array, fallback: float | Array) -> Array:
    """`value` where it can serve as a scale, else `fallback`."""
    return jnp.where((value > 0) & jnp.isfinite(value), value, fallback)
