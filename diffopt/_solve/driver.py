"""Drive the compiled loop in stretches, so that Python can show progress and stop between them."""

import contextlib
import dataclasses
import math
import re
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from diffopt._base.linalg import epsilon
from diffopt._base.tolerances import HALF
from diffopt._problem.checkpoint import Checkpoint, capture, restore
from diffopt._problem.problem import rounding_of
from diffopt._problem.result import Result
from diffopt._problem.status import Status
from diffopt._problem.task import Task
from diffopt._solve.history import Recorder, Room, blank_history, in_users_terms
from diffopt._solve.loop import Run, completed, outcome_of, stages_of
from diffopt._solve.progress import ProgressBar
from diffopt._solve.taping import plays_steps, stretch_of
from diffopt._tracing.one_kernel import run_on_one_cpu
from diffopt._tracing.program import Programs
from diffopt._tracing.tapes.playing import as_jax_arrays, played
from diffopt.solvers._parts.solver import Solver

_STRETCH_SECONDS = 0.2
_MAX_STRETCH_GROWTH = 1000
_FIXED_STRETCH = 100
_SHORT_RING, _LONG_RING = 64, 1024
"""Rows of history. A tape copies them all in every step."""


@dataclasses.dataclass(frozen=True)
class Plan:
    solver: Solver
    max_steps: int
    history: bool = False
    progress: bool = False
    deadline: float | None = None
    """By `time.monotonic`."""
    resume: Checkpoint | None = None
    may_choose: bool = False
    """Whether another method may go first, and leave `solver` to finish what it cannot."""
    each_step: Callable[[Run], bool] | None = None
    """Called after every step; the solve stops if it returns true."""

    def stages(self, task: Task, x0: Any) -> Programs:
        """Those that run in stretches."""
        room = None
        if self.history:
            ring = _SHORT_RING if plays_steps(task, self.solver) else _LONG_RING
            room = Room.of(task.layout, self.max_steps, ring)
        return stages_of(task, x0, self.solver, room)


@dataclasses.dataclass
class _Pace:
    """The last stretch."""

    steps: int = 0
    seconds: float = 0.0

    def steps_within(self, seconds: float) -> int:
        growth = min(_STRETCH_SECONDS, seconds) / (self.seconds + 1e-9)
        return max(1, int(self.steps * min(growth, _MAX_STRETCH_GROWTH)))


class Driver:
    """One solve outside `jit`. `run` is always the last state that is known to be whole."""

    def __init__(self, task: Task, plan: Plan, x0: Any, stages: Programs | None = None) -> None:
        self.task, self.plan, self.x0 = task, plan, x0
        self.stages = stages or plan.stages(task, x0)
        self.is_on_one_cpu = [device.platform for device in devices_of((task, x0))] == ["cpu"]
        self.run: Run = self._call(plan, self.stages, "begin", x0)
        # Processes must agree on every stretch, and their clocks do not.
        self.in_lockstep = len({device.process_index for device in devices_of(self.run)}) > 1
        if self.in_lockstep and plan.deadline is not None:
            raise ValueError("time_limit cannot be used across processes; use max_steps")
        self.recorder, self.error, self.has_stepped = Recorder(), "", False
        if plan.resume is not None:
            self._resume(plan.resume)
        self._record()

    @property
    def status(self) -> Status:
        return Status(int(self.run.status))

    @property
    def is_spread(self) -> bool:
        return len(devices_of((self.run.nit, self.run.best_x))) > 1

    def result(self, cut_short: Status) -> Result:
        result, run = completed(self._finish(cut_short), self.run), self.run
        if isinstance(spread := getattr(run.nit, "sharding", None), NamedSharding):
            result = jax.device_put(result, NamedSharding(spread.mesh, PartitionSpec()))
        if any(isinstance(leaf, np.ndarray) for leaf in (result.nit, run.nit)):
            result = as_jax_arrays(result)
        if self.plan.history:
            self._record()
            run = run._replace(history=(rows := self.recorder.whole()))
            history = jax.device_put(in_users_terms(self.task, rows))
            result = dataclasses.replace(result, history=history)
        if int(run.status) == Status.RUNNING:
            checkpoint = capture(run, repr(self.plan.solver))
            result = dataclasses.replace(result, checkpoint=checkpoint, _error=self.error)
        return result

    def _call(self, plan: Plan, stages: Programs, stage: str, *inputs: Any) -> Any:
        """A tape's results are NumPy arrays."""
        is_brief = stage != "advance" or plays_steps(self.task, plan.solver)
        if is_brief and (results := played(stages, stage, *inputs)) is not None:
            return results
        if self.is_on_one_cpu:
            return run_on_one_cpu(stages, stage, *inputs, uses_inputs=stage == "advance")
        return stages(stage, *inputs)

    def _record(self) -> None:
        if self.run.history is not None:
            self.recorder.collect(self.run.history, int(self.run.nit))

    def hand_over(self, plan: Plan, found: Run) -> None:
        """Go on from the best point `found` if it is feasible, with the counts and the history."""
        x0 = self.task.layout.unravel(found.best_x) if found.best.feasible else self.x0
        stages = plan.stages(self.task, x0)
        run, old = self._call(plan, stages, "begin", x0), self.run
        run = run._replace(nit=old.nit, nfev=old.nfev + run.nfev, origin=old.origin)
        if found.best.feasible and found.best.fun < run.best.fun:  # by rounding
            run = run._replace(best=run.best._replace(fun=found.best.fun))
        self.plan, self.stages, self.run = plan, stages, run
        if run.history is not None:
            self.recorder.keep_only(run.history.diagnostics)

    def count(self, evaluations: Any) -> None:
        """Evaluations that another run made on behalf of this one."""
        self.run = self.run._replace(nfev=self.run.nfev + evaluations)

    def end_at(self, found: Run) -> None:
        """Take the outcome of another run for that of the last step."""
        own = self.run
        self.run = found._replace(state=own.state, nit=own.nit, nfev=own.nfev, history=own.history)
        if own.history is not None:
            self.recorder.amend(found.best_x, found.best, own.nfev)

    def advance(self, max_steps: int) -> Status:
        """Returns why the solve was cut short, if it was."""
        plan, calls_back = self.plan, self.stages.code("advance").calls_back
        deadline = math.inf if plan.deadline is None else plan.deadline
        longest = max_steps if self.run.history is None else len(self.run.history.fun)
        # An exception takes the whole stretch with it.
        longest = 1 if calls_back or plan.each_step else longest
        fixed, nit = self._fixed_stretch(), int(self.run.nit)
        # New args may make a step far slower, which matters under a deadline.
        pace = self.stages.code("advance").noted("pace", _Pace) if deadline == math.inf else _Pace()
        with contextlib.closing(ProgressBar()) as bar:
            while nit < max_steps and int(self.run.status) == Status.RUNNING:
                started, before = time.monotonic(), nit
                if started >= deadline and self.has_stepped:
                    return Status.TIME_LIMIT
                stretch = min(fixed or pace.steps_within(deadline - started), longest)
                try:
                    run = self._call(
                        plan, self.stages, "advance", self.run, min(nit + stretch, max_steps)
                    )
                    nit, self.run, self.has_stepped = int(run.nit), run, True
                except Exception as error:
                    self.error = _raised_in_callback(error, calls_back)
                    return Status.ERROR
                self._record()
                if plan.progress:
                    bar.update(nit, self.task.sign * float(run.best.fun))
                if plan.each_step is not None and plan.each_step(run):
                    return Status.INTERRUPTED
                pace.steps, pace.seconds = nit - before, time.monotonic() - started
        return Status.STEP_LIMIT

    def _fixed_stretch(self) -> int:
        """0 if the clock is to set it."""
        if self.in_lockstep:
            return _FIXED_STRETCH
        was_played = isinstance(self.run.best_x, np.ndarray)
        if was_played and self.plan.deadline is None and plays_steps(self.task, self.plan.solver):
            return stretch_of(self.stages.code("advance"))
        return 0

    def _finish(self, cut_short: Status) -> Result:
        inputs = outcome_of(self.run), cut_short.value
        if self.error:
            with contextlib.suppress(Exception):
                return jax.block_until_ready(self._call(self.plan, self.stages, "finish", *inputs))
            # The function now fails even at the best point, so there is no aux.
            task = dataclasses.replace(self.task, has_aux=False)
            self.stages = self.plan.stages(task, self.x0)
        return self._call(self.plan, self.stages, "finish", *inputs)

    def _resume(self, checkpoint: Checkpoint) -> None:
        task, ring, rows = self.task, self.run.history, None
        if ring is not None:
            room = Room(checkpoint.nit + 1, ring.x is not None)
            rows = blank_history(room, self.run.best_x, ring.diagnostics, np)
        run = restore(checkpoint, self.run._replace(history=rows), repr(self.plan.solver))
        if checkpoint.nit > self.plan.max_steps:
            raise ValueError(
                "The step limit counts from the very start, and the checkpoint has "
                f"{checkpoint.nit} steps already"
            )
        point = task.problem().evaluate(run.best_x)
        if abs(point.fun - run.best.fun) > rounding_of(point) / epsilon(point.x) ** HALF:
            raise ValueError(
                f"The checkpoint belongs to another objective or other args: its best value was "
                f"{task.sign * run.best.fun}, and at the same point is now {task.sign * point.fun}"
            )
        self.run = run
        self._record()
        self.run = run._replace(history=ring)


def devices_of(tree: Any) -> set[Any]:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return {device for array in arrays for device in array.sharding.device_set}


def _raised_in_callback(error: Exception, calls_back: bool) -> str:
    """The user's exception, which JAX passes on only as the text of its traceback."""
    if not calls_back or "Traceback" not in str(error):
        raise error
    raised = re.findall(r"^[A-Za-z_][\w.]*(?:: .*)?$", str(error).rpartition("Traceback")[2], re.M)
    if any(line.startswith("KeyboardInterrupt") for line in raised):
        raise KeyboardInterrupt from error
    return raised[0] if raised else "an exception"
