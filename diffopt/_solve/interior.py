"""Drive the interior-point method step by step, and put what it finds in the user's terms."""

import contextlib
import dataclasses
import math
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from diffopt._interior.method import End, Report
from diffopt._interior.settings import Settings
from diffopt._interior.solve import Solve
from diffopt._problem.checkpoint import Checkpoint, capture, require_same_objective, restore
from diffopt._problem.result import Balance, History, Multipliers, Result
from diffopt._problem.status import Status
from diffopt._problem.task import Task
from diffopt._solve.history import Room, in_users_terms
from diffopt._solve.members import Members
from diffopt._solve.plan import Plan, horizon_of
from diffopt._solve.progress import ProgressBar
from diffopt._solve.watching import Step

DIAGNOSTICS = "barrier", "kkt_error", "step_length"
_STATUSES = np.zeros(len(End), int)
_STATUSES[[*End]] = [Status.__members__.get(end.name, Status.RUNNING) for end in End]
_STATUSES[End.SOLVED] = Status.CONVERGED
_ROUNDINGS = 100


class Found(NamedTuple):
    """What a result is made of, with a row for each member. `fun` is what was minimised."""

    x: Any
    fun: Any
    violation: Any
    nit: Any
    nfev: Any
    status: Any
    certified: Any
    stationarity: Any
    multipliers: Any

    def result(self, task: Task, aux: Any, history: History | None, solver: str) -> Result:
        """Of one member, without the first axis."""
        inequalities = task.constraint_counts[0]
        return Result(
            x=task.layout.unravel(self.x),
            fun=self.fun if task.sign > 0 else -self.fun,
            aux=aux,
            violation=self.violation,
            nit=self.nit,
            nfev=self.nfev,
            history=history and in_users_terms(task, history),
            _code=self.status,
            _bundle=Balance(
                self.stationarity,
                Multipliers(self.multipliers[:inequalities], self.multipliers[inequalities:]),
            ),
            solver=solver,
            _certified=self.certified,
        )


class Interior:
    """`_whole` is always the last state that is known to be whole, whatever Ctrl-C has cut into."""

    @np.errstate(all="ignore")
    def __init__(self, members: Members, x0: np.ndarray, settings: Settings) -> None:
        self.members, x0 = members, np.asarray(x0, float).reshape(members.lower.shape)
        self.solve = Solve(
            members.read(), x0, settings, horizon_of(abs(x0).max(axis=1, initial=1), members.dtype)
        )
        self._whole, self._rows = (self.solve.record, self.solve.method.state), list[History]()

    @property
    def nit(self) -> int:
        return int(self._whole[0].nit.max())

    @property
    def noise(self) -> np.ndarray:
        """Values that differ by no more than this may be the same."""
        return self._whole[0].noise

    @property
    def rounding(self) -> np.ndarray:
        """That of the value in the user's dtype."""
        return np.finfo(self.members.dtype).eps * self._whole[0].terms

    @np.errstate(all="ignore")
    def begin_again(self, x: np.ndarray) -> None:
        self.solve.begin_at(np.array(x[None], float))
        self._whole = self.solve.record, self.solve.method.state

    def run(self, max_steps: int) -> None:
        while (self.solve.goes_on & (self.solve.record.nit < max_steps)).any():
            self._step(max_steps)

    def _step(self, max_steps: int) -> Report:
        report = self.solve.step(max_steps)
        self._whole = self.solve.record, self.solve.method.state
        return report

    def advance(self, task: Task, plan: Plan, max_steps: int) -> Status:
        """For one member, with all that the plan asks for. Returns why the solve was cut short."""
        deadline, first = math.inf if plan.deadline is None else plan.deadline, self.nit
        has_x = Room.of(task.layout, plan.max_steps, None).has_x
        if plan.history and not self._rows:
            self._record(self.solve.record.best, {}, has_x)
        last = self.solve.record.best.x
        with contextlib.closing(ProgressBar()) as bar:
            while self.solve.goes_on.any() and self.nit < max_steps:
                if time.monotonic() >= deadline and self.nit > first:
                    return Status.TIME_LIMIT
                report, record = self._step(max_steps), self.solve.record
                if plan.history and self.nit == len(self._rows):
                    length, last = (
                        np.linalg.norm(report.candidate.x - last, axis=1),
                        report.candidate.x,
                    )
                    self._record(
                        report.candidate, report.diagnostics | {"step_length": length}, has_x
                    )
                fun, violation = (
                    task.sign * float(record.best.fun[0]),
                    float(record.best.violation[0]),
                )
                if plan.progress:
                    bar.update(self.nit, fun)
                x = record.best.x[0].astype(self.members.dtype) if plan.each_step else None
                if plan.each_step and plan.each_step(
                    Step(x, fun, violation, self.nit, int(record.nfev[0]))
                ):
                    return Status.INTERRUPTED
        return Status.STEP_LIMIT

    def _record(self, point: Any, diagnostics: dict[str, Any], has_x: bool) -> None:
        record, series = (
            self.solve.record,
            {name: diagnostics.get(name, np.full(1, np.nan)) for name in DIAGNOSTICS},
        )
        self._rows.append(
            History(
                point.fun,
                record.best.fun,
                point.violation,
                record.nfev,
                point.x if has_x else None,
                series,
            )
        )

    def history(self) -> History | None:
        """In float64, with the flat x."""
        return jax.tree.map(lambda *rows: np.concatenate(rows), *self._rows) if self._rows else None

    @np.errstate(all="ignore")
    def found(self, cut_short: Status, has_aux: bool = False) -> tuple[Found, Any]:
        """With `aux`. The value is that of the user's function, and must bear out the graph's."""
        record, problem = self._whole[0], self.solve.problem
        best, status = record.best, _STATUSES[record.end]
        x = best.x.astype(self.members.dtype)
        fun, violation, aux = self.members.evaluated(x, has_aux)
        agrees = abs(fun - best.fun) <= self.noise + _ROUNDINGS * self.rounding
        status[(status == Status.CONVERGED) & ~(agrees & np.isfinite(violation))] = Status.STALLED
        status[(status == Status.STALLED) & (best.worth == np.inf) & (best.violation > 0)] = (
            Status.INFEASIBLE
        )
        certified, stationarity = status == Status.CONVERGED, record.stationarity
        if not certified.all():
            slopes = (
                problem.adjoints(problem.values(best.x), best.multipliers)
                .columns[: x.size]
                .reshape(x.shape)
            )
            is_held = np.where(slopes > 0, best.x <= problem.lower, best.x >= problem.upper)
            stationarity = np.where(
                certified, stationarity, np.linalg.norm(np.where(is_held, 0, slopes), axis=1)
            )
        status[status == Status.RUNNING] = cut_short
        return Found(
            x,
            fun,
            violation,
            record.nit,
            record.nfev,
            status,
            certified,
            stationarity,
            best.multipliers,
        ), aux

    @np.errstate(all="ignore")
    def result(self, task: Task, plan: Plan, cut_short: Status) -> Result:
        (found, aux), history, (record, state) = (
            self.found(cut_short, task.has_aux),
            self.history(),
            self._whole,
        )
        checkpoint = None
        if _STATUSES[record.end[0]] == Status.RUNNING:
            summary = {
                "nit": record.nit[0],
                "nfev": record.nfev[0],
                "best_x": found.x[0],
                "best": {"fun": found.fun[0]},
            }
            checkpoint = capture(
                summary | {"record": record, "state": state, "history": history}, repr(plan.solver)
            )
        elif history is not None:
            history.best[history.best == record.best.fun] = found.fun
        own, history = jax.tree.map(
            self._in_users_dtype, (Found(*(rows[0] for rows in found)), history)
        )
        result = own.result(task, aux, history, repr(plan.solver))
        return dataclasses.replace(jax.device_put(result), checkpoint=checkpoint)

    def _in_users_dtype(self, array: np.ndarray) -> np.ndarray:
        return np.asarray(
            array,
            self.members.dtype
            if array.dtype.kind == "f"
            else jax.dtypes.canonicalize_dtype(array.dtype),
        )

    @np.errstate(all="ignore")
    def resume(self, task: Task, plan: Plan, checkpoint: Checkpoint) -> None:
        """A file from before format 5 has no state for this method, which begins at its x."""
        solve, name = self.solve, repr(plan.solver)
        blank = {
            "nfev": np.zeros((), checkpoint._arrays["nfev"].dtype),
            "best_x": np.zeros(task.layout.size, task.layout.dtype),
        }
        counts = restore(checkpoint, blank, name, plan.max_steps)
        fun = self.members.evaluated(checkpoint.x[None])[0][0]
        require_same_objective(
            checkpoint, fun, np.finfo(fun.dtype).eps ** 0.5 * abs(fun), task.sign
        )
        if "record.start" in checkpoint._arrays:
            solve.restore(restore(checkpoint, {"record": solve.record}, name)["record"])
            solve.method.restore(restore(checkpoint, {"state": solve.method.state}, name)["state"])
        else:
            solve.record = solve.record._replace(
                nit=np.array([checkpoint.nit]), nfev=np.array([counts["nfev"]])
            )
        self._whole = solve.record, solve.method.state
        if plan.history:
            self._record(solve.record.best, {}, Room.of(task.layout, plan.max_steps, None).has_x)
            blank = jax.tree.map(
                lambda row: np.repeat(
                    row * (np.nan if row.dtype.kind == "f" else 0), self.nit + 1, 0
                ),
                self._rows.pop(),
            )
            rows = restore(checkpoint, {"history": blank}, name)["history"]
            self._rows = [
                jax.tree.map(lambda column, k=k: column[k : k + 1], rows)
                for k in range(self.nit + 1)
            ]
