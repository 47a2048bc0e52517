"""Which entries of a Jacobian can be other than 0, from the program of its product with a vector.

That program is linear in the vector, so few kinds of operation touch it. Each value that depends
on the vector becomes a Boolean matrix with a row for each of its entries.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import sparse

from diffopt._base.control import is_real, is_traced
from diffopt._tracing.core import JaxprEqn
from diffopt._tracing.jaxprs import bind, interpret, name_of, programs_in

_ENTRYWISE = "add add_any convert_element_type copy div mul neg polynomial select_n sub".split()  # noqa: SIM905
_RESHAPING = "reshape", "squeeze"
_MOVING = """
    broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad rev scatter slice
    split stack tile transpose unstack
    """.split()  # noqa: SIM905
_MAX_ENTRIES = 3 * 10**7


class _TooDense(Exception):
    pass


@dataclasses.dataclass
class _Constant:
    """Computed only if it is needed as an index."""

    compute: Callable[[], Any]

    @functools.cached_property
    def value(self) -> Any:
        return self.compute()


def trace_product(function: Callable[[Array], Array], x: Any) -> Any:
    """The program of (x, v) that multiplies the Jacobian at x with v."""
    return jax.make_jaxpr(lambda x, v: jax.jvp(function, (x,), (v,))[1])(x, x)


def pattern_of(product: Any) -> sparse.csr_array | None:
    """A pattern that holds for every x and all traced data, or None if it would be too large."""
    size = product.in_avals[0].size
    try:
        with jax.ensure_compile_time_eval():
            (found,) = _call(product, [None, sparse.eye_array(size, dtype=bool, format="csr")])
    except _TooDense:
        return None
    blank = sparse.csr_array((product.out_avals[0].size, size), dtype=bool)
    return found if sparse.issparse(found) else blank


def _call(program: Any, inputs: list[Any]) -> list[Any]:
    """A value is a pattern, a `_Constant`, or None if it is neither."""
    return interpret(
        program, inputs, _apply, lambda c: None if is_traced(c) else _Constant(lambda: c)
    )


def _apply(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    if name_of(equation) in ("jit", "custom_jvp_call"):
        return _call(programs_in(equation)[0], inputs)
    if any(map(sparse.issparse, inputs)):
        return _patterns(equation, inputs)
    if equation.effects or any(value is None for value in inputs):
        return [None] * len(equation.outvars)
    outputs = _Constant(lambda: bind(equation, [constant.value for constant in inputs]))
    places = range(len(equation.outvars))
    return [_Constant(functools.partial(lambda i: outputs.value[i], place)) for place in places]


def _patterns(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    name = equation.primitive.name
    operands: list[Any] = [variable.aval for variable in equation.invars]
    results: list[Any] = [variable.aval for variable in equation.outvars]
    linear = [(p, a.shape) for p, a in zip(inputs, operands, strict=True) if sparse.issparse(p)]
    pattern, shape = linear[0]
    if name in _ENTRYWISE:
        return [_union([_broadcast(*each, results[0].shape) for each in linear])]
    if name in _RESHAPING and (name == "squeeze" or equation.params["dimensions"] is None):
        return [pattern]
    if name == "reduce_sum":
        return [_summed(pattern, shape, equation.params["axes"])[0]]
    if name == "dot_general" and len(linear) == 1:
        side = int(sparse.issparse(inputs[1]))
        return [_product(pattern, shape, side, equation.params["dimension_numbers"], results[0])]
    indices = [value for value, a in zip(inputs, operands, strict=True) if not is_real(a)]
    if all(isinstance(index, _Constant) for index in indices):
        if name in _MOVING and _can_count(results[0], sum(p.shape[0] for p, _ in linear)):
            return _moved(equation, inputs, operands)
        if name == "scatter-add" and _can_count(results[0], results[0].size):
            return [_scattered(equation, inputs, operands)]
    everything = _union([_summed(p, (p.shape[0],), [0])[0] for p, _ in linear])
    return [_broadcast(everything, (), result.shape) for result in results]


def _can_count(like: Any, count: int) -> bool:
    return is_real(like) and count * float(jax.numpy.finfo(like.dtype).eps) < 1


def _union(patterns: list[Any]) -> Any:
    return functools.reduce(lambda a, b: a + b, patterns)


def _rows(pattern: Any, index: np.ndarray) -> Any:
    if np.diff(pattern.indptr)[index].sum() > _MAX_ENTRIES:
        raise _TooDense
    return pattern[index]


def _broadcast(pattern: Any, shape: tuple[int, ...], to: tuple[int, ...]) -> Any:
    if shape == to:
        return pattern
    if pattern.nnz * math.prod(to) > _MAX_ENTRIES * pattern.shape[0]:
        raise _TooDense
    return pattern[np.broadcast_to(np.arange(pattern.shape[0]).reshape(shape), to).ravel()]


def _collected(pattern: Any, targets: np.ndarray, size: int) -> Any:
    """Each row added to the one that `targets` names, or to none for -1."""
    (sources,) = np.nonzero(targets >= 0)
    entries = np.ones(sources.size, bool), (targets[sources], sources)
    return sparse.csr_array(entries, shape=(size, targets.size)) @ pattern


def _summed(pattern: Any, shape: tuple[int, ...], axes: Any) -> tuple[Any, np.ndarray]:
    """The pattern of the sum, and its rows' numbers, with the summed axes kept."""
    kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
    numbers = np.arange(math.prod(kept)).reshape(kept)
    return _collected(pattern, np.broadcast_to(numbers, shape).ravel(), numbers.size), numbers


def _product(pattern: Any, shape: tuple[int, ...], side: int, dimensions: Any, result: Any) -> Any:
    """A product's axes are those of the batch, then the free ones of each side."""
    summed_axes, batch = (list(pair[side]) for pair in dimensions)
    summed, numbers = _summed(pattern, shape, summed_axes)
    free = [axis for axis in range(len(shape)) if axis not in summed_axes + batch]
    own, others = [shape[axis] for axis in free], [1] * (result.ndim - len(batch) - len(free))
    ordered = [shape[axis] for axis in batch] + (others + own if side else own + others)
    summed = summed[numbers.transpose(batch + free + summed_axes).ravel()]
    return _broadcast(summed, tuple(ordered), result.shape)


def _moved(equation: JaxprEqn, inputs: list[Any], operands: list[Any]) -> list[Any]:
    """The operation is run on the entries' numbers, from 1, to see where it puts them."""
    arrays, patterns, count = [], [], 1
    for value, operand in zip(inputs, operands, strict=True):
        if sparse.issparse(value):
            numbers = np.arange(count, count + operand.size, dtype=operand.dtype)
            arrays.append(numbers.reshape(operand.shape))
            patterns.append(value)
            count += operand.size
        else:
            arrays.append(
                np.zeros(operand.shape, operand.dtype) if is_real(operand) else value.value
            )
    blank = sparse.csr_array((1, patterns[0].shape[1]), dtype=bool)
    stacked = sparse.vstack([blank, *patterns], format="csr")
    if "fill_value" in equation.params:  # what an index that is out of range fetches
        equation = equation.replace(params=equation.params | {"fill_value": 0})
    return [_rows(stacked, _as_index(numbers)) for numbers in bind(equation, arrays)]


def _scattered(equation: JaxprEqn, inputs: list[Any], operands: list[Any]) -> Any:
    """The transpose fetches, for each update, the number of the entry that it is added to."""
    (base, indices, updates), (whole, _, part) = inputs, operands
    patterns = [base] if sparse.issparse(base) else []
    if sparse.issparse(updates):
        numbers = np.arange(1, whole.size + 1, dtype=whole.dtype).reshape(whole.shape)
        zeros = np.zeros(part.shape, part.dtype)
        _, fetch = jax.vjp(lambda u: bind(equation, [numbers, indices.value, u])[0], zeros)
        patterns.append(_collected(updates, _as_index(fetch(numbers)[0]) - 1, whole.size))
    return _union(patterns)


def _as_index(numbers: Any) -> np.ndarray:
    return np.asarray(numbers).ravel().astype(np.int64)
