"""Compile a small loop into a single CPU kernel.

XLA's CPU runtime schedules each operation of a loop by itself, and hands some to other threads.
For small problems that costs three times the arithmetic, and most of the time to compile.
XLA fuses only tiny loops of its own accord, but does it for any call that carries its mark. Its
single-kernel emitter knows fewer operations, so only loops of plain arithmetic are marked.
"""

import functools
import importlib
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from diffopt._tracing.core import JaxprEqn, jaxpr_as_fun
from diffopt._tracing.jaxprs import name_of
from diffopt._tracing.program import Code, Programs

# A misplaced mark can abort the process, so it is used only with the versions that it was tried on.
_HOME_OF_THE_MARK = {
    (0, 10): "scheduling_groups",
    (0, 11): "xla_metadata",
    (0, 12): "xla_metadata",
}

_PLAIN = frozenset(
    """
    abs acos add add_any and asin atan atan2 broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos cosh custom_jvp_call div dynamic_slice dynamic_update_slice empty
    eq exp expm1 floor ge gt integer_pow iota is_finite jit le log log1p log2 logistic lt max min
    mul ne neg not one_minus_square or pad platform_index pow rem reshape reshard rev round rsqrt
    scan select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh
    transpose unstack while xor
    """.split()  # noqa: SIM905
)
_REDUCTIONS = frozenset(
    ["argmax", "argmin", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"]
)
# Above these sizes XLA gains by threads and library calls, which a single kernel cannot use.
_MAX_ENTRIES = 2**17
_MAX_REDUCED = 2**12 - 1
_MAX_EQUATIONS = 20_000
"""The time to compile one kernel grows faster than its length: minutes, beyond this."""


_kernels: weakref.WeakKeyDictionary[Code, Any] = weakref.WeakKeyDictionary()


def run_on_one_cpu(programs: Programs, name: str, *inputs: Any, uses_inputs: bool = False) -> Any:
    """`programs(name, *inputs)` outside `jit`, as a single kernel if it is small and plain.

    `uses_inputs` promises that no input can be simplified away.
    """
    code, leaves = programs.code(name), jax.tree.leaves(inputs)
    if code not in _kernels:
        _kernels[code] = _kernel_of(code.jaxpr) if _fits(code) else None
    if (kernel := _kernels[code]) is not None:
        data, used = (programs.numbers, leaves) if uses_inputs else (programs.numbers + leaves, [])
        try:
            return code.results.around(kernel(data, used)[1])
        except Exception:  # only speed depends on the mark
            _kernels[code] = None
    return programs(name, *inputs)


def repeat_on_a_cpu(
    programs: Programs, name: str, goes_on: Callable[[Any], Any], state: Any, *inputs: Any
) -> Any:
    """`programs(name, state, *inputs)` inside `jit`, as a single kernel if it is small and plain.

    It must give a state for which `goes_on` is false, and leave such a state as it is. Then it can
    stand in a loop, which hides from XLA which arguments are constant and which results unused.
    """
    code = programs.code(name)
    is_unsharded = jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual
    if programs.captured or not is_unsharded or not _fits(code):
        return programs(name, state, *inputs)

    def turn(carry: Any) -> Any:
        data, results = _kernel_of(code.jaxpr)(jax.tree.leaves(carry), [])
        numbers, _, inputs = jax.tree.unflatten(jax.tree.structure(carry), data)
        return numbers, code.results.around(results), inputs

    first = programs.numbers, state, inputs
    return lax.while_loop(lambda carry: goes_on(carry[1]), turn, first)[1]


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` with the mark, where there is one. It must hold only plain arithmetic.

    XLA aborts the process if it finds an argument of such a kernel unused or constant.
    """
    if _mark() is None:
        return function
    return _mark()(function, xla_cpu_small_call="true", inlineable="false")


def can_mark() -> bool:
    return _mark() is not None


@functools.cache
def _mark() -> Any:
    try:
        home = _HOME_OF_THE_MARK[jax.__version_info__[:2]]
        return importlib.import_module(f"jax.experimental.{home}").xla_metadata_call
    except (KeyError, ImportError, AttributeError):
        return None


def _kernel_of(jaxpr: Any) -> Callable[..., Any]:
    """So that no argument is unused the data are handed back too, and empty arrays, which XLA
    turns into constants, are not handed in."""

    def kernel(data: list[Any], used: list[Any]) -> Any:
        def with_empties(filled: Any) -> Any:
            def restore(leaf: Any, given: Any) -> Any:
                return given if leaf.size else jnp.zeros(leaf.shape, leaf.dtype)

            inner_data, inner_used = jax.tree.map(restore, (data, used), filled)
            return inner_data, jaxpr_as_fun(jaxpr)(*inner_data, *inner_used)

        filled = jax.tree.map(lambda leaf: leaf if leaf.size else None, (data, used))
        return as_one_kernel(with_empties)(filled)

    return jax.jit(kernel)


def _fits(code: Code) -> bool:
    jaxpr = code.jaxpr
    if _mark() is None or jaxpr.effects or not all(map(_is_small_and_real, jaxpr.in_avals)):
        return False
    return len(code.equations) <= _MAX_EQUATIONS and all(map(_is_plain, code.equations))


def _is_small_and_real(value: Any) -> bool:
    """Not so a random key, a complex array, or a token, which has no dtype."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return kind in ("b", "i", "u", "f") and value.size <= _MAX_ENTRIES


def _is_plain(equation: JaxprEqn) -> bool:
    name = name_of(equation)
    inputs: list[Any] = [variable.aval for variable in equation.invars]
    outputs: list[Any] = [variable.aval for variable in equation.outvars]
    if not all(map(_is_small_and_real, inputs + outputs)):
        return False
    if name == "dot_general":
        # XLA turns the product of two vectors into a reduction.
        is_short = outputs[0].size > 1 or inputs[0].size <= _MAX_REDUCED
        has_vector = min(value.ndim for value in inputs) <= 1
        return is_short and has_vector and len({value.dtype for value in inputs}) == 1
    if name == "scatter":  # XLA turns that of a single window into a slice
        return inputs[1].ndim == 1
    if name in _REDUCTIONS:
        return inputs[0].size <= _MAX_REDUCED
    return name in _PLAIN
