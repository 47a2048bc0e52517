"""A fit's residuals at some of its points only, and how fast the waves in its model turn."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._tracing.closure import Closure, with_references
from diffopt._tracing.core import JaxprEqn
from diffopt._tracing.jaxprs import CALLS, bind, name_of, programs_in, run
from diffopt._tracing.reading.numeric import ELEMENTWISE

_SHAPES = {"broadcast_in_dim": "shape", "reshape": "new_sizes"}
_MOST_BLUR = 1e-3
"""In radians. A phase that rounding blurs by more is no better than an alias."""
_BY_ROWS = {
    *ELEMENTWISE,
    *_SHAPES,
    "convert_element_type",
    "polynomial",
    "select_n",
    "squeeze",
    "transpose",
}


class MixesRowsError(Exception):
    """A residual depends on other points than its own, as through a convolution."""


def sampled(residuals: Closure, x: Array, rows: Array | None) -> tuple[Array, Array]:
    """The residuals in these rows, at the cost of these alone. Also whether a sine in them turns
    by more than pi from point to point, so that the data cannot tell it from a slower one."""
    count, is_aliased = residuals.shapes().size, [jnp.asarray(False)]
    of_x: dict[int, Any] = {id(x): x}

    def apply(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        if of_x.keys().isdisjoint(map(id, inputs)):
            return bind(equation, inputs)
        if (name := name_of(equation)) in CALLS:
            return run(programs_in(equation)[0], inputs, apply)
        places = getattr(equation.invars[0].aval, "shape", ()) or (1,)
        if rows is not None:
            equation, inputs = _in_rows(equation, inputs, rows, count)
        if name in ("sin", "cos") and max(places) > 1:
            turn = jnp.max(jnp.ptp(inputs[0].real, axis=int(np.argmax(places))))
            blur = jnp.finfo(turn.dtype).eps * jnp.max(jnp.abs(inputs[0]))
            is_aliased.append((turn > np.pi * (max(places) - 1)) | (blur > _MOST_BLUR))
        outputs = bind(equation, inputs)
        of_x.update({id(output): output for output in outputs})
        return outputs

    part = residuals.trace.part
    (values,) = run(part, with_references(part, [*residuals.numbers, x]), apply)
    return values, jnp.any(jnp.stack(is_aliased))


def _in_rows(
    equation: JaxprEqn, inputs: list[Any], rows: Array, count: int
) -> tuple[JaxprEqn, list[Any]]:
    name, params = name_of(equation), dict(equation.params)
    before, after = (
        [getattr(one.aval, "shape", ()).count(count) for one in names]
        for names in (equation.invars, equation.outvars)
    )
    if not any(before + after):
        return equation, inputs
    # A sum or a product over another axis, as over several peaks, keeps the rows apart too.
    keeps_rows = name in _BY_ROWS or name in ("dot_general", "reduce_sum")
    if not keeps_rows or after != [1] or max(before) > 1:
        raise MixesRowsError
    if name in _SHAPES:
        params[_SHAPES[name]] = tuple(len(rows) if n == count else n for n in params[_SHAPES[name]])
    inputs = [
        jnp.take(a, rows, jnp.shape(a).index(count)) if count in jnp.shape(a) else a for a in inputs
    ]
    return equation.replace(params=params), inputs
