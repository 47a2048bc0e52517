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


class Separated(NamedTuple):
    data: Callable[[list[Any]], Array]
    """From the function's numbers to one vector: all that varies and is handed to the rest."""
    rest: Callable[[list[Any], Array, Array], list[Array]]
    """From the numbers, x and that vector to the first results."""


def separated(function: Closure, results: int, varies: list[bool], x: Any) -> Separated:
    """`varies` tells which of the function's numbers do."""
    part = function.trace.part._replace(outvars=function.trace.part.outvars[:results])

    def inlined(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        is_call = equation.primitive.name == "jit"
        return run(programs_in(equation)[0], inputs, inlined) if is_call else bind(equation, inputs)

    program = jax.make_jaxpr(lambda *given: run(part, with_references(part, given), inlined))(
        *function.numbers, x
    )
    jaxpr = program.jaxpr
    *numbers, unknowns = jaxpr.invars
    of_x, of_data = (
        {id(unknowns)},
        {id(name): name for name, flag in zip(numbers, varies, strict=True) if flag},
    )
    later = []
    for equation in needed(jaxpr):
        if not of_x.isdisjoint(map(id, equation.invars)):
            of_x.update(map(id, equation.outvars))
        elif not of_data.keys().isdisjoint(map(id, equation.invars)):
            of_data |= {
                id(name): name
                for name in equation.outvars
                if jnp.issubdtype(name.aval.dtype, jnp.inexact)
            }
        later.append(equation)
    read = [
        name
        for equation in later
        if id(equation.outvars[0] if equation.outvars else None) in of_x
        for name in equation.invars
    ]
    handed = [*{id(name): name for name in (*read, *jaxpr.outvars) if id(name) in of_data}.values()]

    def data(given: list[Any]) -> Array:
        values = run(Part([*jaxpr.constvars, *numbers], later, handed), [*program.consts, *given])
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
        return run(Part(inputs, later, jaxpr.outvars), [*program.consts, *given, x, *copies])

    return Separated(data, rest)
