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
from diffopt._base.tolerances import COARSE, HALF
from diffopt._problem.bundle import Bundle
from diffopt._problem.result import Result
from diffopt._problem.status import Status
from diffopt._problem.task import Task
from diffopt._solve.called_back import found_on_host
from diffopt._solve.plan import Plan
from diffopt._solve.traced import solve_traced
from diffopt._tracing.jaxprs import largest_array

_UNKNOWNS, _ENTRIES = 4, 1000
_PROBES = 12
_STEEP = 1000
"""A gain in the value's share, for each share that x changes by."""


def is_tiny(task: Task, plan: Plan) -> bool:
    is_small = largest_array(task.functions.objective.trace.part) <= _ENTRIES
    return is_small and task.layout.size <= _UNKNOWNS and not (task.constrained or plan.history)


def solve_tiny(task: Task, x0: Any, plan: Plan) -> Result:
    result = solve_traced(task, x0, plan)
    has_failed = ~result.success & (result._code != Status.STEP_LIMIT.value)
    is_in_doubt = has_failed | (result.success & _is_ill_posed(task, x0, result))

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


def _is_ill_posed(task: Task, x0: Any, result: Result) -> Array:
    """Whether the value is very steep beside the stop, as at a pole or a jump, where terms cancel
    or one hides another; or whether the gradients around it are nearly dependent."""
    x, start, problem = *map(task.layout.ravel, (result.x, x0)), task.problem()
    share = epsilon(x) ** HALF
    sizes = jnp.maximum(abs(x), jnp.minimum(positive_or(abs(start), 1), 1))
    ways = sizes[None] * irregular(jnp.zeros(_PROBES * x.size, x.dtype)).reshape(-1, x.size)
    reaches = jnp.geomspace(epsilon(x) ** COARSE, 1, _PROBES, dtype=x.dtype)[:, None]
    places = jnp.vstack(
        [x, start, x + share * ways[0], x - share * ways[0], x[None] + reaches * ways]
    )
    points = jax.vmap(lambda x: problem.evaluate(problem.project(x)))(places)

    fun, fall = points.fun[0], points.fun[1] - points.fun[0]
    height = jnp.maximum(abs(fun), jnp.minimum(positive_or(fall, 1), 1))  # 0 has no size of its own
    is_gentle = (abs(points.fun[2:4] - fun) <= _STEEP * share * height).all()

    slopes = jnp.nan_to_num(points.grad[4:] * sizes[None], posinf=0, neginf=0)
    for axis in 1, 0:
        slopes /= positive_or(abs(slopes).max(axis, keepdims=True), 1)
    return ~is_gentle | (jnp.linalg.svdvals(slopes)[-1] < share)
