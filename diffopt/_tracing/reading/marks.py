"""Functions that the reader takes as a whole, whatever guards they are written with."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from diffopt._tracing.jaxprs import CALLS, name_of, origin_of, programs_in

BITS, WHOLE = "bitcast_convert_type", "whole"
_Function = Callable[..., Array]
_OF_JAX = "betaln hypot interp log_ndtr logaddexp ndtr rel_entr xlog1py xlogy".split()  # noqa: SIM905
_OPERATIONS = {"diffopt_norm": "norm", "diffopt_power": "pow", "diffopt_root": "sqrt"} | {
    name: name for name in _OF_JAX
}


def known(equation: Any) -> str | None:
    """The operation that a call of one of these, or of a like one of JAX's, stands for."""
    name, owner = _origin(equation)
    return None if owner == "user" else _OPERATIONS.get(name.lstrip("_"))


def marked(equation: Any) -> str | None:
    """As `known`. Any other call of JAX's that works on the bits of a float is `WHOLE`: its
    derivative is not that of its steps."""
    if name := known(equation):
        return name
    return WHOLE if _origin(equation)[1] == "jax" and _has_bits(programs_in(equation)[0]) else None


def _origin(equation: Any) -> tuple[str, str]:
    """Only a call on real numbers with one result is looked up."""
    if name_of(equation) not in CALLS or len(equation.outvars) != 1:
        return "", "user"
    is_real = all(
        getattr(getattr(v.aval, "dtype", None), "kind", "V") in "fi" for v in equation.invars
    )
    return origin_of(programs_in(equation)[0]) if is_real else ("", "user")


def _has_bits(program: Any) -> bool:
    """Outside the functions that are known."""
    return any(
        name_of(one) == BITS or (not known(one) and any(map(_has_bits, programs_in(one))))
        for one in getattr(program, "jaxpr", program).eqns
    )


def as_root(function: _Function) -> _Function:
    return _named(function, "diffopt_root")


def as_power(function: _Function) -> _Function:
    return _named(function, "diffopt_power")


def as_norm(function: _Function) -> _Function:
    """Mark `function(x, axes)` as a Euclidean norm that keeps its dimensions."""
    return _named(function, "diffopt_norm", static_argnums=1)


def _named(function: _Function, name: str, **options: Any) -> _Function:
    def marked(*arguments: Any) -> Array:
        return function(*arguments)

    marked.__name__ = marked.__qualname__ = name
    return jax.jit(marked, **options)
