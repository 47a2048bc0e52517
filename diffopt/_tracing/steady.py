"""Derivatives of max and min that survive compilation.

JAX finds the winner of a max by testing which operand equals the result. XLA may compute that
operand twice and round it differently, so that none does, and the gradient of a compiled function
is then silently zero or NaN far from any kink (jax-ml/jax#40564). `steady` swaps in rules that
compare the operands with each other.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._tracing.jaxprs import substitute


def steady(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays with the same values, and a reliable derivative of each max and min."""
    return functools.wraps(function)(substitute(function, _replacement))


def _replacement(primitive: str, params: dict[str, Any]) -> Callable[..., Array] | None:
    if primitive in ("max", "min"):
        return functools.partial(_pairwise, primitive == "max")
    if primitive in ("reduce_max", "reduce_min"):
        return functools.partial(_reduced, primitive == "reduce_max", tuple(params["axes"]))
    return None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _pairwise(largest: bool, a: Array, b: Array) -> Array:
    return lax.max(a, b) if largest else lax.min(a, b)


@_pairwise.defjvp
def _pairwise_jvp(largest: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    a_wins = a > b if largest else a < b
    return _pairwise(largest, a, b), jnp.where(a == b, (da + db) / 2, jnp.where(a_wins, da, db))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _reduced(largest: bool, axes: tuple[int, ...], values: Array) -> Array:
    return lax.reduce_max(values, axes) if largest else lax.reduce_min(values, axes)


@_reduced.defjvp
def _reduced_jvp(
    largest: bool, axes: tuple[int, ...], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    result = _reduced(largest, axes, primals[0])
    if primals[0].size == 0:
        return result, jnp.zeros_like(result)
    values, tangent = (
        jnp.moveaxis(array, axes, range(len(axes))).reshape(-1, *result.shape)
        for array in (*primals, *tangents)
    )
    winner = (jnp.argmax if largest else jnp.argmin)(values, axis=0, keepdims=True)
    is_winner = lax.broadcasted_iota(winner.dtype, values.shape, 0) == winner
    return result, jnp.sum(jnp.where(is_winner, tangent, 0), axis=0)
