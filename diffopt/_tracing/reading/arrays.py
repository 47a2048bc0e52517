"""Operations across the entries of arrays that depend on x: moves, sums, products and orders."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Builder, summed_by
from diffopt._lifted.operations import CARRY, LOG_SUM_EXP, MAXIMUM
from diffopt._lifted.patterns import require_room
from diffopt._tracing import moves
from diffopt._tracing.reading import numeric

LONG_ROW = 64
"""A running state with more entries in a row gets unknowns of its own."""
_RUN = 8


def moved(name: str, operands: list[Any], params: dict[str, Any]) -> Any:
    """The same move on the numbers of the rows. None if the indices depend on x."""
    indices = range(len(operands))[moves.INDICES.get(name, slice(0))]
    if any(isinstance(operands[place], Affine) for place in indices):
        return None
    parts, numbers, first = [], [*operands], 0
    for place, operand in enumerate(operands):
        if place not in indices:
            parts.append(operand := Affine.of(operand))
            numbers[place], first = first + operand.indices(), first + operand.size
    if params.get("fill_value") is not None:
        parts, params = [*parts, params["fill_value"]], params | {"fill_value": first}
    whole = parts[0] if len(parts) == 1 else Affine.joined(parts)
    found = moves.MOVES[name](*numbers, **params)
    return [*map(whole.take, found)] if isinstance(found, list) else whole.take(found)


def _numbered(value: Any) -> np.ndarray:
    return value.indices() if isinstance(value, Affine) else value


def _contracted(builder: Builder, a: Any, b: Any, of_a: np.ndarray, of_b: np.ndarray) -> Affine:
    """The sum of products over a last axis. These are numbers, or those of the rows."""
    if not isinstance(a, Affine):
        return b.summed(of_b, of_a)
    if not isinstance(b, Affine):
        return a.summed(of_a, of_b)
    require_room(np.prod(np.broadcast_shapes(of_a.shape, of_b.shape)), "a product of the program")
    products = builder.product(a.take(of_a), b.take(of_b))
    return products.summed(products.indices())


def _dot(builder: Builder, a: Any, b: Any, dimension_numbers: Any, **_: Any) -> Affine:
    left, right = numeric.factors(_numbered(a), _numbered(b), dimension_numbers)
    return _contracted(builder, a, b, left[:, :, None], right[:, None])


def _sparse_dot(_: Builder, entries: Any, places: Any, b: Affine, **how: Any) -> Affine | None:
    if isinstance(entries, Affine):
        return None
    matrix = numeric.sparse_matrix(entries, places, **how)
    return b.mapped(sparse.kron(matrix, sparse.eye_array(b.size // b.shape[0]), "csr"), -1)


def _convolve(builder: Builder, a: Any, kernel: Any, **how: Any) -> Affine:
    zero = a.size if isinstance(a, Affine) else 0
    factors = moves.convolution(_numbered(a), _numbered(kernel), zero, **how)
    return _contracted(builder, Affine.joined([a, 0.0]) if zero else a, kernel, *factors)


def _combined(builder: Builder, kind: str, values: Affine, rows: np.ndarray) -> Affine:
    """A reduction of the entries with these numbers along the last axis."""
    if kind == "sum":
        return values.summed(rows)
    if kind == "prod":
        while (count := rows.shape[-1]) > 1:
            half = builder.product(
                *(values.take(rows[..., k : count // 2 * 2 : 2]) for k in (0, 1))
            )
            left = values.take(rows[..., count // 2 * 2 :])
            rows = np.concatenate([half.indices(), half.size + left.indices()], -1)
            values = Affine.joined([half, left])
        return values.take(rows[..., 0])
    if kind == "logsumexp":
        pieces = values.take(rows).reshaped(-1)
        kept = np.flatnonzero(pieces.offset > -np.inf)
        return builder.ragged(
            LOG_SUM_EXP, [pieces.take(kept)], [kept // rows.shape[-1]], rows.shape[:-1]
        )
    if kind in ("max", "or"):
        return builder.maximum(values.take(rows))
    return -builder.maximum(-values.take(rows))


def _reduce(kind: str, builder: Builder, a: Affine, axes: Any, **_: Any) -> Affine:
    rows = np.moveaxis(a.indices(), axes, range(-len(axes), 0))
    return _combined(builder, kind, a, rows.reshape(*rows.shape[: rows.ndim - len(axes)], -1))


def _reduce_window(kind: str, filling: float, builder: Builder, a: Affine, **how: Any) -> Affine:
    rows = numeric.window_rows(a.indices(), a.size, **how)
    return _combined(builder, kind, Affine.joined([a, filling]), rows)


def _running(kind: str, builder: Builder, a: Affine, axis: int, reverse: bool) -> Affine:
    rows = np.moveaxis(a.indices(), axis, -1)[..., :: -1 if reverse else 1]
    values, places = a.take(rows), np.argsort(rows, axis=None).reshape(a.shape)
    if kind == "sum":
        return _running_sum(builder, values).take(places)
    # By doubling, so that the depth is the logarithm of the length.
    own, neutral = values.indices(), {"prod": 1.0, "min": np.inf}.get(kind, -np.inf)
    for level in range((rows.shape[-1] - 1).bit_length()):
        earlier = np.where(np.arange(rows.shape[-1]) >= 2**level, own - 2**level, a.size)
        pairs = np.stack([own, earlier], -1)
        values = _combined(builder, kind, Affine.joined([values, neutral]), pairs)
    return values.take(places)


def _running_sum(builder: Builder, values: Affine) -> Affine:
    """A long one in runs, each of which begins from an unknown for the sum before it."""
    *others, count = values.shape
    if count <= LONG_ROW:
        return values.summed(values.indices()[..., None, :], np.tri(count))
    padding = [*[(0, 0)] * len(others), (0, -count % _RUN)]
    rows = np.pad(values.indices(), padding, "edge").reshape(*others, -1, 1, _RUN)
    runs = values.summed(rows, np.tri(_RUN))
    totals = builder.each(CARRY, runs.take(runs.indices()[..., -1]))
    before = builder.each(CARRY, _running_sum(builder, totals) - totals)
    sums = runs + before.reshaped((*before.shape, 1))
    return sums.take(sums.indices().reshape(*others, -1)[..., :count])


def _scatter_add(
    sign: int, _: Builder, a: Any, indices: Any, update: Any, **how: Any
) -> Affine | None:
    if isinstance(indices, Affine):
        return None
    places = moves.targets(a.shape, indices, update.shape, **how).ravel()
    sums = summed_by(Affine.of(update), places, a.size + 1)
    return sums.take(np.arange(a.size).reshape(a.shape)) * sign + a


def _scatter_max(
    sign: int, builder: Builder, a: Any, indices: Any, update: Any, **how: Any
) -> Affine | None:
    if isinstance(indices, Affine):
        return None
    owners = np.r_[: a.size, moves.targets(a.shape, indices, update.shape, **how).ravel()]
    pieces = Affine.joined([a, update]) * sign
    has_updates = np.bincount(owners)[owners] > 1
    is_idle = (np.arange(owners.size) < a.size) & has_updates & (pieces.offset == -np.inf)
    kept = np.flatnonzero((owners < a.size) & ~is_idle)
    return builder.ragged(MAXIMUM, [pieces.take(kept)], [owners[kept]], a.shape) * sign


def _ordered(builder: Builder, a: Affine, axis: int, ranks: np.ndarray) -> Affine:
    """The entries that have these places among the largest."""
    sums = builder.sums_of_largest(a.take(np.moveaxis(a.indices(), axis, -1)))
    rows = np.moveaxis(sums.indices()[..., ranks], -1, axis)
    return sums.take(rows + 1) - sums.take(rows)


def _sort(builder: Builder, a: Any, *others: Any, dimension: int, **_: Any) -> list[Affine] | None:
    return (
        None if others else [_ordered(builder, a, dimension, np.arange(a.shape[dimension])[::-1])]
    )


def _top_k(builder: Builder, a: Affine, k: int, axis: int = -1, **_: Any) -> list[Affine | None]:
    return [_ordered(builder, a, axis, np.arange(k)), None]


def _through_columns(
    a: Affine, function: Callable[[np.ndarray], np.ndarray], noise: float
) -> Affine:
    """A linear function, applied to each column along a first axis. What only its rounding leaves
    of a 0 is dropped: a short filter is sparse, even where it is written with an FFT."""
    require_room(2 * a.size * a.width, "a dense matrix of the program")
    columns = function(a.as_sparse(a.width).T.toarray().reshape(-1, *a.shape)).reshape(a.width, -1)
    columns[abs(columns) <= noise * abs(columns).max(axis=0)] = 0
    return Affine.of_matrix(sparse.csr_array(columns.T), function(a.offset[None])[0])


def _fft(builder: Builder, a: Affine, **how: Any) -> Affine:
    return _through_columns(a, functools.partial(numeric.fft, **how), 2 * builder.precision)


def _triangular_solve(_: Builder, matrix: Any, b: Affine, **how: Any) -> Affine | None:
    if isinstance(matrix, Affine) or np.iscomplexobj(matrix):
        return None
    inverses = numeric.triangular_inverse(matrix, **how)
    if how["left_side"]:
        return b.summed(b.indices().mT[..., None, :, :], inverses[..., None, :])
    return b.summed(b.indices()[..., None, :], inverses.mT[..., None, :, :])


RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{kind}": functools.partial(_reduce, kind) for kind in numeric.REDUCTIONS},
    **{
        f"cum{kind}": functools.partial(_running, kind)
        for kind in ("sum", "prod", "max", "min", "logsumexp")
    },
    **{
        f"reduce_window_{kind}": functools.partial(_reduce_window, kind, filling)
        for kind, filling in {"sum": 0.0, "max": -np.inf, "min": np.inf}.items()
    },
    "bcoo_dot_general": _sparse_dot,
    "conv_general_dilated": _convolve,
    "dot_general": _dot,
    "fft": _fft,
    "scatter-add": functools.partial(_scatter_add, 1),
    "scatter-max": functools.partial(_scatter_max, 1),
    "scatter-min": functools.partial(_scatter_max, -1),
    "scatter-sub": functools.partial(_scatter_add, -1),
    "sort": _sort,
    "top_k": _top_k,
    "triangular_solve": _triangular_solve,
}
"""A rule gives None for a result that it cannot read."""
