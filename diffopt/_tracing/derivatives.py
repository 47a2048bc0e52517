"""Derivatives by whichever mode of autodiff a function allows."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.linalg import dot
from diffopt._tracing.program import Program, trace
from diffopt._tracing.steady import steady

Function = Callable[[Any, Array], Any]
"""Of what is given, and of the x to differentiate by."""


def reverse_mode(function: Callable[[Array], Any], x: Array) -> tuple[Any, Array]:
    """`(values, aux)` and the Jacobian of the values."""
    values, pull_back, aux = jax.vjp(function, x, has_aux=True)
    if values.ndim == 0:  # without vmap, which a callback may not allow
        return (values, aux), pull_back(jnp.ones_like(values))[0]
    return (values, aux), jax.vmap(pull_back)(jnp.eye(values.size, dtype=values.dtype))[0]


def forward_mode(function: Callable[[Array], Any], x: Array) -> tuple[Any, Array]:
    def with_copy(x: Array) -> Any:
        outputs = function(x)
        return outputs[0], outputs

    jacobian, outputs = jax.jacfwd(with_copy, has_aux=True)(x)
    return outputs, jacobian


MODES = [reverse_mode, forward_mode]


def trace_derivative(
    modes: list[Callable[..., Any]], function: Function, given: Any, *inputs: Any
) -> Program:
    """`mode(function, *inputs)` for the first mode that works, and steady if it can be."""
    errors = []
    for mode, prepare in itertools.product(modes, [steady, lambda plain: plain]):
        try:
            return trace(functools.partial(_apply, mode, function, prepare), given, *inputs)
        except Exception as error:  # JAX has no one kind for a mode that a function lacks
            errors.append(error)
    raise errors[1]


def _apply(mode: Any, source: Function, prepare: Any, given: Any, *inputs: Any) -> Any:
    return mode(prepare(functools.partial(source, given)), *inputs)


def trace_for_reverse_mode(function: Function, given: Any, x: Any) -> Program:
    """`function` in a form that has a reverse mode."""

    def steadied(given: Any, x: Array) -> Any:
        return steady(functools.partial(function, given))(x)

    def pulled_back(given: Any, x: Array) -> Any:
        values, pull_back, _ = jax.vjp(functools.partial(direct, given), x, has_aux=True)
        return pull_back(values)

    try:
        direct = trace(steadied, given, x)
        trace(pulled_back, given, x)
        return direct
    except Exception:
        both = trace_derivative(MODES, function, given, x)

    def through_jacobian(given: Any, x: Array) -> Any:
        (values, aux), jacobian = both(given, lax.stop_gradient(x))
        return _with_jacobian(values, jacobian, x), aux

    return trace(through_jacobian, given, x)


@jax.custom_jvp
def _with_jacobian(values: Array, jacobian: Array, x: Array) -> Array:
    return values


@_with_jacobian.defjvp
def _with_jacobian_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return primals[0], dot(primals[1], tangents[2])
