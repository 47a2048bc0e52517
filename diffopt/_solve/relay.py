"""A solve outside compiled code. In the default one, two methods cover for each other.

The interior-point method goes first where it can read the problem. If it fails, a compiled solver
goes on. The point where that one stops is handed back, for a certificate and its last digits.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from diffopt._base.control import is_traced
from diffopt._interior.settings import Settings
from diffopt._lifted.patterns import TooLargeError
from diffopt._problem.result import Result
from diffopt._problem.status import Status
from diffopt._problem.task import Task
from diffopt._solve.choice import NEWTON, against_reading, against_stepping, has_matrix_kinks
from diffopt._solve.driver import Driver, stages_for
from diffopt._solve.interior import Interior
from diffopt._solve.leaps import leap_beside
from diffopt._solve.members import Members
from diffopt._solve.plan import Plan
from diffopt._solve.plateau import idle_unknowns, reviewed
from diffopt._solve.proof import second_opinion, with_deferred_proof
from diffopt._solve.semidefinite import solve_semidefinite
from diffopt._solve.traced import solve_traced
from diffopt._tracing.reading.blocks import UnreadableError

OPENING_STEPS = 200
_FALLS = "the objective falls with one of its kinks"
_UNCONFIRMED = "the interior-point method could not confirm it"


def solve(task: Task, x0: Any, plan: Plan) -> Result:
    if isinstance(plan.solver, Settings):
        return _by_newton(_interior(task, x0, plan), task, x0, plan, plan.max_steps)[0]
    if not plan.may_choose:
        result = compiled(task, x0, plan)
        return with_deferred_proof(task, result)
    opening: Interior | str
    if plan.resume is None and plan.max_steps and has_matrix_kinks(task, x0):
        if isinstance(found := solve_semidefinite(task, x0, plan), Result):
            return found
        opening = found
    elif plan.resume is None or plan.resume._solver == repr(NEWTON):
        opening = opened(task, x0, plan)
    else:
        opening = against_reading(task, x0) or _FALLS
    if isinstance(opening, Interior):
        first = dataclasses.replace(plan, solver=NEWTON)
        result, is_settled = _by_newton(
            opening, task, x0, first, min(plan.max_steps, OPENING_STEPS)
        )
        is_slow = result.status is Status.STEP_LIMIT and result.nit < plan.max_steps
        if is_settled or (result.checkpoint and not is_slow):
            return result
        del opening  # its memory is needed
        plan = dataclasses.replace(plan, resume=None)
        return _closed(task, x0, plan, compiled(task, x0, plan, result))
    result = compiled(task, x0, plan)
    if opening is _FALLS:
        return _closed(task, x0, plan, result)
    return dataclasses.replace(with_deferred_proof(task, result), _doubt=result._doubt or opening)


def opened(task: Task, x0: Any, plan: Plan) -> Interior | str:
    """The interior-point method at its start, or why the default does not begin with it."""
    if reason := against_reading(task, x0):
        return reason
    try:
        interior = _interior(task, x0, dataclasses.replace(plan, solver=NEWTON))
    except (TooLargeError, UnreadableError) as error:
        return str(error)
    falls = plan.resume is None and interior.solve.method.falls.any()
    return against_stepping(interior.solve) or (_FALLS if falls else interior)


def _interior(task: Task, x0: Any, plan: Plan) -> Interior:
    assert isinstance(plan.solver, Settings)
    start = task.layout.ravel_on_host(x0)
    if plan.resume is not None and plan.resume.x.shape == start.shape:
        start = plan.resume.x
    interior = Interior(Members.of(task), start, plan.solver)
    if plan.resume is not None:
        interior.resume(task, plan, plan.resume)
    return interior


def _by_newton(
    interior: Interior, task: Task, x0: Any, plan: Plan, max_steps: int
) -> tuple[Result, bool]:
    """The result, and whether it is settled."""
    start, is_on_a_tail = task.layout.ravel_on_host(x0), False
    try:
        while True:
            cut_short = interior.advance(task, plan, max_steps)
            if not (
                task.may_level_off and (is_idle := idle_unknowns(interior.solve, start[None])).any()
            ):
                break
            lower, is_on_a_tail = reviewed(task, interior.record.best.x[0], start, is_idle[0])
            if lower is None:
                break
            interior.begin_again(lower)
            is_on_a_tail = False
    except KeyboardInterrupt:
        cut_short = Status.INTERRUPTED
    outcome = interior.outcome(task.has_aux)
    result = interior.result(task, plan, outcome, cut_short)
    return (
        (ended(result, Status.PLATEAU), True) if is_on_a_tail else (result, outcome.is_settled[0])
    )


def compiled(task: Task, x0: Any, plan: Plan, earlier: Result | None = None) -> Result:
    """By the plan's own solver. It goes on from an `earlier` result if that is feasible."""
    if is_traced(stages := stages_for(task, x0, plan)):
        return solve_traced(task, x0, plan)  # a solver may close over a traced value too
    driver = Driver(task, plan, x0, stages, earlier)
    try:
        result = driver.result(driver.advance())
    except KeyboardInterrupt:
        return driver.result(Status.INTERRUPTED)
    if result.status is not Status.CONVERGED or plan.solver._certifies:
        return result
    leap = leap_beside(task, *map(task.layout.ravel_on_host, (result.x, x0)))
    return dataclasses.replace(ended(result, Status.STALLED), _doubt=leap) if leap else result


def _closed(task: Task, x0: Any, plan: Plan, result: Result, may_go_on: bool = True) -> Result:
    """Finished by the interior-point method. If that fails but gets lower, the other goes on."""
    # JAX's slope of a norm is NaN at 0, where the reader sees a kink.
    has_no_slope = result.status is Status.NON_FINITE and np.isfinite(result.fun)
    if not (has_no_slope or result.status in (Status.CONVERGED, Status.STALLED)):
        return result
    if (opinion := second_opinion(task, result)) is None:
        return dataclasses.replace(result, _doubt=result._doubt or _UNCONFIRMED)
    nfev = jax.device_put(np.asarray(result.nfev) + np.asarray(opinion.result.nfev))
    doubt = result._doubt or opinion.objection or _UNCONFIRMED
    result = dataclasses.replace(result, nfev=nfev, _doubt=doubt)
    if opinion.result.success and opinion.is_no_higher:
        return continued(result, opinion.result)
    if not opinion.is_lower:
        return ended(result, Status.STALLED) if opinion.objection and result.success else result
    result = ended(continued(result, opinion.result), Status.STALLED)
    if may_go_on:
        plan = dataclasses.replace(plan, resume=None)
        return _closed(task, x0, plan, compiled(task, x0, plan, result), may_go_on=False)
    return result


def ended(result: Result, status: Status) -> Result:
    code, no = jax.device_put([np.full_like(result._code, status), np.False_])
    return dataclasses.replace(result, _code=code, _certified=no)


def continued(result: Result, found: Result) -> Result:
    """What another run found, as the outcome of the last step."""

    def with_last(column: Any, entry: Any) -> Any:
        return jax.device_put(np.concatenate([np.asarray(column)[:-1], np.asarray(entry)[None]]))

    if (history := result.history) is not None:
        row = {
            "fun": found.fun,
            "best": found.fun,
            "violation": found.violation,
            "nfev": result.nfev,
        }
        row |= {} if history.x is None else {"x": found.x}
        columns = {name: jax.tree.map(with_last, getattr(history, name), row[name]) for name in row}
        history = dataclasses.replace(history, **columns)
    kept = {name: getattr(result, name) for name in ("nit", "nfev", "solver", "checkpoint")}
    return dataclasses.replace(found, history=history, **kept)
