"""The interior-point method inside `jit` or `vmap`: one call to the host for a whole batch.

A compiled solver that must take over is compiled only then, within that call.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from diffopt._interior.settings import Settings
from diffopt._lifted.patterns import TooLargeError
from diffopt._problem.result import History, Result
from diffopt._problem.status import Status
from diffopt._problem.task import Task
from diffopt._solve import relay
from diffopt._solve.history import Room, blank_history, in_flat_terms
from diffopt._solve.interior import DIAGNOSTICS, Found, Interior
from diffopt._solve.members import Members, chosen, chunks, count_of
from diffopt._solve.plan import Plan
from diffopt._solve.plateau import may_be_on_a_plateau
from diffopt._tracing.host_call import host_call
from diffopt._tracing.reading.blocks import UnreadableError

_Row = tuple[Found, History | None]


def solve_on_host(task: Task, x0: Any, plan: Plan) -> Result:
    job, layout = _Job(plan), task.layout
    found, history = host_call(
        job, job.blank(task), (dataclasses.replace(task, has_aux=False), layout.ravel(x0))
    )
    aux = task.functions.objective(found.x)[1] if task.has_aux else None
    return found.result(task, aux, history, repr(job.settings))


@dataclasses.dataclass(frozen=True)
class _Job:
    plan: Plan

    @property
    def settings(self) -> Settings:
        return self.plan.solver if isinstance(self.plan.solver, Settings) else relay.NEWTON

    def blank(self, task: Task) -> _Row:
        x, count = (
            np.zeros(task.layout.size, task.layout.dtype),
            np.zeros((), jax.dtypes.canonicalize_dtype(int)),
        )
        multipliers = np.zeros(sum(task.constraint_counts), x.dtype)
        found = Found(x, x[0], x[0], count, count, count, np.False_, x[0], multipliers)
        room = Room.of(task.layout, self.plan.max_steps, None)
        return found, blank_history(room, x, DIAGNOSTICS, np) if self.plan.history else None

    def __call__(self, arguments: tuple[Task, np.ndarray], are_rows: Any) -> _Row:
        count, blank = count_of(arguments, are_rows), self.blank(arguments[0])
        results = jax.tree.map(lambda row: np.repeat(row[None], count, 0), blank)

        def put(rows: Any, members: Any) -> None:
            jax.tree.map(lambda whole, part: whole.__setitem__(members, part), results, rows)

        for chunk in chunks(arguments[0], count):
            alone, failed = range(count)[chunk], dict[int, Found]()
            if len(alone) > 1 and not (self.plan.history or self.plan.progress):
                if together := self._together(
                    *chosen(arguments, are_rows, chunk), are_rows[0], len(alone)
                ):
                    found, is_settled, has_failed = together
                    put((found, None), chunk)
                    failed = {
                        alone[k]: Found(*(rows[k] for rows in found))
                        for k in np.flatnonzero(has_failed)
                    }
                    alone = np.array(alone)[~is_settled].tolist()
            for member in alone:
                task, x0 = chosen(arguments, are_rows, member)
                if member in failed:
                    earlier = (
                        failed[member].result(task, None, None, "") if failed[member].nit else None
                    )
                    result = relay.compiled(task, task.layout.unravel(x0), self.plan, earlier)
                else:
                    result = relay.solve(task, task.layout.unravel(x0), self.plan)
                put(_as_row(task, result, blank[1]), member)
        return results

    def _together(
        self, task: Task, x0: np.ndarray, are_rows: Task, count: int
    ) -> tuple[Found, np.ndarray, np.ndarray] | None:
        """What was found; for which members that is final; and which are for the compiled solver.
        None if the members must be solved one by one."""
        x0, plan = np.broadcast_to(x0, (count, task.layout.size)), self.plan
        try:
            interior = Interior(Members.of(task, are_rows, count), x0, self.settings)
        except (TooLargeError, UnreadableError):
            return None
        if plan.may_choose:
            interior.solve.leave_out(interior.solve.method.falls)
        interior.run(
            min(plan.max_steps, relay.OPENING_STEPS) if plan.may_choose else plan.max_steps
        )
        found = interior.found(Status.STEP_LIMIT)[0]
        is_final = (
            relay.are_settled(interior, found.status)
            | (found.nit >= plan.max_steps)
            | (not plan.may_choose)
        )
        is_in_doubt = task.may_level_off and may_be_on_a_plateau(interior.solve, x0)
        return found, is_final & ~np.asarray(is_in_doubt), ~is_final


def _as_row(task: Task, result: Result, blank: History | None) -> _Row:
    multipliers, fun = result._bundle.mean_multipliers(), task.sign * np.asarray(result.fun)
    numbers = (
        result.violation,
        result.nit,
        result.nfev,
        result._code,
        result._certified,
        result._bundle.stationarity(),
    )
    found = Found(
        task.layout.ravel_on_host(result.x), fun, *numbers, np.r_[multipliers.ineq, multipliers.eq]
    )  # type: ignore[call-arg]
    if blank is None or result.history is None:
        return found, None
    rows = in_flat_terms(task, result.history, DIAGNOSTICS)
    return found, jax.tree.map(
        lambda part, whole: np.concatenate([part, whole[len(part) :]]), rows, blank
    )
