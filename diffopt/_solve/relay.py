"""A solve outside compiled code. In the default one, two methods cover for each other.

The interior-point method goes first where it can read the problem. If it fails, a compiled solver
goes on. The point where that one stops is handed back, for a certificate and its last digits.
"""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from diffopt._base.control import is_traced
from diffopt._interior.method import End
from diffopt._interior.settings import Settings
from diffopt._lifted.convexity import has_convex_constraints
from diffopt._lifted.patterns import TooLargeError
from diffopt._problem.result import Deferred, Optimality, Result
from diffopt._problem.status import Status
from diffopt._problem.task import Task
from diffopt._solve.choice import against_reading, against_stepping
from diffopt._solve.driver import Driver, stages_for
from diffopt._solve.interior import Interior
from diffopt._solve.members import Members
from diffopt._solve.plan import Plan
from diffopt._solve.plateau import may_be_on_a_plateau, reviewed
from diffopt._solve.traced import solve_traced
from diffopt._tracing.reading.blocks import UnreadableError
from diffopt.solvers._interior_point import InteriorPoint

NEWTON = InteriorPoint()
OPENING_STEPS = 200
_CLOSING_STEPS = 50
_CLEARLY_LOWER = 1e4
"""In multiples of the noise. A gradient method's last digits are not held against it."""
_ROUNDINGS = 400
"""The best of many noisy values is too low by luck; a certified one may be this much higher."""
FALLS = "the objective falls with one of its kinks"
_FAILED = "the interior-point method could not confirm it"


def solve(task: Task, x0: Any, plan: Plan) -> Result:
    if isinstance(plan.solver, InteriorPoint):
        return _by_newton(_interior(task, x0, plan), task, x0, plan, plan.max_steps)[0]
    if not plan.may_choose:
        return _with_deferred_proof(task, compiled(task, x0, plan))
    newton_plan = dataclasses.replace(plan, solver=NEWTON)
    if plan.resume is None or plan.resume._solver == repr(NEWTON):
        interior = opened(task, x0, newton_plan)
    else:
        interior = against_reading(task, x0) or FALLS
    opening = None
    if isinstance(interior, Interior):
        opening, is_settled = _by_newton(
            interior, task, x0, newton_plan, min(plan.max_steps, OPENING_STEPS)
        )
        is_slow = opening.status is Status.STEP_LIMIT and interior.nit < plan.max_steps
        if is_settled or (opening.checkpoint and not is_slow):
            return opening
        interior, plan = FALLS, dataclasses.replace(plan, resume=None)
    result = compiled(task, x0, plan, opening)
    if interior is not FALLS:
        return dataclasses.replace(_with_deferred_proof(task, result), _doubt=interior)
    return _closed(task, x0, plan, result)


def opened(task: Task, x0: Any, plan: Plan) -> Interior | str:
    """The interior-point method at its start, or why the default does not begin with it."""
    if reason := against_reading(task, x0):
        return reason
    try:
        interior = _interior(task, x0, plan)
    except (TooLargeError, UnreadableError) as error:
        return str(error)
    falls = plan.resume is None and interior.solve.method.falls.any()
    return against_stepping(interior.solve) or (FALLS if falls else interior)


def _interior(task: Task, x0: Any, plan: Plan) -> Interior:
    assert isinstance(plan.solver, Settings)
    start = task.layout.ravel_on_host(x0)
    if plan.resume is not None and plan.resume.x.shape == start.shape:
        start = plan.resume.x
    interior = Interior(Members.of(task), start, plan.solver)
    if plan.resume is not None:
        interior.resume(task, plan, plan.resume)
    return interior


def are_settled(interior: Interior, status: np.ndarray) -> np.ndarray:
    """Whether no other solver could do better. Infeasibility is only local, unless it is convex."""
    is_infeasible = interior.solve.record.end == End.INFEASIBLE
    if is_infeasible.any():
        is_infeasible &= has_convex_constraints(interior.solve.problem)
    return is_infeasible | (status == Status.CONVERGED) | (status == Status.UNBOUNDED)


def _by_newton(
    interior: Interior, task: Task, x0: Any, plan: Plan, max_steps: int
) -> tuple[Result, bool]:
    """The result, and whether it is settled."""
    origin = task.layout.ravel_on_host(x0)[None]
    try:
        cut_short = interior.advance(task, plan, max_steps)
        while task.may_level_off and may_be_on_a_plateau(interior.solve, origin).any():
            lower, is_on_a_tail = reviewed(task, interior.solve.record.best.x[0], origin[0])
            if lower is None:
                result = interior.result(task, plan, cut_short)
                return (
                    (_ended(result, Status.PLATEAU), True)
                    if is_on_a_tail
                    else (result, bool(result.success))
                )
            interior.begin_again(lower)
            cut_short = interior.advance(task, plan, max_steps)
    except KeyboardInterrupt:
        cut_short = Status.INTERRUPTED
    result = interior.result(task, plan, cut_short)
    return result, bool(are_settled(interior, np.array([result.status]))[0])


def compiled(task: Task, x0: Any, plan: Plan, earlier: Result | None = None) -> Result:
    """By the plan's own solver. It goes on from an `earlier` result if that is feasible."""
    if is_traced(stages := stages_for(task, x0, plan)):
        return solve_traced(task, x0, plan)  # a solver may close over a traced value too
    driver = Driver(task, plan, x0, stages, earlier)
    try:
        return driver.result(driver.advance())
    except KeyboardInterrupt:
        return driver.result(Status.INTERRUPTED)


def _closed(task: Task, x0: Any, plan: Plan, result: Result, may_go_on: bool = True) -> Result:
    """Finished by the interior-point method. If that fails but gets lower, the other goes on."""
    if result.status not in (Status.CONVERGED, Status.STALLED):
        return result
    if (closing := _newton_from(task, result)) is None:
        return dataclasses.replace(result, _doubt=_FAILED)
    found, best = (
        closing.result(task, Plan(NEWTON, _CLOSING_STEPS), Status.STALLED),
        closing.solve.record.best,
    )
    gain = task.sign * (float(result.fun) - float(found.fun)) + _worth_of_violation(closing, result)
    rounding = closing.rounding[0] + _ROUNDINGS * np.finfo(task.layout.dtype).eps * abs(
        float(result.fun)
    )
    result = dataclasses.replace(result, nfev=_added(result.nfev, found.nfev))
    if found.success and gain >= -rounding:
        return _continued(result, found)
    if not (best.worth[0] < np.inf and gain > _CLEARLY_LOWER * closing.noise[0] + rounding):
        return dataclasses.replace(result, _doubt=_FAILED)
    result = _ended(_continued(result, found), Status.STALLED)
    if may_go_on:
        return _closed(
            task,
            x0,
            plan,
            compiled(task, x0, dataclasses.replace(plan, resume=None), result),
            False,
        )
    return result


def _newton_from(task: Task, result: Result) -> Interior | None:
    with contextlib.suppress(TooLargeError, UnreadableError):
        interior = Interior(Members.of(task), task.layout.ravel_on_host(result.x), NEWTON)
        if against_stepping(interior.solve) is None:
            interior.run(_CLOSING_STEPS)
            return interior
    return None


def _worth_of_violation(interior: Interior, result: Result) -> float:
    """How much lower a result may be for breaking the constraints within its tolerance."""
    return float(abs(interior.solve.record.best.multipliers).sum() * float(result.violation))


def _added(count: Any, more: Any) -> Any:
    return jax.device_put(np.asarray(count) + np.asarray(more))


def _ended(result: Result, status: Status) -> Result:
    code, no = jax.device_put([np.full_like(result._code, status), np.False_])
    return dataclasses.replace(result, _code=code, _certified=no)


def _continued(result: Result, found: Result) -> Result:
    """What another run found, as the outcome of the last step."""
    if (history := result.history) is not None:

        def with_last(column: Any, entry: Any) -> Any:
            return jax.device_put(
                np.concatenate([np.asarray(column)[:-1], np.asarray(entry)[None]])
            )

        entries = {
            "fun": found.fun,
            "best": found.fun,
            "violation": found.violation,
            "nfev": result.nfev,
        }
        entries |= {} if history.x is None else {"x": found.x}
        columns = {
            name: jax.tree.map(with_last, getattr(history, name), entry)
            for name, entry in entries.items()
        }
        history = dataclasses.replace(history, **columns)
    return dataclasses.replace(
        found,
        nit=result.nit,
        nfev=result.nfev,
        history=history,
        solver=result.solver,
        checkpoint=None,
    )


def _with_deferred_proof(task: Task, result: Result) -> Result:
    if (
        is_traced(result)
        or task.functions.residuals is not None
        and result.solver == "GaussNewton()"
    ):
        return result

    def proof() -> Optimality | None:
        """The KKT equations of a certified minimum that has the same value, if there is one."""
        with (
            contextlib.suppress(RuntimeError),
            jax.enable_x64(is_x64),
        ):  # args may have been deleted
            bare = dataclasses.replace(task, functions=task.functions._replace(grad=None))
            if against_reading(bare, result.x) is None and (interior := _newton_from(bare, result)):
                found = interior.result(bare, Plan(NEWTON, _CLOSING_STEPS), Status.STALLED)
                allowed = (
                    interior.noise[0]
                    + _ROUNDINGS * interior.rounding[0]
                    + _worth_of_violation(interior, result)
                )
                if found.success and abs(float(found.fun) - float(result.fun)) <= allowed:
                    return found._bundle
        return None

    is_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    is_lost = result.status in (
        Status.PLATEAU,
        Status.NON_FINITE,
        Status.INFEASIBLE,
        Status.UNBOUNDED,
    )
    return result if is_lost else dataclasses.replace(result, _proof=Deferred(proof))
