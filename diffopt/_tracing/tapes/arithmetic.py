"""JAX's arithmetic in the operations of the machine.

A rule takes the recorder, the slots of the operands, and the parameters of JAX's operation.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from diffopt._tracing.tapes.machine import FUNCTIONS
from diffopt._tracing.tapes.recorder import ONE, ZERO, Recorder, Slots, UnsuitedError

Rule = Callable[..., Any]

_LARGEST_INTEGER = 2**52
_SHORT_SUM = 32


def settled(record: Recorder, slots: Slots, dtype: np.dtype) -> Slots:
    """A result in its own type. An integer that overflows or loses digits is left to XLA."""
    if dtype.kind == "i":
        largest = record.constant(min(np.iinfo(dtype).max, _LARGEST_INTEGER))
        record.give_up_unless(record("le", record("abs", slots), largest))
    if dtype.kind == "u":
        inside = record("min", record("max", slots, ZERO), record.constant(np.iinfo(dtype).max))
        record.give_up_unless(record("eq", inside, slots))
    return record("single", slots) if dtype == np.float32 else slots


def converted(record: Recorder, slots: Slots, old: np.dtype, new: np.dtype) -> Slots:
    if old.kind == "b" or (old.kind == new.kind and old.itemsize <= new.itemsize):
        return slots
    if new.kind == "b":
        return _not(record, record("eq", slots, ZERO))
    if old.kind == "f" and new.kind in "iu":
        slots = record("sub", slots, record("rem", slots, ONE))
    if old.kind in "iu" and new.kind == "f":
        slots = record("add", slots, ZERO)  # an integer has no -0
    return settled(record, slots, new)


def _own(operation: str) -> Rule:
    return lambda record, *operands, **_: record(operation, *operands)


def _not(record: Recorder, a: Slots) -> Slots:
    return record("eq", a, ZERO)


def _select(record: Recorder, which: Slots, *cases: Slots) -> Slots:
    chosen = cases[0]
    for index, case in enumerate(cases[1:]):
        is_later = record("lt", record.constant(index), which) if index else which
        chosen = record("select", is_later, case, chosen)
    return chosen


def _integer_power(record: Recorder, a: Slots, y: int) -> Slots:
    if y < 0:
        return record("div", ONE, _integer_power(record, a, -y))
    if y <= 1:
        return a if y else np.full_like(a, ONE)
    even = _integer_power(record, record("mul", a, a), y // 2)
    return record("mul", a, even) if y % 2 else even


def _round(record: Recorder, a: Slots, rounding_method: lax.RoundingMethod) -> Slots:
    if rounding_method != lax.RoundingMethod.TO_NEAREST_EVEN:
        raise UnsuitedError
    return record("round", a)


def _negative(record: Recorder, a: Slots, **_: Any) -> Slots:
    return record("mul", a, record.constant(-1))


def _logistic(record: Recorder, a: Slots, **_: Any) -> Slots:
    return record("div", ONE, record("add", ONE, record("exp", _negative(record, a))))


def _one_minus_square(record: Recorder, a: Slots) -> Slots:
    return record("mul", record("add", ONE, a), record("sub", ONE, a))


def _polynomial(record: Recorder, a: Slots, *coefficients: Slots, **_: Any) -> Slots:
    """By Horner's rule. The constant term is the first."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = record("add", record("mul", total, a), coefficient)
    return np.full(np.broadcast_shapes(a.shape, total.shape), total)


def _rows(a: Slots, *groups: Sequence[int]) -> Slots:
    """With the axes of all but the last group in front, and those of the last made one, behind."""
    front, last = [axis for group in groups[:-1] for axis in group], list(groups[-1])
    front += [axis for axis in range(a.ndim) if axis not in front + last]
    length = math.prod(a.shape[axis] for axis in last)
    return a.transpose(front + last).reshape(*(a.shape[axis] for axis in front), length)


def _fold(operation: str, empty: float) -> Rule:
    def fold(record: Recorder, a: Slots, axes: Sequence[int], **_: Any) -> Slots:
        a = _rows(a, axes)
        if not a.shape[-1]:
            return record.constant(np.full(a.shape[:-1], empty))
        while half := a.shape[-1] // 2:
            pairs = record(operation, a[..., :half], a[..., half : 2 * half])
            a = np.concatenate([pairs, a[..., 2 * half :]], axis=-1)
        return a[..., 0]

    return fold


def _sum(record: Recorder, a: Slots, axes: Sequence[int], **_: Any) -> Slots:
    """A long one by pairs, which rounds less."""
    rows = _rows(a, axes)
    if 1 < rows.shape[-1] <= _SHORT_SUM:
        return record.dot(rows, np.full(rows.shape[-1], ONE))
    return _fold("add", 0)(record, a, axes)


def _running(operation: str) -> Rule:
    def accumulate(record: Recorder, a: Slots, axis: int, reverse: bool) -> Slots:
        result, span = a.copy(), 1
        view = np.moveaxis(result, axis, 0)[:: -1 if reverse else 1]
        while span < len(view):
            view[span:] = record(operation, view[:-span], view[span:])
            span *= 2
        return result

    return accumulate


def _place_of(operation: str) -> Rule:
    def first(record: Recorder, a: Slots, axes: Sequence[int], **_: Any) -> Slots:
        """NaN wins."""
        a = _rows(a, axes)
        last, length = [a.ndim - 1], a.shape[-1]
        best = _fold(operation, np.nan)(record, a, last)[..., None]
        wins = record("le", record("eq", a, a), record("eq", a, best))
        places = record("select", wins, record.constant(range(length)), record.constant(length))
        return _fold("min", 0)(record, places, last)

    return first


def _dot(record: Recorder, a: Slots, b: Slots, dimension_numbers: Any, **_: Any) -> Slots:
    contracted, batch = dimension_numbers
    a, b = map(_rows, (a, b), batch, contracted)
    shared = len(batch[0])
    of_a, of_b = a.ndim - 1 - shared, b.ndim - 1 - shared
    return record.dot(
        a.reshape(a.shape[:-1] + (1,) * of_b + a.shape[-1:]),
        b.reshape(b.shape[:shared] + (1,) * of_a + b.shape[shared:]),
    )


def _cholesky(record: Recorder, a: Slots) -> Slots:
    """All NaN for a matrix that is not positive definite."""
    lower = np.full_like(a, ZERO)
    for j in range(a.shape[-1]):
        taken = record.dot(lower[..., j:, :j], lower[..., j : j + 1, :j])
        column = record("sub", a[..., j:, j], taken)
        lower[..., j : j + 1, j] = root = record("sqrt", column[..., :1])
        lower[..., j + 1 :, j] = record("div", column[..., 1:], root)
    least = _fold("min", 1)(record, np.diagonal(lower, axis1=-2, axis2=-1), [a.ndim - 2])
    is_definite = record("lt", ZERO, least)[..., None, None]
    return record("select", is_definite, lower, record.constant(np.nan))


def _triangular_solve(record: Recorder, a: Slots, b: Slots, **how: bool) -> Slots:
    is_turned = how["transpose_a"] == how["left_side"]
    solution = b.copy()
    # As views in which the matrix is a lower triangle, and each right side a row.
    rows = solution.swapaxes(-1, -2) if how["left_side"] else solution
    a = a.swapaxes(-1, -2) if is_turned else a
    if how["lower"] == is_turned:
        a, rows = a[..., ::-1, ::-1], rows[..., ::-1]
    for j in range(a.shape[-1]):
        rest = record("sub", rows[..., j], record.dot(a[..., j : j + 1, :j], rows[..., :j].copy()))
        rows[..., j] = rest if how["unit_diagonal"] else record("div", rest, a[..., j : j + 1, j])
    return solution


EXACT: dict[str, Rule] = {
    **{name: _own(name) for name in ("eq", "le", "lt", "max", "min", "ceil", "floor", "sign")},
    "ge": lambda record, a, b: record("le", b, a),
    "gt": lambda record, a, b: record("lt", b, a),
    "ne": lambda record, a, b: _not(record, record("eq", a, b)),
    "is_finite": lambda record, a: record("lt", record("abs", a), record.constant(np.inf)),
    "clamp": lambda record, least, a, most: record("min", record("max", a, least), most),
    "select_n": _select,
    "round": _round,
    "reduce_max": _fold("max", -np.inf),
    "reduce_min": _fold("min", np.inf),
    "cummax": _running("max"),
    "cummin": _running("min"),
    "argmax": _place_of("max"),
    "argmin": _place_of("min"),
}
"""Their results need no settling."""

LOGICAL: dict[str, Rule] = {
    "and": _own("min"),
    "or": _own("max"),
    "not": _not,
    "xor": EXACT["ne"],
    "reduce_and": _fold("min", 1),
    "reduce_or": _fold("max", 0),
}

INTEGRAL: dict[str, Rule] = {
    **{name: _own(name) for name in ("abs", "add", "sub", "mul", "rem")},
    "neg": _negative,
    "div": lambda record, a, b: record("div", record("sub", a, record("rem", a, b)), b),
    "square": lambda record, a: record("mul", a, a),
    "integer_pow": _integer_power,
    "reduce_sum": _sum,
    "cumsum": _running("add"),
    "dot_general": _dot,
}

REAL: dict[str, Rule] = {
    **INTEGRAL,
    **{name: _own(name) for name in (*FUNCTIONS, "atan2", "div", "pow")},
    "add_any": _own("add"),
    "exp2": lambda record, a, **_: record("pow", record.constant(2), a),
    "log2": lambda record, a, **_: record("div", record("log", a), record.constant(math.log(2))),
    "logistic": _logistic,
    "one_minus_square": _one_minus_square,
    "polynomial": _polynomial,
    "reduce_prod": _fold("mul", 1),
    "cumprod": _running("mul"),
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}

BY_KIND = {"b": LOGICAL, "i": INTEGRAL, "u": INTEGRAL, "f": REAL}
"""For each kind of result."""
