"""The interior-point method inside `jit` or `vmap`: one call to the host for a whole batch.

A compiled solver that must take over is compiled only then, within that call.
"""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from diffopt._interior.finish import End
from diffopt._interior.settings import Settings
from diffopt._lifted.patterns import TooLargeError
from diffopt._problem.result import History, Result
from diffopt._problem.status import Status
from diffopt._problem.task import Task
from diffopt._solve import relay
from diffopt._solve.choice import NEWTON, surveyed
from diffopt._solve.history import Room, blank_history, in_flat_terms
from diffopt._solve.interior import DIAGNOSTICS, Interior
from diffopt._solve.members import Members, chosen, chunks, count_of
from diffopt._solve.outcome import Found
from diffopt._solve.plan import Plan
from diffopt._solve.plateau import idle_unknowns
from diffopt._tracing.host_call import host_call
from diffopt._tracing.reading.blocks import UnreadableError

_Row = tuple[Found, History | None]


class _Together(NamedTuple):
    found: Found
    is_final: np.ndarray
    has_failed: np.ndarray
    """Those that the compiled solver takes over. The rest are solved again, alone."""


def solve_on_host(task: Task, x0: Any, plan: Plan) -> Result:
    found, history = found_on_host(task, x0, plan, np.True_)
    aux = task.functions.objective(found.x)[1] if task.has_aux else None
    return found.result(task, aux, history, repr(_Job(plan).settings))


def found_on_host(task: Task, x0: Any, plan: Plan, is_wanted: Any) -> _Row:
    """Zeros for a member that is not wanted."""
    job, problem = _Job(plan), (dataclasses.replace(task, has_aux=False), task.layout.ravel(x0))
    return host_call(job, job.blank(task), (problem, is_wanted))


@dataclasses.dataclass(frozen=True)
class _Job:
    plan: Plan

    @property
    def settings(self) -> Settings:
        return self.plan.solver if isinstance(self.plan.solver, Settings) else NEWTON

    def blank(self, task: Task) -> _Row:
        x = np.zeros(task.layout.size, task.layout.dtype)
        counts = np.zeros(3, jax.dtypes.canonicalize_dtype(int))
        multipliers = np.zeros(sum(task.constraint_counts), x.dtype)
        found = Found(x, x[0], x[0], *counts, np.False_, x[0], x[0], multipliers)  # type: ignore[call-arg]
        room = Room.of(task.layout, self.plan.max_steps, None)
        return found, blank_history(room, x, DIAGNOSTICS, np) if self.plan.history else None

    def __call__(self, given: tuple[tuple[Task, np.ndarray], Any], are_given_rows: Any) -> _Row:
        (arguments, is_wanted), are_rows = given, are_given_rows[0]
        count, blank = count_of(given, are_given_rows), self.blank(arguments[0])
        wanted = np.flatnonzero(np.broadcast_to(is_wanted, count))
        results = jax.tree.map(lambda row: np.repeat(row[None], count, 0), blank)

        def put(members: Any, rows: _Row) -> None:
            jax.tree.map(lambda whole, part: operator.setitem(whole, members, part), results, rows)

        for chunk in chunks(arguments[0], wanted.size):
            members, together = wanted[chunk], None
            if len(members) > 1 and not (self.plan.history or self.plan.progress):
                task, flat = chosen(arguments, are_rows, members)
                together = self._together(task, flat, are_rows[0], len(members))
            if together:
                put(members, (together.found, None))
            for index in np.flatnonzero(~together.is_final) if together else range(len(members)):
                task, flat = chosen(arguments, are_rows, members[index])
                x0 = task.layout.unravel(flat)
                if together and together.has_failed[index]:
                    earlier = together.found.member(int(index)).result(task, None, None, "")
                    result = relay.compiled(task, x0, self.plan, earlier if earlier.nit else None)
                else:
                    result = relay.solve(task, x0, self.plan)
                put(members[index], _as_row(task, result, blank[1]))
        return results

    def _together(self, task: Task, x0: np.ndarray, are_rows: Task, count: int) -> _Together | None:
        """None if the members must be solved one by one."""
        x0, plan = np.broadcast_to(x0, (count, task.layout.size)), self.plan
        if plan.may_choose and surveyed(task).obstacles:
            return None
        try:
            interior = Interior(Members.of(task, are_rows, count), x0, self.settings)
        except (TooLargeError, UnreadableError):
            return None
        if plan.may_choose:
            interior.solve.set_end(interior.solve.method.falls, End.STALLED)
        interior.run(
            min(plan.max_steps, relay.OPENING_STEPS) if plan.may_choose else plan.max_steps
        )
        found, _, _, is_settled, _ = interior.outcome()
        found.status[found.status == Status.RUNNING] = Status.STEP_LIMIT
        has_failed = ~is_settled & (found.nit < plan.max_steps) & plan.may_choose
        is_in_doubt = task.may_level_off and idle_unknowns(interior.solve, x0).any(axis=1)
        return _Together(found, ~(has_failed | is_in_doubt), has_failed)


def _as_row(task: Task, result: Result, blank: History | None) -> _Row:
    proof, multipliers = result._bundle, result._bundle.mean_multipliers()
    found = Found(
        task.layout.ravel_on_host(result.x),
        task.sign * np.asarray(result.fun),
        *(result.violation, result.nit, result.nfev, result._code, result._certified),
        *(proof.stationarity(), proof.gap(), np.r_[multipliers.ineq, multipliers.eq]),
    )
    if blank is None or result.history is None:
        return found, None
    rows = in_flat_terms(task, result.history, DIAGNOSTICS)
    return found, jax.tree.map(lambda a, rest: np.concatenate([a, rest[len(a) :]]), rows, blank)
