"""Functions of a complex array that depends on x, by those of its real and imaginary parts."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Builder, stacked
from diffopt._lifted.operations import ATOMS, FORMULAS, power
from diffopt._tracing.reading.elementwise import times, varies

_SHORT_POWER = 8


def _size_squared(builder: Builder, z: Affine) -> Affine:
    return builder.square(z.real) + builder.square(z.imag)


def _inverse(builder: Builder, z: Affine) -> Affine:
    size = builder.each(power(-1.0), _size_squared(builder, z))
    return builder.product(z.real, size) - builder.product(z.imag, size) * 1j


def _divide(builder: Builder, a: Any, b: Any) -> Affine:
    return times(builder, a, _inverse(builder, b) if varies(b) else 1 / b)


def _by_parts(names: str, sign: int, builder: Builder, z: Affine) -> Affine:
    """f(real) g(imag) + sign i h(real) k(imag), with the names of these four."""
    pairs = zip(names.split(), [z.real, z.imag] * 2, strict=True)
    f, g, h, k = (builder.each(ATOMS[name], part) for name, part in pairs)
    return builder.product(f, g) + builder.product(h, k) * (sign * 1j)


_exp = functools.partial(_by_parts, "exp cos exp sin", 1)


def _log(builder: Builder, z: Affine) -> Affine:
    angle = builder.each(FORMULAS["atan2"], z.imag, z.real)
    return builder.each(ATOMS["log"], _size_squared(builder, z)) * 0.5 + angle * 1j


def _power(builder: Builder, z: Any, p: Any) -> Affine:
    if not varies(z):  # 0 to a positive power has no logarithm
        return _exp(builder, p * np.log(z + (z == 0) + 0j)) * (1.0 * (z != 0))
    if varies(p) or not (p.ndim == 0 and p in range(-_SHORT_POWER, _SHORT_POWER)):
        return _exp(builder, times(builder, _log(builder, z), p))
    factors = [z if p.real > 0 else _inverse(builder, z)] * int(abs(p))
    return functools.reduce(builder.product, factors, Affine.of(np.ones(z.shape)))


def _tanh(builder: Builder, z: Affine) -> Affine:
    """By the addition theorem, in which nothing overflows."""
    a, cos, sin = (
        builder.each(ATOMS[name], part)
        for name, part in [("tanh", z.real), ("cos", z.imag), ("sin", z.imag)]
    )
    above, below = builder.product(a, cos) + sin * 1j, cos + builder.product(a, sin) * 1j
    return _divide(builder, above, below)


RULES: dict[str, Callable[..., Affine]] = {
    "abs": lambda builder, z: builder.norm(stacked(z.real, z.imag)),
    "cos": functools.partial(_by_parts, "cos cosh sin sinh", -1),
    "cosh": functools.partial(_by_parts, "cosh cos sinh sin", 1),
    "div": _divide,
    "exp": _exp,
    "log": _log,
    "pow": _power,
    "sin": functools.partial(_by_parts, "sin cosh cos sinh", 1),
    "sinh": functools.partial(_by_parts, "sinh cos cosh sin", 1),
    "sqrt": lambda builder, z: _power(builder, z, np.array(0.5)),
    "tan": lambda builder, z: _tanh(builder, z * 1j) * -1j,
    "tanh": _tanh,
}
AS_FOR_REALS = "add", "complex", "conj", "imag", "is_finite", "mul", "neg", "real", "square", "sub"
