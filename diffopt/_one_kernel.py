"""Compile a small loop into a single CPU kernel.

XLA's CPU runtime schedules each operation of a loop by itself, and hands some to other threads.
For small problems that costs three times the arithmetic. XLA fuses only tiny loops of its own
accord, but does it for any call that carries its mark. Its single-kernel emitter knows fewer
operations, so only loops of plain arithmetic are marked.
"""

from collections.abc import Callable
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn

from diffopt._jaxprs import equations

_PLAIN = frozenset(
    """
    abs acos add add_any and asin atan atan2 broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos cosh custom_jvp_call div dynamic_slice dynamic_update_slice eq exp
    expm1 floor ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    or pad pow rem reshape rev round rsqrt scan select_n sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh transpose unstack while xor
    """.split()  # noqa: SIM905
)
_REDUCTIONS = frozenset(
    ["argmax", "argmin", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"]
)
# Above these sizes XLA gains by threads and library calls, which a single kernel cannot use.
_MAX_ENTRIES = 2**17
_MAX_REDUCED = 2**12 - 1


def fits_one_kernel(jaxpr: Jaxpr) -> bool:
    return not jaxpr.effects and all(map(_is_plain, equations(jaxpr)))


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    from jax.experimental.scheduling_groups import xla_metadata_call

    return xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false")


def _is_plain(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    inputs: list[Any] = [variable.aval for variable in equation.invars]
    outputs: list[Any] = [variable.aval for variable in equation.outvars]
    if name == "dynamic_update_slice" or name in ("while", "jit"):
        return True  # history buffers are large, but only one row is touched
    if any(value.size > _MAX_ENTRIES or value.dtype.kind == "c" for value in inputs + outputs):
        return False
    if name == "dot_general":
        return any(value.ndim <= 1 for value in inputs)
    if name in _REDUCTIONS:
        return inputs[0].size <= _MAX_REDUCED
    return name in _PLAIN
