"""NumPy code called from compiled code."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def on_host(
    function: Callable[..., Any], like: Any, *arguments: Any, vmap_method: str = "sequential"
) -> Any:
    """As `jax.pure_callback`, for NumPy arguments and results with the types of `like`.

    JAX may call back on a thread in 32-bit mode, and rounds there what it hands over. So 64-bit
    numbers cross as pairs of words.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    dtypes = [leaf.dtype for leaf in leaves]
    types = jax.tree.map(lambda one: jax.ShapeDtypeStruct(one.shape, one.dtype), like)

    def sent(answer: Any, one: Any) -> np.ndarray:
        answer = np.array(answer, one.dtype, order="C")
        return answer[..., None].view(np.uint32) if _is_wide(one.dtype) else answer

    def received(words: Array, one: Any) -> Array:
        return lax.bitcast_convert_type(words, one.dtype) if _is_wide(one.dtype) else words

    def call(*words: Any) -> Any:
        answers = function(*jax.tree.unflatten(structure, map(_from_words, words, dtypes)))
        return jax.tree.map(lambda one, answer: sent(answer, one), types, answers)

    @jax.custom_jvp
    def crossing(*leaves: Array) -> Any:
        forms = jax.eval_shape(lambda types: jax.tree.map(_as_words, types), types)
        answers = jax.pure_callback(call, forms, *map(_as_words, leaves), vmap_method=vmap_method)
        return jax.tree.map(received, answers, types)

    @crossing.defjvp
    def _(*_: Any) -> Any:  # or the words would pass for constants
        raise TypeError("This value is computed by NumPy, so JAX cannot differentiate it")

    return crossing(*leaves)


def apart_from_the_caller() -> Any:
    """A context for JAX code that compiled code has called back. XLA calls on one of its own
    threads, and code that needed that thread would wait for ever."""
    return jax.default_device(spare_cpu())


@functools.cache
def spare_cpu() -> Any:
    """A device with threads of its own. jaxlib's way to make one is not public; without it this is
    None, the default."""
    make = getattr(sys.modules.get("jaxlib.xla_client"), "make_cpu_client", None)
    return make and make(asynchronous=False).devices()[0]


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.itemsize == 8 and dtype.kind != "c"


def _as_words(array: Array) -> Array:
    if array.dtype == np.complex128:
        return _as_words(jnp.stack([array.real, array.imag], -1)).reshape(*array.shape, 4)
    return lax.bitcast_convert_type(array, np.uint32) if _is_wide(array.dtype) else array


def _from_words(words: Any, dtype: np.dtype) -> np.ndarray:
    words = np.asarray(words)
    return words if words.dtype == dtype else np.ascontiguousarray(words).view(dtype)[..., 0]
