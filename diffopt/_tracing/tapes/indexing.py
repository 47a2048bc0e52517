"""JAX's operations that move entries about. With constant indices they write no instruction."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from diffopt._tracing.tapes.arithmetic import Rule
from diffopt._tracing.tapes.recorder import ONE, ZERO, Recorder, Slots, UnsuitedError

_Mode = lax.GatherScatterMode


def _along(shape: Sequence[int], axis: int) -> np.ndarray:
    """The index along one axis, in a form that broadcasts to the shape."""
    return np.arange(shape[axis]).reshape(-1, *[1] * (len(shape) - axis - 1))


def _broadcast(_: Recorder, a: Slots, shape: Any, broadcast_dimensions: Any, **__: Any) -> Slots:
    lengths = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.full(shape, a.reshape([lengths.get(axis, 1) for axis in range(len(shape))]))


def _reshape(_: Recorder, a: Slots, new_sizes: Any, dimensions: Any, **__: Any) -> Slots:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


def _slice(_: Recorder, a: Slots, start_indices: Any, limit_indices: Any, strides: Any) -> Slots:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _pad(_: Recorder, a: Slots, filling: Slots, padding_config: Any) -> Slots:
    shape, inner, kept = [], [], []
    for length, (low, high, between) in zip(a.shape, padding_config, strict=True):
        spread = max(length + (length - 1) * between, 0)
        shape.append(max(low, 0) + spread + max(high, 0))
        inner.append(slice(max(low, 0), max(low, 0) + spread, between + 1))
        kept.append(slice(max(-low, 0), shape[-1] - max(-high, 0)))
    padded = np.full(shape, filling)
    padded[tuple(inner)] = a
    return padded[tuple(kept)]


def _offsets(
    record: Recorder, shape: Sequence[int], sizes: Sequence[int], starts: dict[int, Slots]
) -> tuple[Slots, Slots]:
    """The flat places where windows start once they are moved inside, and which were inside."""
    offsets, are_inside = ZERO, ONE
    for axis, start in starts.items():
        last = record.constant(shape[axis] - sizes[axis])
        moved = record("min", record("max", start, ZERO), last)
        stride = record.constant(math.prod(shape[axis + 1 :]))
        offsets = record("add", offsets, record("mul", moved, stride))
        are_inside = record("min", are_inside, record("eq", moved, start))
    return offsets, are_inside


def _window(shape: Sequence[int], sizes: Sequence[int]) -> np.ndarray:
    """The flat places of the window at the origin."""
    places = np.zeros(sizes, int)
    for axis in range(len(shape)):
        places += _along(sizes, axis) * math.prod(shape[axis + 1 :])
    return places


def _dynamic_slice(record: Recorder, a: Slots, *starts: Slots, slice_sizes: Any) -> Slots:
    offset, _ = _offsets(record, a.shape, slice_sizes, dict(enumerate(starts)))
    return record.fetch(a, _window(a.shape, slice_sizes), offset)


def _dynamic_update(record: Recorder, a: Slots, update: Slots, *starts: Slots) -> Slots:
    offset, _ = _offsets(record, a.shape, update.shape, dict(enumerate(starts)))
    return _updated(record, a, _window(a.shape, update.shape), offset, update)


def _updated(record: Recorder, a: Slots, places: Any, offsets: Slots, update: Slots) -> Slots:
    if (known := record.value_of(offsets)) is None:
        record.store(a := record.variable(a), places, offsets, update)
        return a
    flat = a.flatten()
    flat[places + known.astype(int)] = update
    return flat.reshape(a.shape)


def _windows(
    record: Recorder, shape: Any, sizes: Any, indices: Slots, numbers: Any, gathered: Any
) -> tuple[np.ndarray, Slots, Slots]:
    """For each entry that is gathered: its flat place in two parts, and whether it is inside."""
    window_axes, collapsed, indexed, batch_axes, batch_axes_of_indices = numbers
    starts = {
        axis: np.expand_dims(indices[..., column], window_axes)
        for column, axis in enumerate(indexed)
    }
    others = [axis for axis in range(len(gathered)) if axis not in window_axes]
    kept = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batch_axes)]
    theirs = [*window_axes, *(others[axis] for axis in batch_axes_of_indices)]
    places = np.zeros(gathered, int)
    for own, axis in zip([*kept, *batch_axes], theirs, strict=True):
        places += _along(gathered, axis) * math.prod(shape[own + 1 :])
    return places, *_offsets(record, shape, sizes, starts)


def _gather(record: Recorder, a: Slots, indices: Slots, slice_sizes: Any, **how: Any) -> Slots:
    numbers = how["dimension_numbers"]
    if how["mode"] == _Mode.ONE_HOT or not a.size:
        raise UnsuitedError
    dropped = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
    sizes = iter(size for axis, size in enumerate(slice_sizes) if axis not in dropped)
    rank, others = indices.ndim - 1 + len(numbers.offset_dims), iter(indices.shape)
    shape = [next(sizes if axis in numbers.offset_dims else others) for axis in range(rank)]
    places, offsets, are_inside = _windows(record, a.shape, slice_sizes, indices, numbers, shape)
    found = record.fetch(a, places, offsets)
    if how["mode"] != _Mode.FILL_OR_DROP:
        return found
    return record("select", are_inside, found, record.constant(how["fill_value"]))


def _scattered(
    record: Recorder, a: Slots, indices: Slots, update: Slots, how: Any
) -> tuple[np.ndarray, Slots]:
    """Flat places in two parts. What is to be dropped goes to the place after the last."""
    numbers = how["dimension_numbers"]
    dropped = *numbers.inserted_window_dims, *numbers.operand_batching_dims
    window = iter(update.shape[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in dropped else next(window) for axis in range(a.ndim)]
    places, offsets, are_inside = _windows(record, a.shape, sizes, indices, numbers, update.shape)
    if how["mode"] != _Mode.CLIP:
        offsets = record("select", are_inside, offsets, record.constant(a.size - places))
    return places, offsets


def _scatter(record: Recorder, a: Slots, indices: Slots, update: Slots, **how: Any) -> Slots:
    if how["update_jaxpr"] is not None:
        raise UnsuitedError
    places, offsets = _scattered(record, a, indices, update, how)
    return _updated(record, np.append(a, ZERO), places, offsets, update)[:-1].reshape(a.shape)


def _accumulate(
    operation: str, record: Recorder, a: Slots, indices: Slots, update: Slots, **how: Any
) -> Slots:
    places, offsets = _scattered(record, a, indices, update, how)
    targets, terms = record("add", record.constant(places), offsets).ravel(), update.ravel()
    if (known := record.value_of(targets)) is None:
        if operation != "add":
            raise UnsuitedError
        record.require_room(a.size * terms.size)
        meets = record("eq", record.constant(range(a.size))[:, None], targets)
        sums = record.dot(record("select", meets, terms, ZERO), np.full(terms.size, ONE))
        return record("add", a, sums.reshape(a.shape))
    # The terms of each place lie side by side, and are paired off until one is left.
    owners = np.append(np.arange(a.size), known.astype(int))
    order = np.argsort(owners, kind="stable")
    owners, terms = owners[order], np.append(a, terms)[order]
    while (is_second := (np.arange(owners.size) - np.searchsorted(owners, owners)) % 2 == 1).any():
        is_first = np.roll(is_second, -1)
        terms[is_first] = record(operation, terms[is_first], terms[is_second])
        owners, terms = owners[~is_second], terms[~is_second]
    return terms[: a.size].reshape(a.shape)


def _sort(record: Recorder, *operands: Slots, dimension: int, num_keys: int, **_: Any) -> Any:
    if num_keys != 1:
        raise UnsuitedError
    rows = [np.moveaxis(operand, dimension, -1) for operand in operands]
    return [np.moveaxis(row, -1, dimension) for row in _in_order(record, rows[0], rows)]


def _top_k(record: Recorder, a: Slots, k: int, axis: int = -1, **_: Any) -> list[Slots]:
    # Turned about, so that the first of equal entries comes last in order.
    a = np.moveaxis(a, axis, -1)[..., ::-1]
    places = np.full(a.shape, record.constant(np.arange(a.shape[-1])[::-1]))
    is_minus_zero = record("eq", record("div", ONE, a), record.constant(-np.inf))
    keys = record("select", is_minus_zero, record.constant(-np.finfo(float).tiny), a)  # as XLA does
    ordered = _in_order(record, keys, [a, places])
    return [np.moveaxis(row[..., ::-1][..., :k], -1, axis) for row in ordered]


def _in_order(record: Recorder, keys: Slots, operands: list[Slots]) -> list[Slots]:
    """Stably along the last axis, NaN last: each entry goes behind all that come before it."""
    length = keys.shape[-1]
    record.require_room(keys.size * length)
    is_nan = record("eq", record("eq", keys, keys), ZERO)
    early, late = np.triu_indices(length, 1)
    stays = record("max", record("le", keys[..., early], keys[..., late]), is_nan[..., late])
    precedes = np.full((*keys.shape, length), ZERO)
    precedes[..., late, early], precedes[..., early, late] = stays, record("eq", stays, ZERO)
    ranks = record.dot(precedes, np.full(length, ONE))
    starts = np.arange(keys.size).reshape(keys.shape) - np.arange(length)
    return [_updated(record, operand, starts, ranks, operand) for operand in operands]


def _convolve(record: Recorder, a: Slots, kernel: Slots, **how: Any) -> Slots:
    if how["feature_group_count"] != 1 or how["batch_group_count"] != 1:
        raise UnsuitedError
    # An order names the axis of the batch or of the outputs, that of the features, then space.
    a_order, kernel_order, result_order = how["dimension_numbers"]
    gaps = [(*ends, k - 1) for ends, k in zip(how["padding"], how["lhs_dilation"], strict=True)]
    a = _pad(record, a.transpose(a_order), ZERO, [(0, 0, 0), (0, 0, 0), *gaps])
    kernel, dilations = kernel.transpose(kernel_order), how["rhs_dilation"]
    spans = [(size - 1) * k + 1 for size, k in zip(kernel.shape[2:], dilations, strict=True)]
    windows = np.lib.stride_tricks.sliding_window_view(
        np.moveaxis(a, 1, -1), spans, tuple(range(1, a.ndim - 1))
    )
    strides = (slice(None, None, k) for k in (1, *how["window_strides"], 1, *dilations))
    windows = windows[tuple(strides)]
    record.require_room(windows.size * len(kernel))
    rows = windows.reshape(*windows.shape[: a.ndim - 1], 1, -1)
    sums = record.dot(rows, kernel.reshape(len(kernel), -1))
    return np.moveaxis(sums, -1, 1).transpose(np.argsort(result_order))


ACCUMULATIONS: dict[str, Rule] = {
    f"scatter-{operation}": functools.partial(_accumulate, operation)
    for operation in ("add", "max", "min", "mul")
} | {"conv_general_dilated": _convolve}

MOVES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda _, *parts, dimension: np.concatenate(parts, dimension),
    "copy": lambda _, a: a,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "iota": lambda record, shape, dimension, **_: np.full(
        shape, record.constant(_along(shape, dimension))
    ),
    "optimization_barrier": lambda _, *operands: list(operands),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda _, a, dimensions: np.flip(a, dimensions),
    "scatter": _scatter,
    "slice": _slice,
    "sort": _sort,
    "split": lambda _, a, sizes, axis: np.split(a, np.cumsum(sizes[:-1], dtype=int), axis),
    "squeeze": lambda _, a, dimensions: a.squeeze(dimensions),
    "stack": lambda _, *parts, axis: np.stack(parts, axis),
    "stop_gradient": lambda _, a: a,
    "tile": lambda _, a, reps: np.tile(a, reps),
    "top_k": _top_k,
    "transpose": lambda _, a, permutation: a.transpose(permutation),
    "unstack": lambda _, a, axis: list(np.moveaxis(a, axis, 0)),
}
