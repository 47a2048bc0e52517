"""JAX's operations that move entries about. With constant indices they write no instruction."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from diffopt._tracing import moves
from diffopt._tracing.tapes.arithmetic import Rule
from diffopt._tracing.tapes.recorder import ONE, ZERO, Recorder, Slots, UnsuitedError

_Mode = lax.GatherScatterMode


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


def _dynamic_slice(record: Recorder, a: Slots, *starts: Slots, slice_sizes: Any) -> Slots:
    offset, _ = _offsets(record, a.shape, slice_sizes, dict(enumerate(starts)))
    return record.fetch(a, moves.window_at_origin(a.shape, slice_sizes), offset)


def _dynamic_update(record: Recorder, a: Slots, update: Slots, *starts: Slots) -> Slots:
    offset, _ = _offsets(record, a.shape, update.shape, dict(enumerate(starts)))
    return _updated(record, a, moves.window_at_origin(a.shape, update.shape), offset, update)


def _updated(record: Recorder, a: Slots, places: Any, offsets: Slots, update: Slots) -> Slots:
    if (known := record.value_of(offsets)) is None:
        record.store(a := record.variable(a), places, offsets, update)
        return a
    flat = a.flatten()
    flat[places + known.astype(int)] = update
    return flat.reshape(a.shape)


def _gather(record: Recorder, a: Slots, indices: Slots, slice_sizes: Any, **how: Any) -> Slots:
    numbers = how["dimension_numbers"]
    if how["mode"] == _Mode.ONE_HOT or not a.size:
        raise UnsuitedError
    shape = moves.gathered_shape(indices, numbers, slice_sizes)
    places, starts = moves.gathering(a.shape, indices, numbers, shape)
    offsets, are_inside = _offsets(record, a.shape, slice_sizes, starts)
    found = record.fetch(a, places, offsets)
    if how["mode"] != _Mode.FILL_OR_DROP:
        return found
    return record("select", are_inside, found, record.constant(how["fill_value"]))


def _scattered(
    record: Recorder, a: Slots, indices: Slots, update: Slots, how: Any
) -> tuple[np.ndarray, Slots]:
    """Flat places in two parts. What is to be dropped goes to the place after the last."""
    numbers = how["dimension_numbers"]
    sizes = moves.scattered_sizes(a.ndim, update.shape, numbers)
    places, starts = moves.gathering(a.shape, indices, numbers, update.shape)
    offsets, are_inside = _offsets(record, a.shape, sizes, starts)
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
    rows, weights = moves.convolution(a, kernel, ZERO, **how)
    record.require_room(math.prod(np.broadcast_shapes(rows.shape, weights.shape)))
    return record.dot(rows, weights)


ACCUMULATIONS: dict[str, Rule] = {
    f"scatter-{operation}": functools.partial(_accumulate, operation)
    for operation in ("add", "max", "min", "mul")
} | {"conv_general_dilated": _convolve}

MOVES: dict[str, Rule] = {
    **{name: lambda _, *a, f=f, **how: f(*a, **how) for name, f in moves.FIXED_MOVES.items()},
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "iota": lambda record, shape, dimension, **_: np.full(
        shape, record.constant(moves.along(shape, dimension))
    ),
    "scatter": _scatter,
    "sort": _sort,
    "stop_gradient": lambda _, a: a,
    "top_k": _top_k,
}
