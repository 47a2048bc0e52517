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

from diffopt._base.control import is_real, is_staging, is_traced
from diffopt._interior.sensitivity import Irregularity
from diffopt._problem.result import Multipliers, Result
from diffopt._problem.task import Task, is_part_of_a_problem
from diffopt._solve import relay
from diffopt._solve.called_back import solve_on_host
from diffopt._solve.choice import against_reading
from diffopt._solve.derivative import REASONS, changes_of, irregularity_of, nan_if_refused, separate
from diffopt._solve.fitting import solve_fit
from diffopt._solve.plan import Plan
from diffopt._solve.tiny import is_tiny, solve_tiny
from diffopt._solve.traced import solve_traced
from diffopt._tracing.reading.matrices import MATRIX_KINKS
from diffopt.solvers._gauss_newton import GaussNewton
from diffopt.solvers._interior_point import InteriorPoint


def solve_differentiably(task: Task, x0: Any, plan: Plan) -> Result:
    if not is_traced((task, x0)):
        return _solve(task, x0, plan)
    return _with_derivative(task, _solve(*lax.stop_gradient((task, x0)), plan))


def _solve(task: Task, x0: Any, plan: Plan) -> Result:
    if not (is_traced((task, x0)) or is_staging()):
        return (solve_fit if isinstance(plan.solver, GaussNewton) else relay.solve)(task, x0, plan)
    if plan.deadline is not None or plan.resume is not None:
        raise ValueError("time_limit and resume cannot be used under jit or vmap; use max_steps")
    if plan.each_step is not None:
        raise ValueError("callback and log cannot be used under jit or vmap; use history=True")
    if isinstance(plan.solver, InteriorPoint):
        return solve_on_host(task, x0, plan)
    if plan.may_choose and not against_reading(task, x0, MATRIX_KINKS):
        is_quick = is_staging() and is_tiny(task, plan)
        return (solve_tiny if is_quick else solve_on_host)(task, x0, plan)
    return solve_traced(task, x0, plan)


@jax.custom_jvp
def _with_derivative(task: Task, result: Result) -> Result:
    return result


@functools.partial(_with_derivative.defjvp, symbolic_zeros=True)
def _derivative(primals: Any, tangents: Any) -> tuple[Result, Result]:
    task, result = primals
    if is_traced(task):  # for a higher derivative
        result = _with_derivative(task, result)
    varies = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[0])
    changes, x = jax.tree.map(_as_array, task, tangents[0]), task.layout.ravel(result.x)
    # To an outer solve, a one-sided derivative is a subgradient.
    solution, given_by = separate(task, varies, x, takes_one_side=is_part_of_a_problem())
    given, change = jax.jvp(given_by, (task,), (changes,))
    if not is_traced((solution, given)):
        _refuse_or_warn(result, lambda: irregularity_of(solution, given))
    found = changes_of(solution, given, change)
    failure = nan_if_refused(solution, given, result.success)
    dx, dfun, multipliers = (failure * part for part in found)
    zero = jax.tree.map(_zero_tangent, result)
    tangent = dataclasses.replace(zero, x=task.layout.unravel(dx), fun=task.sign * dfun)
    if task.has_aux:
        objectives = task.functions.objective, changes.functions.objective
        aux = jax.jvp(
            lambda objective, x: objective(x)[1], (objectives[0], x), (objectives[1], dx)
        )[1]
        tangent = dataclasses.replace(tangent, aux=aux)
    count = task.constraint_counts[0]
    bundle = zero._bundle.with_change(Multipliers(multipliers[:count], multipliers[count:]))
    return result, dataclasses.replace(tangent, _bundle=bundle)


def _as_array(primal: Any, tangent: Any) -> Any:
    return _zero_tangent(jnp.asarray(primal)) if isinstance(tangent, SymbolicZero) else tangent


def _refuse_or_warn(result: Result, examine: Callable[[], Irregularity]) -> None:
    """Compiled code cannot raise, so there the derivative is NaN instead."""
    if not result.success:
        raise ValueError(f"Cannot differentiate a solve that failed ({result.message})")
    if (irregularity := examine()) is Irregularity.NOT_UNIQUE:
        warnings.warn(f"In this solve {REASONS[irregularity]}.", RuntimeWarning, stacklevel=2)
    elif irregularity is not Irregularity.NONE:
        raise ValueError(f"Cannot differentiate this solve: {REASONS[irregularity]}.")


def _zero_tangent(array: Array) -> Any:
    if is_real(array):
        return jnp.zeros_like(array)
    return np.zeros(array.shape, jax.dtypes.float0)
