"""Drive the interior-point method step by step, with history, progress, limits and checkpoints."""

import contextlib
import dataclasses
import math
import time
from typing import Any

import jax
import numpy as np

from diffopt._interior.candidates import Candidate
from diffopt._interior.finish import End
from diffopt._interior.settings import Settings
from diffopt._interior.solve import Solve
from diffopt._problem.checkpoint import Checkpoint, capture, require_same_objective, restore
from diffopt._problem.result import History, Result
from diffopt._problem.status import Status
from diffopt._problem.task import Task
from diffopt._solve.history import Room, blank_history
from diffopt._solve.members import Members
from diffopt._solve.outcome import Outcome, advice_on_blur, outcome_of
from diffopt._solve.plan import Plan, horizon_of
from diffopt._solve.progress import ProgressBar
from diffopt._solve.watching import Step

DIAGNOSTICS = "barrier", "kkt_error", "step_length"


class Interior:
    """`record` and `state` are always the last that are whole, whatever Ctrl-C has cut into."""

    @np.errstate(all="ignore")
    def __init__(self, members: Members, x0: np.ndarray, settings: Settings) -> None:
        x0 = np.asarray(x0, float).reshape(members.lower.shape)
        horizon = horizon_of(abs(x0).max(axis=1, initial=1), members.dtype)
        self.members, self.solve = members, Solve(members.read(), x0, settings, horizon)
        self._start, self._rows = self.solve.record.best, list[History]()
        self._keep()

    def _keep(self) -> None:
        self.record, self.state = self.solve.record, self.solve.method.state

    @property
    def nit(self) -> int:
        return int(self.record.nit.max())

    @np.errstate(all="ignore")
    def begin_again(self, x: np.ndarray) -> None:
        self.solve.begin_at(np.array(x[None], float))
        self._keep()

    def run(self, max_steps: int) -> None:
        self.solve.run_thinning_out(max_steps)
        self._keep()

    def give_up(self) -> None:
        self.solve.set_end(self.solve.goes_on, End.STALLED)
        self._keep()

    def advance(self, task: Task, plan: Plan, max_steps: int) -> Status:
        """`run` for one member, as the plan asks. Returns why it was cut short, if it was."""
        deadline = math.inf if plan.deadline is None else plan.deadline
        first, has_x = self.nit, Room.of(task.layout, plan.max_steps, None).has_x
        if plan.history and not self._rows:
            self._add_row(self.record.best, {}, has_x)
        with contextlib.closing(ProgressBar()) as bar:
            while self.solve.goes_on.any() and self.nit < max_steps:
                if time.monotonic() >= deadline and self.nit > first:
                    return Status.TIME_LIMIT
                report = self.solve.step(max_steps)
                if plan.history and self.solve.record.nit == len(self._rows):
                    self._add_row(report.candidate, report.diagnostics, has_x)
                self._keep()
                if plan.progress:
                    bar.update(self.nit, task.sign * self.record.best.fun[0])
                if plan.each_step and plan.each_step(self._as_step(task)):
                    return Status.INTERRUPTED
        return Status.STEP_LIMIT

    def _as_step(self, task: Task) -> Step:
        best, nfev = self.record.best, int(self.record.nfev[0])
        x, fun = best.x[0].astype(self.members.dtype), task.sign * float(best.fun[0])
        return Step(x, fun, float(best.violation[0]), self.nit, nfev)

    def _add_row(self, point: Candidate, diagnostics: dict[str, Any], has_x: bool) -> None:
        record, x = self.solve.record, point.x if has_x else None
        series = {name: diagnostics.get(name, np.full(1, np.nan)) for name in DIAGNOSTICS}
        row: Any = point.fun, record.best.fun, point.violation, record.nfev, x, series
        self._rows.append(History(*row))

    def outcome(self, has_aux: bool = False) -> Outcome:
        return outcome_of(self.members, self.solve.problem, self.record, self._start, has_aux)

    def result(self, task: Task, plan: Plan, outcome: Outcome, cut_short: Status) -> Result:
        found, solver, checkpoint = outcome.found.member(0), repr(plan.solver), None
        history = (
            jax.tree.map(lambda *rows: np.concatenate(rows), *self._rows) if self._rows else None
        )
        if found.status == Status.RUNNING:
            found = found._replace(status=np.asarray(cut_short))
            summary = {
                "nit": found.nit,
                "nfev": found.nfev,
                "best_x": found.x,
                "best": {"fun": found.fun},
            }
            parts = {"record": self.record, "state": self.state, "history": history}
            checkpoint = capture(summary | parts, solver)
        elif history is not None:
            history.best[history.best == self.record.best.fun] = found.fun
        found, history = jax.tree.map(self.members.in_users_dtype, (found, history))
        result = jax.device_put(found.result(task, outcome.aux, history, solver))
        doubt = (
            advice_on_blur(task, self.solve.problem, self.record.best)
            if outcome.is_blurred[0]
            else None
        )
        return dataclasses.replace(result, checkpoint=checkpoint, _doubt=doubt)

    @np.errstate(all="ignore")
    def resume(self, task: Task, plan: Plan, checkpoint: Checkpoint) -> None:
        """A file from before format 5 has no state for this method, which begins at its x."""
        solve, layout, solver = self.solve, task.layout, repr(plan.solver)
        restore(checkpoint, {"best_x": np.zeros(layout.size, layout.dtype)}, solver, plan.max_steps)
        fun = self.members.evaluated(checkpoint.x[None])[0][0]
        require_same_objective(
            checkpoint, fun, np.finfo(fun.dtype).eps ** 0.5 * abs(fun), task.sign
        )
        if "record.start" in checkpoint._arrays:
            solve.restore(restore(checkpoint, {"record": solve.record}, solver)["record"])
            solve.method.restore(
                restore(checkpoint, {"state": solve.method.state}, solver)["state"]
            )
        else:
            nit, nfev = (np.array([checkpoint._arrays[name]], int) for name in ("nit", "nfev"))
            solve.record = solve.record._replace(nit=nit, nfev=nfev)
        self._keep()
        if plan.history:
            room = Room(self.nit + 1, Room.of(layout, plan.max_steps, None).has_x)
            blank = blank_history(room, np.zeros(layout.size), DIAGNOSTICS, np)
            rows = restore(checkpoint, {"history": blank}, solver)["history"]
            self._rows = [jax.tree.map(lambda a, k=k: a[k : k + 1], rows) for k in range(room.rows)]
