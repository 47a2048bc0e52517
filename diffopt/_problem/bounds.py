"""The user's bounds as two flat vectors."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.control import is_traced
from diffopt._base.inputs import lists_as_arrays, warn
from diffopt._base.layout import Layout

_FROM_PAIRS = "turn one (low, high) for each unknown into that with tuple(zip(*bounds))"


def flat_bounds(bounds: Any, layout: Layout) -> tuple[Array, Array] | None:
    """`(lower, upper)` as flat vectors. Each side is None, a number, or a pytree like x."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), each None, a number or shaped like x0; "
            + _FROM_PAIRS
        )
    lower = _flat_side(bounds[0], -np.inf, layout, "lower")
    upper = _flat_side(bounds[1], np.inf, layout, "upper")
    if not is_traced((lower, upper)):
        if _looks_like_pairs(bounds, lower, upper):
            warn(
                f"bounds is a pair (lower, upper), so it was read as {lower} <= x <= {upper}. If "
                f"you meant SciPy's form, {_FROM_PAIRS}. If not, pass two arrays."
            )
        crossed = np.flatnonzero(~(np.asarray(lower) <= np.asarray(upper)))
        if crossed.size:
            first = int(crossed[0])
            raise ValueError(
                f"bounds must have lower <= upper, but {layout.path_of(first, 'x')} has "
                f"lower {lower[first]} and upper {upper[first]}"
            )
    return lower, upper


def flat_like(given: Any, missing: float, layout: Layout) -> Array:
    """From a pytree like x, in which one value may stand for a branch, and None for `missing`."""
    # JAX would compile each of these operations for each new shape.
    xp: Any = jnp if is_traced(given) else np

    def filled(values: Any) -> Any:
        numbers = jax.tree.map(
            lambda b: missing if b is None else b, values, is_leaf=lambda b: b is None
        )
        with np.errstate(over="ignore"):  # a limit beyond the dtype is none
            return (xp.asarray(numbers) + 0).astype(layout.dtype)  # the sum refuses text

    leaves = _for_each_leaf(given, layout.structure.unflatten(range(len(layout.shapes))))
    pairs = zip(leaves, layout.shapes, strict=True)
    parts = [xp.broadcast_to(filled(leaf), shape).ravel() for leaf, shape in pairs]
    return jax.device_put(xp.concatenate(parts))


def _flat_side(side: Any, missing: float, layout: Layout, name: str) -> Array:
    try:
        return flat_like(side, missing, layout)
    except (ValueError, TypeError) as error:
        shapes, hint = layout.structure.unflatten(layout.shapes), ""
        if isinstance(side, Mapping) and isinstance(shapes, Mapping):
            hint = "".join(f". x0 has no key {key!r}" for key in side if key not in shapes)
        raise ValueError(
            f"The {name} side of bounds must be None, a number, or shaped like x0, whose shapes "
            f"are {shapes}{hint}"
        ) from error


def _for_each_leaf(side: Any, x: Any) -> list[Any]:
    """One value stands for all below it, and a key that is left out has no bound."""
    if not jax.tree.leaves(x):
        return []
    if isinstance(x, int):
        return [side]
    node: Any
    children, node = jax.tree.flatten_with_path(x, is_leaf=lambda child: child is not x)
    keys = [path[0].key for path, _ in children if isinstance(path[0], jax.tree_util.DictKey)]
    if keys and isinstance(side, Mapping) and side.keys() <= set(keys):
        parts = [side.get(key) for key in keys]
    else:
        try:
            parts = node.flatten_up_to(side)
        except ValueError:
            if side is not None and not jax.tree_util.all_leaves([lists_as_arrays(side)]):
                raise
            parts = [side] * len(children)
    pairs = zip(parts, children, strict=True)
    return [leaf for part, (_, child) in pairs for leaf in _for_each_leaf(part, child)]


def _looks_like_pairs(bounds: Any, lower: Array, upper: Array) -> bool:
    """With two unknowns, SciPy's `[(low, high), (low, high)]` has the form of `(lower, upper)`."""
    if lower.size != 2 or not all(type(s) in (tuple, list) and len(s) == 2 for s in bounds):
        return False
    if not all(limit is None or np.isscalar(limit) for side in bounds for limit in side):
        return False
    is_valid = all(low is None or high is None or low < high for low, high in bounds)
    is_scipys_form = type(bounds) is list and type(bounds[0]) is tuple
    differs = bounds[0][1] != bounds[1][0]
    is_pinned = bool(np.any(np.asarray(lower) == np.asarray(upper)))
    return is_valid and differs and (is_scipys_form or is_pinned)
