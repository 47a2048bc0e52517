"""Drive the compiled loop in stretches, so that Python can show progress and stop between them."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from diffopt._checkpoint import Checkpoint, capture, restore
from diffopt._control import is_traced
from diffopt._linalg import epsilon
from diffopt._loop import Run, advance, begin, finish, is_running
from diffopt._one_kernel import in_one_kernel_if_small
from diffopt._problem import rounding_of
from diffopt._progress import ProgressBar
from diffopt._result import Result
from diffopt._status import Status
from diffopt._task import Task
from diffopt.solvers._base import Solver

_STRETCH_SECONDS = 0.2
_MAX_STRETCH_GROWTH = 1000
_FIXED_STRETCH = 100

_begin_on_one_cpu = in_one_kernel_if_small(lambda data, **static: begin(*data, **static))
_advance_on_one_cpu = in_one_kernel_if_small(advance)
_finish_on_one_cpu = in_one_kernel_if_small(lambda data, **static: finish(*data, **static))


@dataclasses.dataclass(frozen=True)
class Plan:
    solver: Solver
    max_steps: int
    history: bool = False
    progress: bool = False
    deadline: float | None = None
    """By `time.monotonic`."""
    resume: Checkpoint | None = None
    each_step: Callable[[Run], bool] | None = None
    """Called after every step; the solve stops if it returns true."""

    def begin(self, task: Task, x0: Any) -> Run:
        rows = self.max_steps + 1 if self.history else 0
        if not is_traced((task, x0)) and _is_on_one_cpu(_devices_of((task, x0))):
            return _begin_on_one_cpu((task, x0), solver=self.solver, history_rows=rows)
        return begin(task, x0, self.solver, rows)


def solve(task: Task, run: Run, plan: Plan) -> Result:
    if is_traced((task, run)):
        return finish(task, _advance_traced(task, run, plan), Status.STEP_LIMIT.value, plan.solver)
    if plan.resume is not None:
        run = _resumed(task, run, plan.resume, plan)
    devices = _devices_of((task, run))
    run, reason = _advance_in_stretches(task, run, plan, devices)
    # The solver's state may hold a matrix, which need not pass through.
    ended = task, run._replace(state=None), reason.value
    if _is_on_one_cpu(devices):
        result = _finish_on_one_cpu(ended, solver=plan.solver)
    else:
        result = finish(*ended, plan.solver)
    if isinstance(spread := run.nit.sharding, NamedSharding):
        result = jax.device_put(result, NamedSharding(spread.mesh, PartitionSpec()))
    if plan.history:
        # Sliced on the host, because JAX would compile a slice for every length.
        rows = int(run.nit) + 1
        used = jax.tree.map(lambda a: jax.device_put(np.asarray(a)[:rows]), result.history)
        result = dataclasses.replace(result, history=used)
    if int(run.status) == Status.RUNNING:
        result = dataclasses.replace(result, checkpoint=capture(run, repr(plan.solver)))
    return result


def _devices_of(tree: Any) -> set[Any]:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return {device for array in arrays for device in array.sharding.device_set}


def _is_on_one_cpu(devices: set[Any]) -> bool:
    return [device.platform for device in devices] == ["cpu"]


def _advance_in_stretches(
    task: Task, run: Run, plan: Plan, devices: set[Any]
) -> tuple[Run, Status]:
    """The run, and why it was cut short if it was."""
    deadline = math.inf if plan.deadline is None else plan.deadline
    # Processes must agree on every stretch, and their clocks do not.
    in_lockstep = len({device.process_index for device in devices}) > 1
    if in_lockstep and plan.deadline is not None:
        raise ValueError("time_limit cannot be used across processes; use max_steps")
    step = functools.partial(
        _advance_on_one_cpu if _is_on_one_cpu(devices) else advance, solver=plan.solver
    )

    nit, stretch = int(run.nit), _FIXED_STRETCH if in_lockstep else 1
    with contextlib.closing(ProgressBar()) as bar, contextlib.suppress(KeyboardInterrupt):
        while nit < plan.max_steps and int(run.status) == Status.RUNNING:
            started = time.monotonic()
            if started >= deadline:
                return run, Status.TIME_LIMIT
            run = step(task, run, min(nit + stretch, plan.max_steps))
            nit, now = int(run.nit), time.monotonic()
            if plan.progress:
                bar.update(nit, task.sign * float(run.best.fun))
            if plan.each_step is not None:
                if plan.each_step(run):
                    return run, Status.INTERRUPTED
            elif not in_lockstep:
                room = min(_STRETCH_SECONDS, deadline - now) / (now - started + 1e-9)
                stretch = max(1, int(stretch * min(room, _MAX_STRETCH_GROWTH)))
        return run, Status.STEP_LIMIT
    return run, Status.INTERRUPTED


def _advance_traced(task: Task, run: Run, plan: Plan) -> Run:
    if plan.deadline is not None or plan.resume is not None:
        raise ValueError("time_limit and resume cannot be used under jit or vmap; use max_steps")
    if not plan.progress:
        return advance(task, run, plan.max_steps, plan.solver)
    bar = ProgressBar()

    def stretch(run: Run) -> Run:
        run = advance(task, run, lax.min(run.nit + _FIXED_STRETCH, plan.max_steps), plan.solver)
        jax.debug.callback(bar.update, run.nit, task.sign * run.best.fun)
        return run

    run = lax.while_loop(lambda run: is_running(run) & (run.nit < plan.max_steps), stretch, run)
    jax.debug.callback(lambda _: bar.close(), run.nit)
    return run


def _resumed(task: Task, fresh: Run, checkpoint: Checkpoint, plan: Plan) -> Run:
    run = restore(checkpoint, fresh, repr(plan.solver))
    if checkpoint.nit > plan.max_steps:
        raise ValueError(
            f"max_steps counts from the very start, and resume has {checkpoint.nit} steps already"
        )
    point = task.problem().evaluate(run.best_x)
    if abs(point.fun - run.best.fun) > rounding_of(point) / epsilon(point.x) ** 0.5:
        raise ValueError(
            f"resume belongs to another objective or other args: its best value was "
            f"{task.sign * run.best.fun}, and at the same point is now {task.sign * point.fun}"
        )
    return run
