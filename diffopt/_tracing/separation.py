"""Part a function into what its data alone give, and the rest, which x has a part in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.layout import flatten
from diffopt._tracing.closure import Closure, with_references
from diffopt._tracing.core import JaxprEqn
from diffopt._tracing.jaxprs import Part, bind, needed, programs_in, run
from diffopt._tracing.reading.marks import marked

_COPIES = "broadcast_in_dim", "convert_element_type"


class Separated(NamedTuple):
    data: Callable[[list[Any]], Array]
    """From the function's numbers to one vector: all that varies and is handed to the rest."""
    rest: Callable[[list[Any], Array, Array], list[Array]]
    """From the numbers, x and that vector to the first results."""


def separated(function: Closure, results: int, varies: list[bool], x: Any) -> Separated:
    """`varies` tells which of the function's numbers do."""
    part = function.trace.part._replace(outvars=function.trace.part.outvars[:results])
    program = _flattened(part, [*function.numbers, x])
    jaxpr = program.jaxpr
    *numbers, unknowns = jaxpr.invars
    equations, handed = needed(jaxpr), _handed(jaxpr, varies)

    def data(given: list[Any]) -> Array:
        inputs = [*jaxpr.constvars, *numbers]
        values = run(Part(inputs, equations, handed), [*program.consts, *given])
        return flatten([(a.real, a.imag) if jnp.iscomplexobj(a) else a for a in values], x.dtype)

    def rest(given: list[Any], x: Array, flat: Array) -> list[Array]:
        # The equations that give the data are passed over, and so are those that only they need.
        copies, first = [], 0
        for name in handed:
            size, is_complex = name.aval.size, name.aval.dtype.kind == "c"
            own = flat[first : (first := first + size * (1 + is_complex))]
            own = lax.complex(own[:size], own[size:]) if is_complex else own
            copies.append(own.reshape(name.aval.shape).astype(name.aval.dtype))
        inputs = [*jaxpr.constvars, *numbers, unknowns, *handed]
        return run(Part(inputs, equations, jaxpr.outvars), [*program.consts, *given, x, *copies])

    return Separated(data, rest)


def _flattened(part: Part, inputs: list[Any]) -> Any:
    """With no calls, and one copy of a value: `where(x > t, x - t, 0)` needs the same t twice."""
    copies: dict[Any, Any] = {}

    def apply(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        if (name := equation.primitive.name) == "jit" and not marked(equation):
            return run(programs_in(equation)[0], inputs, apply)
        if name not in _COPIES:
            return bind(equation, inputs)
        if (key := (name, str(equation.params), id(inputs[0]))) not in copies:
            copies[key] = bind(equation, inputs), inputs  # kept, so that the id is not used again
        return copies[key][0]

    return jax.make_jaxpr(lambda *given: run(part, with_references(part, given), apply))(*inputs)


def _handed(jaxpr: Any, varies: list[bool]) -> list[Any]:
    """The values that depend on the data alone, and are read together with x or returned."""
    *numbers, unknowns = jaxpr.invars
    of_x, read = {id(unknowns)}, []
    of_data = {id(name) for name, flag in zip(numbers, varies, strict=True) if flag}
    for equation in needed(jaxpr):
        if not of_x.isdisjoint(map(id, equation.invars)):
            of_x.update(map(id, equation.outvars))
            read += equation.invars
        elif not of_data.isdisjoint(map(id, equation.invars)):
            results: list[Any] = equation.outvars
            of_data.update(
                id(one) for one in results if jnp.issubdtype(one.aval.dtype, jnp.inexact)
            )
    return [*{id(name): name for name in (*read, *jaxpr.outvars) if id(name) in of_data}.values()]
