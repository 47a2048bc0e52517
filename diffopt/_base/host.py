"""NumPy code called from compiled code."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def on_host(
    function: Callable[..., Any], like: Any, *arguments: Any, vmap_method: str = "sequential"
) -> Array:
    """As `jax.pure_callback`, for NumPy arguments and one result with the type of `like`.

    JAX may call back on a thread in 32-bit mode, and rounds there what it hands over. So 64-bit
    numbers cross as pairs of words.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    dtypes, shape, dtype = [leaf.dtype for leaf in leaves], like.shape, np.dtype(like.dtype)

    def call(*words: Any) -> np.ndarray:
        answer = function(*jax.tree.unflatten(structure, map(_from_words, words, dtypes)))
        answer = np.array(answer, dtype, order="C")
        return answer[..., None].view(np.uint32) if _is_wide(dtype) else answer

    @jax.custom_jvp
    def crossing(*leaves: Array) -> Array:
        form = jax.eval_shape(_as_words, jax.ShapeDtypeStruct(shape, dtype))
        answer = jax.pure_callback(call, form, *map(_as_words, leaves), vmap_method=vmap_method)
        return lax.bitcast_convert_type(answer, dtype) if _is_wide(dtype) else answer

    @crossing.defjvp
    def _(*_: Any) -> Any:  # or the words would pass for constants
        raise TypeError("This value is computed by NumPy, so JAX cannot differentiate it")

    return crossing(*leaves)


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.itemsize == 8


def _as_words(array: Array) -> Array:
    return lax.bitcast_convert_type(array, np.uint32) if _is_wide(array.dtype) else array


def _from_words(words: Any, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(words).view(dtype)[..., 0] if _is_wide(dtype) else np.asarray(words)
