"""A column less a row is a whole table, which is seldom what a residual is meant to be."""

import enum
from typing import Any

from diffopt._tracing.closure import Closure
from diffopt._tracing.core import JaxprEqn
from diffopt._tracing.jaxprs import CALLS, interpret, name_of, programs_in


class _Kind(enum.IntEnum):
    DATA = 0
    MODEL = 1
    SPREAD = 2


def refuse_a_spread_column(residuals: Closure) -> None:
    """Model and data of one length have met as a row and a column, and nothing has the size of the
    table that this gave but the residual itself."""
    met = []

    def apply(equation: JaxprEqn, inputs: list[_Kind]) -> list[_Kind]:
        name, operands, result = name_of(equation), equation.invars, equation.outvars[:1]
        if name in CALLS:
            return interpret(programs_in(equation)[0], inputs, apply, lambda *_: _Kind.DATA)
        shapes, size = [getattr(one.aval, "shape", ()) for one in operands], _size(*result)
        kind = max(inputs, default=_Kind.DATA)
        if kind is _Kind.SPREAD:
            whole = {own for own, one in zip(inputs, operands, strict=True) if _size(one) >= size}
            is_kept = whole == {_Kind.SPREAD} and max(map(_size, operands)) == size
            kind = kind if is_kept else _Kind.MODEL
        elif name in ("add", "sub", "mul", "div") and inputs[0] != inputs[1]:
            length = _size(operands[0])
            if length > 1 and set(shapes) == {(length, 1), (1, length)}:
                kind = _Kind.SPREAD
                met.append(length)
        return [kind] * len(equation.outvars)

    given = [_Kind.DATA] * len(residuals.numbers) + [_Kind.MODEL]
    if _Kind.SPREAD in interpret(residuals.trace.part, given, apply, lambda *_: _Kind.DATA):
        n = met[-1]
        raise ValueError(
            f"The residual joins arrays of shapes ({n},) and ({n}, 1), which broadcast to a table "
            f"of {n} x {n}. Flatten the column with .ravel(); if the table is meant, give the data "
            "its shape with jnp.broadcast_to"
        )


def _size(name: Any = None) -> int:
    return getattr(getattr(name, "aval", None), "size", 0)
