"""The user's bounds as two flat vectors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._control import is_traced
from diffopt._inputs import lists_as_arrays, warn
from diffopt._layout import Layout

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


def _flat_side(side: Any, missing: float, layout: Layout, name: str) -> Array:
    side = jax.tree.map(lambda b: missing if b is None else b, side, is_leaf=lambda b: b is None)
    try:
        if layout.structure.num_nodes == 1:
            leaves = [jnp.asarray(side)]
        else:
            template = layout.structure.unflatten(range(len(layout.shapes)))
            try:
                leaves = layout.structure.flatten_up_to(side)
            except ValueError:
                leaves = jax.tree.leaves(jax.tree.broadcast(lists_as_arrays(side), template))
        pairs = zip(leaves, layout.shapes, strict=True)
        return layout.ravel([jnp.broadcast_to(jnp.asarray(leaf), shape) for leaf, shape in pairs])
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The {name} side of bounds must be None, a number, or shaped like x0, whose shapes "
            f"are {layout.structure.unflatten(layout.shapes)}"
        ) from error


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
