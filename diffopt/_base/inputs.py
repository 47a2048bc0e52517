"""Turn what a user passes into what compiled code takes, and name the mistakes."""

import contextlib
import numbers
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ARRAYS = (jax.Array, np.ndarray, np.generic)


def _is_number_list(node: Any) -> bool:
    return (
        type(node) in (list, tuple)
        and len(node) > 0
        and all(isinstance(item, numbers.Number) or _is_number_list(item) for item in node)
    )


def lists_as_arrays(tree: Any) -> Any:
    """Plain lists and tuples of numbers become arrays; other containers stay as they are."""

    def convert(node: Any) -> Any:
        if not _is_number_list(node):
            return node
        try:
            return jnp.asarray(node)
        except (ValueError, TypeError):  # rows of unequal length
            return type(node)(map(convert, node))

    return jax.tree.map(convert, tree, is_leaf=_is_number_list)


def as_point(tree: Any, name: str) -> Any:
    """A pytree of float32 or float64 arrays, with the structure of `tree`."""

    def convert(path: Any, leaf: Any) -> Array:
        where = name + jax.tree_util.keystr(path)
        if not isinstance(leaf, (*_ARRAYS, numbers.Number)):
            if not hasattr(leaf, "__array__"):
                raise TypeError(f"{where} must be a number or an array, not {type(leaf).__name__}")
            leaf = np.asarray(leaf)
        dtype = np.asarray(leaf).dtype if isinstance(leaf, numbers.Number) else leaf.dtype
        if dtype.kind in "biu":
            return jnp.asarray(leaf, float)
        if dtype.kind != "f" or dtype.itemsize not in (4, 8):
            raise TypeError(f"{where} has dtype {dtype}; use real float32 or float64 numbers")
        return jnp.asarray(leaf, jax.dtypes.canonicalize_dtype(dtype))

    point = jax.tree.map_with_path(convert, lists_as_arrays(tree))
    if sum(leaf.size for leaf in jax.tree.leaves(point)) == 0:
        raise ValueError(f"{name} holds no numbers")
    return point


def as_floats(values: Any) -> Array:
    """An array in which whole numbers have become floats."""
    array = jnp.asarray(values)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def working_dtype(*given: Any) -> np.dtype:
    """The widest floating dtype among the arrays given; without any, JAX's default."""
    warn_if_precision_is_lost(given)
    typed = [
        leaf.dtype
        for leaf in jax.tree.leaves(given)
        if getattr(leaf, "dtype", None) in (np.float32, np.float64)
        and not jax.typeof(leaf).weak_type
    ]
    return jax.dtypes.canonicalize_dtype(np.result_type(*typed) if typed else np.float64)


def as_scalar(value: Any, name: str, if_array: str, if_tuple: str = "") -> Array:
    """What the function `name` returned, as a real scalar; the hints go into the errors."""
    if not isinstance(value, jax.Array | np.ndarray | np.number | int | float):
        hint = if_tuple if type(value) is tuple else ""
        raise TypeError(f"{name} must return a scalar, not {type(value).__name__}.{hint}")
    if jnp.size(value) != 1:
        raise ValueError(
            f"{name} must return a scalar, not a vector or array of shape {jnp.shape(value)}. "
            + if_array
        )
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} must return a real scalar, not a complex one")
    return jnp.reshape(value, ()) if jnp.ndim(value) else jnp.asarray(value)


def as_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is one argument."""
    return args if type(args) is tuple else (args,)


def warn(message: str) -> None:
    """Point at the user's own line."""
    warnings.warn(message, stacklevel=_depth_of_caller())


def warn_if_precision_is_lost(tree: Any) -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return
    if any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(tree)):
        warn(
            "float64 input is rounded to float32, because JAX is in 32-bit mode. For full "
            'precision call jax.config.update("jax_enable_x64", True) at the start of your '
            "program; to accept float32, pass float32 arrays."
        )


def _depth_of_caller() -> int:
    """The `stacklevel` of the first frame outside this package."""
    depth, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("diffopt.", "jax.")):
        depth, frame = depth + 1, frame.f_back
    return depth


@contextlib.contextmanager
def explain_tracing_errors(name: str) -> Iterator[None]:
    """Restate JAX's errors about tracers in terms of the user's function."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} passes a traced value to NumPy, which JAX can neither differentiate nor "
            "compile. Use jax.numpy in place of numpy."
        ) from error
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on a traced value with Python's if, max or min. Use jnp.where, "
            "jnp.maximum or jnp.minimum."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} turns a traced value into a Python number, as float(), range() and the math "
            "module do. Use jax.numpy; pass a size or a count in args as a Python int."
        ) from error
    except ValueError as error:
        if not isinstance(error.__cause__, jax.errors.ConcretizationTypeError):
            raise
        raise TypeError(
            f"{name} stores a traced value in a NumPy array. Build the array with jnp.array or "
            "jnp.stack, or write a = a.at[i].set(value) on a JAX array."
        ) from error
    except IndexError as error:
        if "static" not in str(error):
            raise
        raise IndexError(
            f"{name} slices with a traced number, and the arrays and floats in args are traced. "
            "Pass a size or a count as a Python int."
        ) from error
