"""The default for a tiny problem inside compiled code.

Compiled, such a solve takes some 0.1 ms, and a call to the host a hundred times that. So the host
is called only where the stop of a gradient method proves nothing.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from diffopt._base.control import when
from diffopt._base.linalg import epsilon, irregular, positive_or
from diffopt._base.tolerances import HALF
from diffopt._problem.bundle import Bundle
from diffopt._problem.result import Result
from diffopt._problem.status import Status
from diffopt._problem.task import Task
from diffopt._solve.called_back import found_on_host
from diffopt._solve.plan import Plan
from diffopt._solve.traced import solve_traced
from diffopt._tracing.jaxprs import largest_array

_UNKNOWNS, _ENTRIES = 4, 1000
_STEEP = 1000
"""A gain in the value's share, for each share that x changes by."""


def is_tiny(task: Task, plan: Plan) -> bool:
    is_small = largest_array(task.functions.objective.trace.part) <= _ENTRIES
    return is_small and task.layout.size <= _UNKNOWNS and not (task.constrained or plan.history)


def solve_tiny(task: Task, x0: Any, plan: Plan) -> Result:
    result = solve_traced(task, x0, plan)
    has_failed = ~result.success & (result._code != Status.STEP_LIMIT.value)
    is_in_doubt = has_failed | (result.success & _is_steep_beside(task, x0, result))

    def solved_again(old: Result) -> Result:
        found, problem = found_on_host(task, x0, plan, is_in_doubt)[0], task.problem()
        point = problem.evaluate(found.x)
        assert isinstance(old._bundle, Bundle)
        bundle = dataclasses.replace(Bundle.at(problem, point), samples=old._bundle.samples)
        new = found.result(task, point.aux if task.has_aux else None, None, old.solver)
        return dataclasses.replace(
            new, nit=old.nit + new.nit, nfev=old.nfev + new.nfev, _bundle=bundle
        )

    return when(is_in_doubt, solved_again, result)


def _is_steep_beside(task: Task, x0: Any, result: Result) -> Array:
    """It is so at a pole or a jump, where terms cancel, and where a steep term may hide another."""
    x, start, project = *map(task.layout.ravel, (result.x, x0)), task.problem().project
    share, sizes = epsilon(x) ** HALF, jnp.minimum(positive_or(abs(start), 1), 1)
    step = share * jnp.maximum(abs(x), sizes) * irregular(x)
    points = jax.vmap(project)(jnp.stack([x, start, x + step, x - step]))
    values = jax.vmap(lambda x: task.functions.objective(x)[0])(points)
    fun, fall, rise = values[0], values[1] - values[0], jnp.max(abs(values[2:] - values[0]))
    # A minimum of 0 has no size of its own.
    return ~(rise <= _STEEP * share * jnp.maximum(abs(fun), jnp.minimum(positive_or(fall, 1), 1)))
