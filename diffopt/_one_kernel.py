"""Compile a small loop into a single CPU kernel.

XLA's CPU runtime schedules each operation of a loop by itself, and hands some to other threads.
For small problems that costs three times the arithmetic. XLA fuses only tiny loops of its own
accord, but does it for any call that carries its mark. Its single-kernel emitter knows fewer
operations, so only loops of plain arithmetic are marked.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from diffopt._jaxprs import equations

_mark: Any
try:
    from jax.experimental.scheduling_groups import xla_metadata_call as _mark
except ImportError:  # it is experimental, and only speed depends on it
    _mark = None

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


def in_one_kernel_if_small(loop: Callable[..., Any]) -> Callable[..., Any]:
    """A compiled `loop(*arrays, solver=...)`, for calls outside any trace and on one CPU."""
    refused: set[Any] = set()

    @functools.partial(jax.jit, static_argnames="solver")
    def marked(*arrays: Any, solver: Any) -> Any:
        plain = functools.partial(loop, solver=solver)
        jaxpr = jax.make_jaxpr(plain)(*arrays).jaxpr
        if _mark is None or jaxpr.effects or not all(map(_is_plain, equations(jaxpr))):
            return plain(*arrays)
        return _mark(plain, xla_cpu_small_call="true", inlineable="false")(*arrays)

    def run(*arrays: Any, solver: Any) -> Any:
        kind = (jax.tree.structure(arrays), solver)
        if kind not in refused:
            try:
                return marked(*arrays, solver=solver)
            except jax.errors.JaxRuntimeError as error:
                if "UNIMPLEMENTED" not in str(error):
                    raise
                refused.add(kind)
        return loop(*arrays, solver=solver)

    return run


def _is_plain(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    inputs: list[Any] = [variable.aval for variable in equation.invars]
    outputs: list[Any] = [variable.aval for variable in equation.outvars]
    if name in ("dynamic_update_slice", "while", "jit"):
        return True  # history buffers are large, but only one row is touched
    if any(value.size > _MAX_ENTRIES or value.dtype.kind == "c" for value in inputs + outputs):
        return False
    if name == "dot_general":
        return min(value.ndim for value in inputs) <= 1 and len({v.dtype for v in inputs}) == 1
    if name in _REDUCTIONS:
        return inputs[0].size <= _MAX_REDUCED
    return name in _PLAIN
