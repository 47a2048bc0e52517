"""Turn the numbers that a user passes into arrays, and name the mistakes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from diffopt._base.control import is_traced


def as_numbers(given: Any, name: str, form: str, shape: tuple[int | None, ...], dtype: Any) -> Any:
    """A traced array of `dtype`, or a finite float64 NumPy array if the values are known.

    Known values keep their digits, so that a distant origin can be taken off before rounding.
    None in `shape` stands for any size.
    """
    try:
        if is_traced(given):
            array: Any = jnp.asarray(jax.tree.map(lambda a: jnp.asarray(a, dtype), given))
        else:
            array = np.asarray(given).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be {form}, in real numbers, not {given!r:.80}") from error
    if array.ndim != len(shape) or any(
        size not in (None, found) for size, found in zip(shape, array.shape, strict=True)
    ):
        raise ValueError(f"{name} must be {form}, but has shape {array.shape}")
    values = known(array)
    if values is not None and not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, but holds {values[~np.isfinite(values)][0]}")
    return array


def as_points(given: Any, at_least: int, dtype: Any) -> Any:
    points = as_numbers(given, "points", "rows of (x, y)", (None, 2), dtype)
    if len(points) < at_least:
        raise ValueError(f"At least {at_least} points are needed, not {len(points)}")
    return points


def as_limit(given: Any, name: str, dtype: Any) -> Any:
    """A positive number, which is inf for None."""
    if given is None or (isinstance(given, float) and given == np.inf):
        return np.asarray(np.inf, dtype)
    limit = as_numbers(given, name, "one number", (), dtype)
    if (value := known(limit)) is not None and value <= 0:
        raise ValueError(f"{name} must be above 0, not {value}")
    return limit.astype(dtype)


def known(array: Any) -> np.ndarray | None:
    """The values, which `grad` alone leaves visible but `jit` and `vmap` hide."""
    if is_traced(array):
        array = lax.stop_gradient(array)
    return None if is_traced(array) else np.asarray(array)


def difference(a: Any, b: Any, dtype: Any) -> Any:
    """a - b for results of `as_numbers`, rounded after the subtraction where that is possible."""
    if is_traced((a, b)):
        return a.astype(dtype) - b.astype(dtype)
    return np.asarray(a - b, dtype)
