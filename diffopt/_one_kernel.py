"""Compile a small loop into a single CPU kernel.

XLA's CPU runtime schedules each operation of a loop by itself, and hands some to other threads.
For small problems that costs three times the arithmetic, and most of the time to compile.
XLA fuses only tiny loops of its own accord, but does it for any call that carries its mark. Its
single-kernel emitter knows fewer operations, so only loops of plain arithmetic are marked.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from diffopt._control import is_traced
from diffopt._jaxprs import equations

# The mark is experimental and only speed depends on it, so it is used where it has been tested.
_mark: Any = None
if jax.__version_info__[:2] == (0, 10):
    with contextlib.suppress(ImportError):
        _mark = importlib.import_module("jax.experimental.scheduling_groups").xla_metadata_call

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


def in_one_kernel_if_small(function: Callable[..., Any]) -> Callable[..., Any]:
    """A compiled `function(data, *used, **static)`, for one CPU and arguments that are not traced.

    The function must use every array of `used`, and may leave any of `data` unused.
    """
    refused: set[Any] = set()

    @functools.partial(jax.jit, static_argnums=0)
    def marked(static: Any, data: Any, *used: Any) -> tuple[Any, Any]:
        plain = functools.partial(function, **dict(static))
        program = jax.make_jaxpr(plain)(data, *used)
        is_small = all(leaf.size <= _MAX_ENTRIES for leaf in jax.tree.leaves(data))
        is_closed = not program.effects and not is_traced(program.consts)
        if not (_mark and is_small and is_closed and all(map(_is_plain, equations(program.jaxpr)))):
            return None, plain(data, *used)
        # So that no argument is unused the data are handed back too, and empty arrays, which XLA
        # turns into constants, are not handed in.
        return _call_marked(lambda data, *used: (data, plain(data, *used)), data, *used)

    def run(data: Any, *used: Any, **static: Any) -> Any:
        kind = (jax.tree.structure(data), *static.values())
        if kind not in refused:
            try:
                return marked(tuple(static.items()), data, *used)[1]
            except jax.errors.JaxRuntimeError as error:
                if "UNIMPLEMENTED" not in str(error):
                    raise
                refused.add(kind)
        return function(data, *used, **static)

    return run


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` with the mark, where there is one. It must hold only plain arithmetic.

    XLA aborts the process if it finds an argument of such a kernel unused or constant.
    """
    if _mark is None:
        return function
    return _mark(function, xla_cpu_small_call="true", inlineable="false")


def _call_marked(function: Callable[..., Any], *arguments: Any) -> Any:
    def with_empties(filled: Any) -> Any:
        def restore(leaf: Any, given: Any) -> Any:
            return given if leaf.size else jnp.zeros(leaf.shape, leaf.dtype)

        return function(*jax.tree.map(restore, arguments, filled))

    filled = jax.tree.map(lambda leaf: leaf if leaf.size else None, arguments)
    return as_one_kernel(with_empties)(filled)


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
