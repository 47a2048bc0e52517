"""JAX's operations that move entries about, in NumPy: for numbers, or for the numbers of rows."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

_Mode = lax.GatherScatterMode
_Array = np.ndarray


def along(shape: Sequence[int], axis: int) -> _Array:
    """The index along one axis, in a form that broadcasts to the shape."""
    return np.arange(shape[axis]).reshape(-1, *[1] * (len(shape) - axis - 1))


def _broadcast(a: _Array, shape: Any, broadcast_dimensions: Any, **_: Any) -> _Array:
    lengths = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.full(shape, a.reshape([lengths.get(axis, 1) for axis in range(len(shape))]))


def _reshape(a: _Array, new_sizes: Any, dimensions: Any, **_: Any) -> _Array:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


def _slice(a: _Array, start_indices: Any, limit_indices: Any, strides: Any) -> _Array:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _pad(a: _Array, filling: Any, padding_config: Any) -> _Array:
    shape, inner, kept = [], [], []
    for length, (low, high, between) in zip(a.shape, padding_config, strict=True):
        spread = max(length + (length - 1) * between, 0)
        shape.append(max(low, 0) + spread + max(high, 0))
        inner.append(slice(max(low, 0), max(low, 0) + spread, between + 1))
        kept.append(slice(max(-low, 0), shape[-1] - max(-high, 0)))
    padded = np.full(shape, filling, a.dtype)
    padded[tuple(inner)] = a
    return padded[tuple(kept)]


FIXED_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "copy": lambda a: a,
    "optimization_barrier": lambda *operands: list(operands),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes[:-1], dtype=int), axis),
    "squeeze": lambda a, dimensions: a.squeeze(dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "tile": lambda a, reps: np.tile(a, reps),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
}
"""Those that take no indices."""


def windows(
    a: _Array, filling: Any, sizes: Any, strides: Any, padding: Any, *dilations: Any
) -> _Array:
    """With the entries of each window along a last axis. Dilations are of `a` and the window."""
    a = _pad(a, filling, [(*ends, k - 1) for ends, k in zip(padding, dilations[0], strict=True)])
    spans = [(size - 1) * k + 1 for size, k in zip(sizes, dilations[1], strict=True)]
    found = np.lib.stride_tricks.sliding_window_view(a, spans)
    found = found[tuple(slice(None, None, k) for k in (*strides, *dilations[1]))]
    return found.reshape(*found.shape[: a.ndim], -1)


def convolution(a: _Array, kernel: _Array, zero: Any, **how: Any) -> tuple[_Array, _Array]:
    """Two arrays whose products, summed over the last axis, are the result."""
    # An order names the axis of the batch or of the outputs, that of the features, then space.
    a_order, kernel_order, result_order = how["dimension_numbers"]
    a = a.transpose(a_order)
    kernel = kernel.transpose(kernel_order)
    groups = how["feature_group_count"]
    rows = windows(
        a,
        zero,
        (1, *kernel.shape[1:]),
        (1, kernel.shape[1], *how["window_strides"]),
        [(0, 0), (0, 0), *how["padding"]],
        *((1, 1, *how[side]) for side in ("lhs_dilation", "rhs_dilation")),
    )
    rows = rows if groups == 1 else np.repeat(rows, len(kernel) // groups, axis=1)
    weights = kernel.reshape(1, len(kernel), *[1] * (a.ndim - 2), -1)
    order = np.argsort(result_order)
    return rows.transpose(*order, -1), weights.transpose(*order, -1)


def window_at_origin(shape: Sequence[int], sizes: Sequence[int]) -> _Array:
    """Its flat places."""
    places = np.zeros(sizes, int)
    for axis in range(len(shape)):
        places += along(sizes, axis) * math.prod(shape[axis + 1 :])
    return places


def gathering(
    shape: Any, indices: _Array, numbers: Any, gathered: Any
) -> tuple[_Array, dict[int, _Array]]:
    """For each entry that is gathered or scattered, its flat place if its window were at the
    origin; and by axis where the windows start."""
    window_axes, collapsed, indexed, batch_axes, batch_axes_of_indices = numbers
    starts = {axis: np.expand_dims(indices[..., k], window_axes) for k, axis in enumerate(indexed)}
    others = [axis for axis in range(len(gathered)) if axis not in window_axes]
    kept = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batch_axes)]
    theirs = [*window_axes, *(others[axis] for axis in batch_axes_of_indices)]
    places = np.zeros(gathered, int)
    for own, axis in zip([*kept, *batch_axes], theirs, strict=True):
        places += along(gathered, axis) * math.prod(shape[own + 1 :])
    return places, starts


def gathered_shape(indices: _Array, numbers: Any, slice_sizes: Any) -> list[int]:
    dropped = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
    sizes = iter(size for axis, size in enumerate(slice_sizes) if axis not in dropped)
    rank, others = indices.ndim - 1 + len(numbers.offset_dims), iter(indices.shape)
    return [next(sizes if axis in numbers.offset_dims else others) for axis in range(rank)]


def scattered_sizes(rank: int, update: Any, numbers: Any) -> list[int]:
    """Of a window, from the shape of the update."""
    dropped = *numbers.inserted_window_dims, *numbers.operand_batching_dims
    window = iter(update[axis] for axis in numbers.update_window_dims)
    return [1 if axis in dropped else next(window) for axis in range(rank)]


def _placed(shape: Any, sizes: Any, places: _Array, starts: dict[int, Any], clips: bool) -> _Array:
    """Flat places. A window that juts out is moved inside, or goes to the place after the last."""
    is_inside = np.True_
    for axis, start in starts.items():
        moved = np.clip(start := np.asarray(start, int), 0, shape[axis] - sizes[axis])
        places = places + moved * math.prod(shape[axis + 1 :])
        is_inside = is_inside & (moved == start)
    return places if clips else np.where(is_inside, places, math.prod(shape))


def _gather(
    a: _Array, indices: _Array, slice_sizes: Any, dimension_numbers: Any, **how: Any
) -> _Array:
    shape = gathered_shape(indices, dimension_numbers, slice_sizes)
    clips = how["mode"] != _Mode.FILL_OR_DROP
    places = _placed(
        a.shape, slice_sizes, *gathering(a.shape, indices, dimension_numbers, shape), clips
    )
    return (a.ravel() if clips else np.append(a, np.array(how["fill_value"], a.dtype)))[places]


def targets(shape: Any, indices: _Array, update: Any, dimension_numbers: Any, **how: Any) -> _Array:
    """The flat places that a scatter writes to, from the shapes of the operand and the update."""
    sizes, clips = scattered_sizes(len(shape), update, dimension_numbers), how["mode"] == _Mode.CLIP
    return _placed(shape, sizes, *gathering(shape, indices, dimension_numbers, update), clips)


def _scatter(a: _Array, indices: _Array, update: _Array, **how: Any) -> _Array:
    flat = np.append(a, np.zeros(1, a.dtype))
    flat[targets(a.shape, indices, update.shape, **how)] = update
    return flat[:-1].reshape(a.shape)


def _window(shape: Any, sizes: Any, starts: Any) -> tuple[slice, ...]:
    firsts = (
        min(max(int(k), 0), n - size) for k, n, size in zip(starts, shape, sizes, strict=True)
    )
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _dynamic_update(a: _Array, update: _Array, *starts: _Array) -> _Array:
    (a := a.copy())[_window(a.shape, update.shape, starts)] = update
    return a


MOVES: dict[str, Callable[..., Any]] = FIXED_MOVES | {
    "dynamic_slice": lambda a, *starts, slice_sizes: a[_window(a.shape, slice_sizes, starts)],
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scatter,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}
INDICES = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "select_n": slice(1),
}
"""Which operands of a move say where the others go."""
