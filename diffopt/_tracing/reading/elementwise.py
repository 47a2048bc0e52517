"""Operations on each entry of arrays that depend on x."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Builder, stacked
from diffopt._lifted.logarithms import logarithm, taken_apart
from diffopt._lifted.operations import ATOMS, FORMULAS, HELD, NORM, SWITCH, Step, power
from diffopt._lifted.roots import root
from diffopt._tracing.reading import numeric

STEPS = {
    **{name: Step(name, lambda u, f=f: f(u, 0)) for name, f in numeric.COMPARISONS.items()},  # type: ignore[misc]
    **{name: Step(name, getattr(np, name)) for name in ("sign", "floor", "ceil", "trunc")},
}
_ROUNDINGS = [Step("round", functools.partial(numeric.rounded, rounding_method=k)) for k in (0, 1)]


def varies(value: Any) -> bool:
    return isinstance(value, Affine)


def times(builder: Builder, a: Any, b: Any) -> Affine:
    return builder.product(a, b) if varies(a) and varies(b) else a * b if varies(a) else b * a


def _plus(_: Builder, a: Any, b: Any) -> Affine:
    return a + b if varies(a) else b + a


def _divide(builder: Builder, a: Any, b: Any) -> Affine:
    return times(builder, a, _power(builder, b, -1)) if varies(b) else a * (1 / b)


def _power(builder: Builder, a: Any, p: Any) -> Any:
    if not varies(a) and (a > 0).all():
        return builder.each(ATOMS["exp"], p * np.log(a))
    if varies(p) or np.ptp(p) != 0:
        return builder.each(FORMULAS["pow"], a, p)
    p = float(np.ravel(p)[0])
    if a.is_plain and (a.weights > 0).all() and (z := builder.inputs_behind(a, ATOMS["exp"])):
        return (
            builder.each(ATOMS["exp"], (z * p).reshaped(a.shape)) * a.weights.reshape(a.shape) ** p
        )
    if p < 0 and a.is_plain and (a.weights > 0).all() and builder.inputs_behind(a, NORM):
        return builder.each(power(p / 2), builder.square(a))  # a pole, where the norm had its kink
    plain: dict[float, Callable[[Affine], Affine]] = {
        0: lambda a: Affine.of(np.ones(a.shape)),
        0.5: functools.partial(root, builder),
        1: lambda a: a,
        2: builder.square,
    }
    return plain[p](a) if p in plain else builder.each(power(p), a)


def _abs(builder: Builder, a: Affine) -> Affine:
    return a if builder.is_positive(a) else builder.maximum(stacked(a, -a))


def _sign(builder: Builder, a: Affine) -> Affine:
    return Affine.of(np.ones(a.shape)) if builder.is_positive(a) else builder.each(STEPS["sign"], a)


def _max(builder: Builder, *pieces: Any) -> Affine:
    return builder.maximum(stacked(*pieces))


def _min(builder: Builder, *pieces: Any) -> Affine:
    return -builder.maximum(-stacked(*pieces))


def _logaddexp(builder: Builder, a: Any, b: Any) -> Affine:
    """It begins from the one that is likely the larger, so that nothing cancels."""
    a, b = (a, b) if varies(a) else (b, a)
    is_first = np.True_ if varies(b) else b < 0
    first = a if varies(b) else a * (1.0 * is_first) + np.where(is_first, 0, b)
    return first + builder.each(ATOMS["softplus"], (a - b) * np.where(is_first, -1.0, 1.0))


def _xlogy(builder: Builder, a: Any, b: Any) -> Affine:
    if varies(a) and varies(b) and a.equals(b):
        return builder.each(ATOMS["xlogx"], a)
    if varies(a):
        return builder.each(FORMULAS["xlogy"], a, b) if varies(b) else a * np.log(b)
    return _weighted(functools.partial(logarithm, builder), a, b)


def _xlog1py(builder: Builder, a: Any, b: Any) -> Affine:
    if varies(a):
        return _xlogy(builder, a, b + 1.0)
    return _weighted(functools.partial(_log1p, builder), a, b)


def _weighted(function: Callable[[Affine], Affine], weights: np.ndarray, a: Affine) -> Affine:
    """Where the weight is 0, the function need not be defined."""
    weights = np.broadcast_to(weights, shape := np.broadcast_shapes(weights.shape, a.shape))
    if not (used := np.flatnonzero(weights)).size:
        return Affine.of(np.zeros(shape))
    places = np.where(weights, np.cumsum(weights != 0).reshape(shape), 0)
    return Affine.joined([0.0, function(a.broadcast(shape).take(used))]).take(places) * weights


def _relative_entropy(builder: Builder, a: Any, b: Any) -> Affine:
    if not varies(a):
        return -_xlogy(builder, a, b) + special.xlogy(a, a)
    return builder.each(FORMULAS["rel_entr"], a, b)


def _log_beta(builder: Builder, a: Any, b: Any) -> Affine:
    of_a, of_b, of_sum = (
        builder.each(ATOMS["lgamma"], one) for one in (a, b, _plus(builder, a, b))
    )
    return of_a + of_b - of_sum


def _log1p(builder: Builder, a: Affine) -> Affine:
    found = None if a.offset.any() else taken_apart(builder, a.reshaped(-1) + 1.0)
    return builder.each(ATOMS["log1p"], a) if found is None else found.reshaped(a.shape)


def _rem(builder: Builder, a: Any, b: Any) -> Affine:
    return _plus(
        builder, a, -times(builder, builder.each(STEPS["trunc"], _divide(builder, a, b)), b)
    )


def _or(builder: Builder, a: Any, b: Any, twice: int = 1) -> Affine:
    return _plus(builder, a, b) - times(builder, a, b) * twice


def _on_each(operation: Any, builder: Builder, *operands: Any) -> Affine:
    return builder.each(operation, *operands)


RULES: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_on_each, op) for name, op in (ATOMS | FORMULAS | STEPS).items()},
    "abs": _abs,
    "add": _plus,
    "and": times,
    "betaln": _log_beta,
    "complex": lambda builder, a, b: _plus(builder, a, b * 1j),
    "conj": lambda _, a: a.with_weights(a.weights.conj(), a.offset.conj()),
    "div": _divide,
    "hypot": lambda builder, a, b: builder.norm(stacked(a, b)),
    "imag": lambda _, a: a.imag,
    "is_finite": lambda _, a: Affine.of(np.isfinite(a.offset)),
    "log": logarithm,
    "log1p": _log1p,
    "logaddexp": _logaddexp,
    "rel_entr": _relative_entropy,
    "max": _max,
    "min": _min,
    "mul": times,
    "neg": lambda _, a: -a,
    "not": lambda _, a: -a + 1.0,
    "one_minus_square": lambda builder, a: -builder.square(a) + 1.0,
    "or": _or,
    "pow": _power,
    "real": lambda _, a: a.real,
    "rem": _rem,
    "round": lambda builder, a, method: builder.each(_ROUNDINGS[int(method)], a),
    "select_n": lambda builder, which, b, a: builder.each(SWITCH, which, a, b),
    "sign": _sign,
    "sqrt": root,
    "square": Builder.square,
    "stop_gradient": functools.partial(_on_each, HELD),
    "sub": lambda builder, a, b: _plus(builder, a, b * -1.0),
    "xlog1py": _xlog1py,
    "xlogy": _xlogy,
    "xor": functools.partial(_or, twice=2),
}
"""A comparison has one operand here: the difference of its sides."""
