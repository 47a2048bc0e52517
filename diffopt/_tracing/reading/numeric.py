"""JAX's common operations on numbers, in NumPy, so that nothing need be compiled for them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from diffopt._lifted.operations import ATOMS
from diffopt._tracing import moves
from diffopt._tracing.core import JaxprEqn
from diffopt._tracing.jaxprs import name_of

_Array = np.ndarray
COMPARISONS: dict[str, np.ufunc] = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}


def _divide(a: _Array, b: _Array) -> _Array:
    return a / b if a.dtype.kind in "fc" else (a - np.fmod(a, b)) // b


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: atom.function for name, atom in ATOMS.items()},
    **COMPARISONS,
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "atan2": np.arctan2,
    "ceil": np.ceil,
    "clamp": lambda low, a, high: np.minimum(np.maximum(a, low), high),
    "complex": lambda a, b: a + 1j * b,
    "conj": np.conj,
    "convert_element_type": lambda a: a,
    "div": _divide,
    "floor": np.floor,
    "imag": np.imag,
    "is_finite": np.isfinite,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "neg": np.negative,
    "not": np.invert,
    "one_minus_square": lambda a: (1 - a) * (1 + a),
    "or": np.bitwise_or,
    "pow": np.power,
    "real": np.real,
    "rem": np.fmod,
    "sign": np.sign,
    "stop_gradient": lambda a: a,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}
"""Their parameters do not change what they give."""
REDUCTIONS: dict[str, np.ufunc] = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}


def rounded(a: _Array, rounding_method: int) -> _Array:
    return np.rint(a) if rounding_method else np.trunc(a + np.copysign(0.5, a))


def factors(a: _Array, b: _Array, dimension_numbers: Any) -> tuple[_Array, _Array]:
    """Those of a `dot_general`, each as [batch, free, summed]."""

    def arranged(array: _Array, summed: Any, batch: Any) -> _Array:
        axes = batch, [k for k in range(array.ndim) if k not in (*summed, *batch)], summed
        sizes = [math.prod(array.shape[k] for k in part) for part in axes]
        return array.transpose([k for part in axes for k in part]).reshape(sizes)

    return tuple(map(arranged, (a, b), *dimension_numbers))  # type: ignore[return-value]


def _dot(
    a: _Array, b: _Array, dimension_numbers: Any, preferred_element_type: Any, **_: Any
) -> _Array:
    a, b = (np.asarray(c, preferred_element_type) for c in factors(a, b, dimension_numbers))
    return a @ b.swapaxes(1, 2)


def window_rows(a: _Array, filling: Any, **how: Any) -> _Array:
    names = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    return moves.windows(a, filling, *(how[name] for name in names))


def _accumulated(operation: Any, a: _Array, axis: int, reverse: bool) -> _Array:
    flip = functools.partial(np.flip, axis=axis if reverse else ())
    return flip(operation.accumulate(flip(a), axis))


def _scatter(operation: np.ufunc, a: _Array, indices: _Array, update: _Array, **how: Any) -> _Array:
    flat = np.append(a, np.zeros(1, a.dtype))
    operation.at(flat, moves.targets(a.shape, indices, update.shape, **how), update)
    return flat[:-1]


def _sort(*operands: _Array, dimension: int, num_keys: int, **_: Any) -> list[_Array]:
    order = np.lexsort(operands[:num_keys][::-1], dimension)
    return [np.take_along_axis(operand, order, dimension) for operand in operands]


def _top_k(a: _Array, k: int, axis: int = -1, **_: Any) -> list[_Array]:
    rising = np.argsort(np.flip(a, axis), axis, kind="stable")
    order = (a.shape[axis] - 1 - np.flip(rising, axis)).take(range(k), axis)
    return [np.take_along_axis(a, order, axis), order]


def fft(a: _Array, fft_type: int, fft_lengths: Any) -> _Array:
    transform = (np.fft.fftn, np.fft.ifftn, np.fft.rfftn, np.fft.irfftn)[int(fft_type)]
    return transform(a, fft_lengths, range(-len(fft_lengths), 0))


def _is_plain_sparse_product(
    entries: Any, places: Any, _: Any, dimension_numbers: Any, **__: Any
) -> bool:
    (summed, of_other), batch = dimension_numbers
    return (entries.ndim, places.shape[1:], len(summed), of_other) == (
        1,
        (2,),
        1,
        (0,),
    ) and not any(batch)


def sparse_matrix(
    entries: Any, places: Any, dimension_numbers: Any, lhs_spinfo: Any, **_: Any
) -> Any:
    """That of a `bcoo_dot_general`."""
    is_used = (places < lhs_spinfo.shape).all(axis=1)
    matrix = sparse.coo_array((entries[is_used], tuple(places[is_used].T)), lhs_spinfo.shape)
    return matrix if dimension_numbers[0][0] == (1,) else matrix.T


def triangular_inverse(matrix: _Array, lower: bool, unit_diagonal: bool, **how: Any) -> _Array:
    """That which a `triangular_solve` applies."""
    inverses = np.empty(matrix.shape, np.result_type(matrix, np.float64))
    (invert,) = scipy.linalg.get_lapack_funcs(["trtri"], [inverses])
    for index in np.ndindex(matrix.shape[:-2]):
        inverse, fault = invert(matrix[index], lower, unit_diagonal)
        inverses[index] = np.nan if fault else (np.tril if lower else np.triu)(inverse)
        if unit_diagonal:
            np.fill_diagonal(inverses[index], 1)
    inverses = inverses.conj() if how["conjugate_a"] else inverses
    return inverses.mT if how["transpose_a"] else inverses


def _triangular_solve(matrix: _Array, b: _Array, left_side: bool, **how: Any) -> _Array:
    inverse = triangular_inverse(matrix, **how)
    return inverse @ b if left_side else b @ inverse


def _lu(matrix: _Array) -> list[_Array]:
    factors, pivots, _ = scipy.linalg.get_lapack_funcs("getrf", [matrix])(matrix)
    order = np.arange(len(matrix))
    for row, other in enumerate(pivots):
        order[[row, other]] = order[[other, row]]
    return [factors, pivots, order]


def _platform_index(platforms: Any) -> int:
    return next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)


RULES: dict[str, Callable[..., Any]] = {
    **moves.MOVES,
    **{name: lambda *a, f=function, **_: f(*a) for name, function in ELEMENTWISE.items()},
    **{
        f"reduce_{name}": lambda a, axes, f=f, **_: f.reduce(a, axes)
        for name, f in REDUCTIONS.items()
    },
    **{f"cum{name}": functools.partial(_accumulated, f) for name, f in REDUCTIONS.items()},
    "argmax": lambda a, axes, **_: a.argmax(axes[0]),
    "argmin": lambda a, axes, **_: a.argmin(axes[0]),
    "bcoo_dot_general": lambda entries, places, b, **how: (
        sparse_matrix(entries, places, **how) @ b.reshape(len(b), -1)
    ),
    "conv_general_dilated": lambda a, b, **how: np.einsum(
        "...k,...k", *moves.convolution(a, b, 0, **how)
    ),
    "cumlogsumexp": functools.partial(_accumulated, np.logaddexp),
    "dot_general": _dot,
    "fft": fft,
    "integer_pow": lambda a, y: a**y,
    "iota": lambda shape, dimension, **_: np.full(shape, moves.along(shape, dimension)),
    "lu": _lu,
    "platform_index": _platform_index,
    "reduce_window_sum": lambda a, **how: window_rows(a, 0, **how).sum(axis=-1),
    "round": rounded,
    "scatter-add": functools.partial(_scatter, np.add),
    "scatter-max": functools.partial(_scatter, np.maximum),
    "scatter-min": functools.partial(_scatter, np.minimum),
    "sort": _sort,
    "top_k": _top_k,
    "triangular_solve": _triangular_solve,
    "SearchSorted": lambda table, a, side, **_: np.searchsorted(table, a, side),
}
_UNBATCHED = {"lu": 2, "SearchSorted": 1}
"""The rank of the first operand that these rules take."""


def has_rule(equation: JaxprEqn) -> bool:
    """Not for a type that NumPy lacks, such as a key, a reference or a bfloat16."""
    name, params = name_of(equation), equation.params
    if name not in RULES or params.get("batch_group_count", 1) > 1:
        return False
    if name == "bcoo_dot_general" and not _is_plain_sparse_product(
        *(v.aval for v in equation.invars), **params
    ):
        return False
    if name in _UNBATCHED and equation.invars[0].aval.ndim != _UNBATCHED[name]:  # type: ignore[attr-defined]
        return False
    types = (getattr(v.aval, "dtype", None) for v in (*equation.invars, *equation.outvars))
    is_plain = all(getattr(dtype, "kind", "V") in "biufc" for dtype in types)
    return is_plain and (name != "scatter" or params["update_jaxpr"] is None)


def computed(equation: JaxprEqn, inputs: list[_Array]) -> list[_Array]:
    params = getattr(equation.params.get("_prim"), "params", equation.params)
    found = RULES[name_of(equation)](*inputs, **params)
    results = found if isinstance(found, list) else [found]
    types: list[Any] = [variable.aval for variable in equation.outvars]
    return [_as_type(np.asarray(a), one) for a, one in zip(results, types, strict=True)]


def _as_type(array: _Array, like: Any) -> _Array:
    array = array if like.dtype.kind == "c" else array.real
    return array.astype(like.dtype, copy=False).reshape(like.shape)
