"""How each unknown enters a program, told from its operations alone."""

from typing import Any, NamedTuple

import numpy as np

from diffopt._base.control import is_key, is_traced
from diffopt._tracing import moves
from diffopt._tracing.closure import Closure
from diffopt._tracing.core import JaxprEqn
from diffopt._tracing.jaxprs import (
    CALLS,
    Part,
    interpret,
    may_saturate,
    name_of,
    programs_in,
    scan_counts,
)
from diffopt._tracing.reading import numeric
from diffopt._tracing.reading.survey import BILINEAR, LINEAR

_BENT = moves.INDICES | {"div": slice(1, 2), "polynomial": slice(1)}
"""The operands in which these operations are not linear."""


class Roles(NamedTuple):
    """A flag for each entry of x."""

    is_linear: np.ndarray
    """The program is affine in all of these together."""
    may_fade: np.ndarray
    """It goes into an operation whose slope dies away."""


class _Varying(NamedTuple):
    """A value that depends on these entries of x."""

    entries: np.ndarray
    is_a_copy: bool = False
    """Whether each entry of the value is that of x."""


def roles_in(function: Closure, size: int) -> Roles:
    """An entry is followed while it is only moved about. After that its array counts as a whole."""
    meets, may_fade = np.zeros((size, size), bool), np.zeros(size, bool)

    def apply(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        name = name_of(equation)
        if name in CALLS:
            return interpret(programs_in(equation)[0], inputs, apply, _if_index)
        varying = [value for value in inputs if isinstance(value, _Varying)]
        if name == "scan" and varying:
            return through_a_loop(equation, inputs)
        is_known = numeric.has_rule(equation) and all(value is not None for value in inputs)
        if not varying:
            unknown = [None] * len(equation.outvars)
            return [*map(_if_index, numeric.computed(equation, inputs))] if is_known else unknown
        is_one_copy = len(varying) == 1 and varying[0] is inputs[0] and varying[0].is_a_copy
        if is_known and is_one_copy and name in moves.MOVES:
            moved = numeric.computed(equation, [varying[0].entries, *inputs[1:]])
            return [_Varying(np.nan_to_num(places).astype(int) % size, True) for places in moved]
        parts = [*map(_entries_of, inputs)]
        every = np.unique(np.concatenate(parts))
        if name in BILINEAR:
            meets[np.ix_(*parts)] = True
        else:
            for entries in parts[_BENT.get(name, slice(0 if name in LINEAR else None))]:
                meets[np.ix_(entries, every)] = True
                may_fade[entries] |= may_saturate(Part([], [equation], []))
        return [_Varying(every)] * len(equation.outvars)

    def through_a_loop(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        """By turn k a carried value has met all that can reach it through k others."""
        whole, carried = scan_counts(equation)
        inputs[whole - carried :] = map(_Varying, map(_entries_of, inputs[whole - carried :]))
        for _ in range(carried + 1):
            outputs = interpret(programs_in(equation)[0], inputs, apply, _if_index)
            for place, output in enumerate(outputs[:carried], whole - carried):
                inputs[place] = _Varying(np.union1d(*map(_entries_of, (inputs[place], output))))
        results = *inputs[whole - carried : whole], *outputs[carried:]
        return [_Varying(_entries_of(result)) for result in results]

    given = [*map(_if_index, function.numbers), _Varying(np.arange(size), True)]
    interpret(function.trace.part, given, apply, _if_index)
    meets |= meets.T
    is_linear = np.zeros(size, bool)
    for entry in np.argsort(meets.sum(axis=1), kind="stable"):
        is_linear[entry] = not (meets[entry, entry] or meets[entry, is_linear].any())
    return Roles(is_linear, may_fade)


def _entries_of(value: Any) -> np.ndarray:
    return np.unique(value.entries) if isinstance(value, _Varying) else np.empty(0, int)


def _kind_of(value: Any) -> str:
    return np.dtype(getattr(value, "dtype", type(value))).kind


def _if_index(value: Any, _: Any = None) -> np.ndarray | None:
    """Whole numbers and flags may say which entries of x are taken. Other data do not matter."""
    is_index = not (is_traced(value) or is_key(value)) and _kind_of(value) in "biu"
    return np.asarray(value) if is_index else None
