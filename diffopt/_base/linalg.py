"""Vector arithmetic that the solvers share. What is under `jit` is traced once for each shape."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_PROBES = 16


def dot(a: Array, b: Array) -> Array:
    """`a @ b` with all its digits: GPUs and TPUs round float32 factors unless told not to.

    A CPU never does, and the request can cost it its fast code for a matrix times a vector.
    """
    if a.dtype == b.dtype == np.float64:
        return _product(lax.Precision.DEFAULT, a, b)
    return _product(lax.Precision.HIGHEST, a, b) if a.ndim == b.ndim == 1 else _by_platform(a, b)


def combination(weights: Array, stack: Array) -> Array:
    """The arrays of `stack`, weighted by the last axis of `weights` and summed."""
    flat = dot(weights, stack.reshape(len(stack), -1))
    return flat.reshape(weights.shape[:-1] + stack.shape[1:])


def _product(precision: lax.Precision, a: Array, b: Array) -> Array:
    if a.dtype == b.dtype and 0 < a.ndim <= 2 and 0 < b.ndim <= 2:  # far quicker to trace
        return lax.dot_general(a, b, (((a.ndim - 1,), (0,)), ((), ())), precision=precision)
    return jnp.matmul(a, b, precision=precision)


@jax.jit
def _by_platform(a: Array, b: Array) -> Array:
    plain, full = (partial(_product, p) for p in (lax.Precision.DEFAULT, lax.Precision.HIGHEST))
    return lax.platform_dependent(a, b, cpu=plain, default=full)


def length(vector: Array) -> Array:
    return jnp.sqrt(dot(vector, vector))


@jax.jit
def largest(vector: Array) -> Array:
    """The largest absolute entry."""
    return jnp.max(jnp.abs(vector), initial=0)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


@jax.jit
def positive_or(value: Array, fallback: float | Array) -> Array:
    """`value` where it can serve as a scale, else `fallback`."""
    return jnp.where((value > 0) & jnp.isfinite(value), value, fallback)


def irregular(like: Array, seed: int | Array = 1) -> Array:
    """A vector with no pattern that a problem's symmetry could share."""
    index = jnp.arange(1, like.size + 1, dtype=like.dtype)
    return jnp.sin(index**2 * jnp.asarray(seed, like.dtype))


def row_lengths(derivative: Callable[[Array], Array], weights: Array) -> Array:
    """The length of each row of a Jacobian whose columns are weighted, from its product with
    a few vectors: exactly for a few columns, and on average for many."""
    probes = np.eye(min(weights.size, _PROBES))
    if weights.size > _PROBES:
        probes = np.random.default_rng(0).normal(size=(_PROBES, weights.size)) / _PROBES**0.5
    slopes = jax.vmap(lambda probe: derivative(probe * weights))(probes.astype(weights.dtype))
    return jnp.linalg.norm(slopes, axis=0)
