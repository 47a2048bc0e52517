"""Drive the compiled loop in stretches, so that Python can show progress and stop between them."""

import contextlib
import dataclasses
import math
import re
import time
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from diffopt._base.linalg import epsilon
from diffopt._base.tolerances import HALF
from diffopt._problem.checkpoint import Checkpoint, capture, require_same_objective, restore
from diffopt._problem.problem import rounding_of
from diffopt._problem.result import Result
from diffopt._problem.status import Status
from diffopt._problem.task import Task
from diffopt._solve.history import Recorder, Room, blank_history, in_flat_terms, in_users_terms
from diffopt._solve.loop import Run, completed, outcome_of, stages_of
from diffopt._solve.plan import Plan
from diffopt._solve.progress import ProgressBar
from diffopt._solve.taping import plays_steps, stretch_of
from diffopt._solve.watching import Step
from diffopt._tracing.one_kernel import run_on_one_cpu
from diffopt._tracing.program import Programs
from diffopt._tracing.tapes.playing import as_jax_arrays, played

_STRETCH_SECONDS = 0.2
_MAX_STRETCH_GROWTH = 1000
_FIXED_STRETCH = 100
_SHORT_RING, _LONG_RING = 64, 1024
"""Rows of history. A tape copies them all in every step."""


def stages_for(task: Task, x0: Any, plan: Plan) -> Programs:
    """Those that run in stretches."""
    room = None
    if plan.history:
        ring = _SHORT_RING if plays_steps(task, plan.solver) else _LONG_RING
        room = Room.of(task.layout, plan.max_steps, ring)
    return stages_of(task, x0, plan.solver, room)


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

    def __init__(
        self, task: Task, plan: Plan, x0: Any, stages: Programs, earlier: Result | None
    ) -> None:
        self.task, self.plan, self.x0, self.stages = task, plan, x0, stages
        self.is_played = plays_steps(task, plan.solver)
        self.is_on_one_cpu = [device.platform for device in devices_of((task, x0))] == ["cpu"]
        self.run: Run = self._call("begin", x0)
        # Processes must agree on every stretch, and their clocks do not.
        self.in_lockstep = len({device.process_index for device in devices_of(self.run)}) > 1
        if self.in_lockstep and plan.deadline is not None:
            raise ValueError("time_limit cannot be used across processes; use max_steps")
        self.recorder, self.error, self.has_stepped = Recorder(), "", False
        if plan.resume is not None:
            self._resume(plan.resume)
        elif earlier is not None:
            self._take_over(earlier)
        self._record()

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

    def _call(self, stage: str, *inputs: Any) -> Any:
        """A tape's results are NumPy arrays."""
        is_brief = stage != "advance" or self.is_played
        if is_brief and (results := played(self.stages, stage, *inputs)) is not None:
            return results
        if self.is_on_one_cpu:
            return run_on_one_cpu(self.stages, stage, *inputs, uses_inputs=stage == "advance")
        return self.stages(stage, *inputs)

    def _record(self) -> None:
        if self.run.history is not None:
            self.recorder.collect(self.run.history, int(self.run.nit))

    def _take_over(self, earlier: Result) -> None:
        """Go on from its point if that is better, with its counts and its history."""
        first = self.run
        if earlier.status not in (Status.INFEASIBLE, Status.NON_FINITE):
            self.run = self._call("begin", earlier.x)._replace(
                origin=first.origin, horizon=first.horizon
            )
        counts: Any = np.array(
            [earlier.nit, np.asarray(earlier.nfev) + np.asarray(first.nfev)], first.nit.dtype
        )
        self.run = self.run._replace(nit=counts[0, ...], nfev=counts[1, ...])
        if first.history is not None and earlier.history is not None:
            self.recorder.begin_with(
                in_flat_terms(self.task, earlier.history, first.history.diagnostics)
            )

    def advance(self) -> Status:
        """Returns why the solve was cut short, if it was."""
        plan, calls_back = self.plan, self.stages.code("advance").calls_back
        max_steps = plan.max_steps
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
                    run = self._call("advance", self.run, min(nit + stretch, max_steps))
                    nit, self.run, self.has_stepped = int(run.nit), run, True
                except Exception as error:
                    self.error = _raised_in_callback(error, calls_back)
                    return Status.ERROR
                self._record()
                if plan.progress:
                    bar.update(nit, self.task.sign * float(run.best.fun))
                if plan.each_step is not None and plan.each_step(self._as_step()):
                    return Status.INTERRUPTED
                pace.steps, pace.seconds = nit - before, time.monotonic() - started
        return Status.STEP_LIMIT

    def _as_step(self) -> Step:
        run, best = self.run, self.run.best
        fun = self.task.sign * float(best.fun)
        return Step(run.best_x, fun, float(best.violation), int(run.nit), int(run.nfev))

    def _fixed_stretch(self) -> int:
        """0 if the clock is to set it."""
        if self.in_lockstep:
            return _FIXED_STRETCH
        was_played = isinstance(self.run.best_x, np.ndarray)
        if was_played and self.plan.deadline is None and self.is_played:
            return stretch_of(self.stages.code("advance"))
        return 0

    def _finish(self, cut_short: Status) -> Result:
        inputs = outcome_of(self.run), cut_short.value
        if self.error:
            with contextlib.suppress(Exception):
                return jax.block_until_ready(self._call("finish", *inputs))
            # The function now fails even at the best point, so there is no aux.
            task = dataclasses.replace(self.task, has_aux=False)
            self.stages = stages_for(task, self.x0, self.plan)
        return self._call("finish", *inputs)

    def _resume(self, checkpoint: Checkpoint) -> None:
        task, ring, rows = self.task, self.run.history, None
        if ring is not None:
            room = Room(checkpoint.nit + 1, ring.x is not None)
            rows = blank_history(room, self.run.best_x, ring.diagnostics, np)
        blank = self.run._replace(history=rows)
        run = restore(checkpoint, blank, repr(self.plan.solver), self.plan.max_steps)
        point = task.problem().evaluate(run.best_x)
        allowed = rounding_of(point) / epsilon(point.x) ** HALF
        require_same_objective(checkpoint, point.fun, allowed, task.sign)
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
