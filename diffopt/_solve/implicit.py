"""The solve as a function that JAX can differentiate."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from diffopt._base.control import is_real, is_traced
from diffopt._base.layout import flatten
from diffopt._optimality.active_set import Irregularity, examine, solution
from diffopt._optimality.sparse_active_set import sparse_solution
from diffopt._problem.result import FLOAT64_ADVICE, Result
from diffopt._problem.task import Task, is_part_of_a_problem
from diffopt._solve.driver import Plan
from diffopt._solve.relay import solve
from diffopt._solve.sparse_derivative import examine_sparse, is_large_and_sparse

_REASONS = {
    Irregularity.NOT_UNIQUE: "the minimiser is not unique, so the derivatives of x and aux are NaN",
    Irregularity.ON_THE_EDGE: (
        "a kink or constraint is just about to become active or inactive, so there are only "
        "one-sided derivatives"
    ),
    Irregularity.DEPENDENT: (
        "the active kinks and constraints are not independent, as with repeated data or a "
        "constraint that is given twice"
    ),
    Irregularity.HIDDEN_KINK: (
        "x is not stationary on the pieces that can be seen. It probably lies on a kink of where, "
        "sort, a norm, or a loop's body; write that kink with abs, maximum, minimum, max or min"
    ),
}


def solve_differentiably(task: Task, x0: Any, plan: Plan) -> Result:
    if not is_traced((task, x0)):
        return solve(task, x0, plan)
    return _with_derivative(task, solve(*lax.stop_gradient((task, x0)), plan))


@jax.custom_jvp
def _with_derivative(task: Task, result: Result) -> Result:
    return result


@functools.partial(_with_derivative.defjvp, symbolic_zeros=True)
def _derivative(primals: Any, tangents: Any) -> tuple[Result, Result]:
    task, result = primals
    if is_traced(task):  # for a higher derivative
        result = _with_derivative(task, result)
    varies = tuple(not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[0]))
    changes = jax.tree.map(_as_array, task, tangents[0])
    solution_of, irregularity = _examined(task, task.layout.ravel(result.x), varies)
    if is_part_of_a_problem():  # to an outer solve, a one-sided derivative is a subgradient
        irregularity = jnp.where(irregularity == Irregularity.ON_THE_EDGE.value, 0, irregularity)
    if not is_traced((result, irregularity)):
        _refuse_or_warn(result, Irregularity(int(irregularity)))
    _, change = jax.jvp(solution_of, (task,), (changes,))
    x_is_sound = result.success & (irregularity == Irregularity.NONE.value)
    fun_is_sound = x_is_sound | (result.success & (irregularity == Irregularity.NOT_UNIQUE.value))
    inputs = [leaf for leaf in jax.tree.leaves(changes) if is_real(leaf)]
    any_change = jnp.sum(flatten(inputs, task.layout.dtype))
    return result, dataclasses.replace(
        jax.tree.map(_zero_tangent, result),
        x=_nan_unless(x_is_sound, change.x, any_change),
        fun=_nan_unless(fun_is_sound, change.fun, any_change),
        aux=_nan_unless(x_is_sound, change.aux, any_change),
    )


def _examined(task: Task, x: Array, varies: tuple[bool, ...]) -> tuple[Callable[..., Any], Array]:
    """The solution as a function of the task, and what stands against its derivative."""
    if is_large_and_sparse(task, x):
        rows, irregularity = examine_sparse(task, x, varies)
        is_unique = irregularity != Irregularity.NOT_UNIQUE.value
        return lambda task: sparse_solution(task, rows, is_unique), irregularity
    system, irregularity = examine(task, x)
    return lambda task: solution(task, system), irregularity


def _as_array(primal: Any, tangent: Any) -> Any:
    return _zero_tangent(jnp.asarray(primal)) if isinstance(tangent, SymbolicZero) else tangent


def _refuse_or_warn(result: Result, irregularity: Irregularity) -> None:
    """Compiled code cannot raise, so there the derivative is NaN instead."""
    if not result.success:
        raise ValueError(f"Cannot differentiate a solve that failed ({result.message})")
    if irregularity is Irregularity.NOT_UNIQUE:
        warnings.warn(f"In this solve {_REASONS[irregularity]}.", RuntimeWarning, stacklevel=2)
    elif irregularity is not Irregularity.NONE:
        rounding = " In float32 rounding may be the cause. " + FLOAT64_ADVICE
        hint = rounding if result.fun.dtype == np.float32 else ""
        raise ValueError(f"Cannot differentiate this solve: {_REASONS[irregularity]}.{hint}")


def _zero_tangent(array: Array) -> Any:
    if is_real(array):
        return jnp.zeros_like(array)
    return np.zeros(array.shape, jax.dtypes.float0)


def _nan_unless(is_sound: Array, tangents: Any, any_change: Array) -> Any:
    """The NaN multiplies every input, as reverse mode would drop one that met an inactive piece."""

    def spoil(tangent: Any) -> Any:
        if tangent.dtype == jax.dtypes.float0:
            return tangent
        zero_or_nan = jnp.where(is_sound, 0, jnp.nan).astype(tangent.dtype)
        return tangent + zero_or_nan * any_change.astype(tangent.dtype)

    return jax.tree.map(spoil, tangents)
