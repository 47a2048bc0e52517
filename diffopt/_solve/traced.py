"""A solve inside `jit` or `vmap`, where Python cannot step in."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from diffopt._problem.result import Result
from diffopt._problem.status import Status
from diffopt._problem.task import Task
from diffopt._solve.history import Room, in_users_terms
from diffopt._solve.loop import Run, completed, goes_on, outcome_of, stages_of
from diffopt._solve.plan import Plan
from diffopt._solve.progress import ProgressBar
from diffopt._tracing.batching import by_platform_under_vmap
from diffopt._tracing.one_kernel import repeat_on_a_cpu
from diffopt._tracing.program import Programs, compiled

_STEPS_BETWEEN_REPORTS = 100
_Advance = Callable[[Programs, Run, Array], Run]


def solve_traced(task: Task, x0: Any, plan: Plan) -> Result:
    room = Room.of(task.layout, plan.max_steps, None) if plan.history else None
    stages = stages_of(task, x0, plan.solver, room, for_batches=True)
    if plan.progress:
        result = _with_progress(stages, x0, plan.max_steps, task.sign)
    else:
        result = _batchable(_whole_solve, stages, x0, plan.max_steps)
    history = result.history and in_users_terms(task, result.history)
    return dataclasses.replace(result, history=history)


@compiled
def _batchable(job: Any, stages: Programs, *inputs: Any) -> Any:
    """`job(advance, stages, *inputs)`, with the form of `advance` that suits where it runs."""
    forms = [functools.partial(job, form) for form in (_alone, _in_turn, _together)]
    if "advance in phases" not in stages:
        return job(_alone, stages, *inputs)
    return by_platform_under_vmap(*forms)(stages, *inputs)


def _alone(stages: Programs, run: Run, until: Array) -> Run:
    return stages("advance", run, until)


def _in_turn(stages: Programs, run: Run, until: Array) -> Run:
    """A kernel takes a third longer to compile, which a batch repays."""
    return repeat_on_a_cpu(stages, "advance", functools.partial(goes_on, until=until), run, until)


def _together(stages: Programs, run: Run, until: Array) -> Run:
    return stages("advance in phases", run, until)


def _whole_solve(advance: _Advance, stages: Programs, x0: Any, max_steps: Array) -> Result:
    return _result(stages, advance(stages, stages("begin", x0), max_steps))


def _stretch(advance: _Advance, stages: Programs, run: Run, max_steps: Array) -> Run:
    return advance(stages, run, lax.min(run.nit + _STEPS_BETWEEN_REPORTS, max_steps))


def _with_progress(stages: Programs, x0: Any, max_steps: int, sign: int) -> Result:
    bar = ProgressBar()

    def stretch(run: Run) -> Run:
        run = _batchable(_stretch, stages, run, max_steps)
        jax.debug.callback(bar.update, run.nit, sign * run.best.fun)
        return run

    run = stages("begin", x0)
    run = lax.while_loop(functools.partial(goes_on, until=max_steps), stretch, run)
    jax.debug.callback(lambda _: bar.close(), run.nit)
    return _result(stages, run)


def _result(stages: Programs, run: Run) -> Result:
    result = stages("finish", outcome_of(run), Status.STEP_LIMIT.value)
    return dataclasses.replace(completed(result, run), history=run.history)
