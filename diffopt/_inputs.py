"""Turn what a user passes into what compiled code takes, and name the mistakes."""

import contextlib
import dataclasses
import math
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
    return jnp.reshape(value, ())


def as_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is one argument."""
    return args if type(args) is tuple else (args,)


def warn_if_precision_is_lost(tree: Any) -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return
    if any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(tree)):
        warnings.warn(
            "float64 input is rounded to float32, because JAX is in 32-bit mode. For full "
            'precision call jax.config.update("jax_enable_x64", True) at the start of your '
            "program; to accept float32, pass float32 arrays.",
            stacklevel=_depth_of_caller(),
        )


def _depth_of_caller() -> int:
    """The `stacklevel` of the first frame outside this package."""
    depth, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("diffopt."):
        depth, frame = depth + 1, frame.f_back
    return depth


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the leaves of a pytree lie in one flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(a.shape for a in leaves), tuple(a.dtype for a in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*self.dtypes)

    def ravel(self, tree: Any) -> Array:
        return flatten(tree, self.dtype)

    def ravel_like(self, tree: Any, name: str) -> Array:
        """`ravel` for a tree that a user's function returned, whose form may be wrong."""
        if self.structure.num_nodes == 1 and isinstance(tree, list | tuple):
            tree = jnp.asarray(tree)
        leaves = jax.tree.leaves(tree := lists_as_arrays(tree))
        structure: Any = jax.tree.structure(tree)
        shapes = tuple(map(jnp.shape, leaves))
        if (structure, shapes) != (self.structure, self.shapes):
            raise ValueError(
                f"{name} must have the form of x, with shapes "
                f"{self.structure.unflatten(self.shapes)}, but has {structure.unflatten(shapes)}"
            )
        return self.ravel(leaves)

    def unravel(self, flat: Array) -> Any:
        """The pytree for `flat`; leading axes of `flat` lead in every leaf."""
        leaves, offset = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            piece = flat[..., offset : offset + math.prod(shape)]
            leaves.append(piece.reshape(flat.shape[:-1] + shape).astype(dtype))
            offset += math.prod(shape)
        return self.structure.unflatten(leaves)

    def path_of(self, index: int, name: str) -> str:
        """The Python expression for one entry of the flat vector, such as `x['w'][2, 0]`."""
        positions = self.structure.unflatten(range(len(self.shapes)))
        for path, position in jax.tree.leaves_with_path(positions):
            shape = self.shapes[position]
            if index < math.prod(shape):
                entry = [int(i) for i in np.unravel_index(index, shape)] if shape else ""
                return f"{name}{jax.tree_util.keystr(path)}{entry}"
            index -= math.prod(shape)
        raise IndexError(index)


def flatten(tree: Any, dtype: Any) -> Array:
    leaves = [jnp.ravel(jnp.asarray(leaf)).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0, dtype)


class _Constant:
    """A leaf that is compiled in. It is compared by value if it can be, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self.key: Any = (type(value), value)
        except TypeError:
            self.key = id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self.key == other.key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixed:
    """Any Python value as an argument of `jit`: numbers are traced, the rest is compiled in."""

    numbers: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})
    constants: tuple[_Constant | None, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Mixed":
        leaves, structure = jax.tree.flatten(tree)
        constants = tuple(None if _is_numeric(leaf) else _Constant(leaf) for leaf in leaves)
        return cls([leaf for leaf in leaves if _is_numeric(leaf)], structure, constants)

    @property
    def value(self) -> Any:
        remaining = iter(self.numbers)
        return self.structure.unflatten(
            [next(remaining) if constant is None else constant.value for constant in self.constants]
        )


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array) or type(leaf) in (int, float, complex)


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
            "module do. Use jax.numpy; bind sizes and counts with functools.partial, not args."
        ) from error
