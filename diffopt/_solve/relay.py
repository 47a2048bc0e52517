"""The default solve, in which two methods cover for each other.

The interior-point method goes first where it can read the problem. If it fails, a gradient method
goes on. The point where that one stops is handed back, for a certificate and its last digits.
"""

import contextlib
import dataclasses
from typing import Any

import jax

from diffopt._base.control import is_staging, is_traced
from diffopt._base.linalg import epsilon
from diffopt._optimality.structure import NoHessianError
from diffopt._problem.problem import Original
from diffopt._problem.result import Deferred, Optimality, Result
from diffopt._problem.status import Status, first_status
from diffopt._problem.task import Task
from diffopt._solve.choice import NewtonStep, newton_step, rule_out_newton
from diffopt._solve.driver import Driver, Plan, devices_of
from diffopt._solve.traced import solve_traced
from diffopt.solvers._interior_point import InteriorPoint

_NEWTON = InteriorPoint()
_OPENING_STEPS = 200
_CLOSING_STEPS = 50
_CLEARLY_LOWER = 1e4
"""In multiples of the noise. A gradient method's last digits are not held against it."""
_ROUNDINGS = 400
"""The best of many noisy values is too low by luck; a certified one may be this much higher."""


def solve(task: Task, x0: Any, plan: Plan) -> Result:
    if is_traced((task, x0)) or is_staging():
        return solve_traced(task, x0, plan)
    if (driver := _opening(task, x0, plan)) is None:
        if is_traced(stages := plan.stages(task, x0)):
            return solve_traced(task, x0, plan)  # a solver may close over a traced value too
        driver = Driver(task, plan, x0, stages)
    try:
        cut_short = _relay(driver, plan) if plan.may_choose else driver.advance(plan.max_steps)
    except KeyboardInterrupt:
        cut_short = Status.INTERRUPTED
    result = driver.result(cut_short)
    if driver.run.certified is not None or driver.is_spread or driver.status is Status.PLATEAU:
        return result
    x, best = driver.run.best_x, driver.run.best
    return dataclasses.replace(result, _proof=Deferred(lambda: _proof(task, x, best)))


def _opening(task: Task, x0: Any, plan: Plan) -> Driver | None:
    """The solve with the method that goes first, unless the other one wrote the checkpoint."""
    if not plan.may_choose or len(devices_of((task, x0))) > 1:
        return None
    if plan.resume is not None and plan.resume._solver == repr(_NEWTON):
        return Driver(task, dataclasses.replace(plan, solver=_NEWTON), x0)
    if plan.resume is not None or newton_step(task) < NewtonStep.WORTHWHILE:
        return None
    driver = _newton_from(task, x0, plan)
    return driver if driver is not None and _NEWTON._suits(driver.run.state) else None


def _newton_from(task: Task, x0: Any, plan: Plan) -> Driver | None:
    try:
        driver = Driver(task, dataclasses.replace(plan, solver=_NEWTON), x0)
    except NoHessianError:
        rule_out_newton(task)
        return None
    except Exception:  # the user did not ask for this method, and the other needs less
        return None
    # A custom rule that closes over args has no second derivative, and shows it by a stale tracer.
    return None if driver.is_spread or is_traced(driver.stages) else driver


def _relay(driver: Driver, plan: Plan) -> Status:
    """Returns why the solve was cut short, if it was."""
    if driver.plan.solver == _NEWTON:
        cut_short = driver.advance(min(plan.max_steps, _OPENING_STEPS))
        is_slow = cut_short is Status.STEP_LIMIT and int(driver.run.nit) < plan.max_steps
        if driver.status in (Status.CONVERGED, Status.UNBOUNDED, Status.PLATEAU):
            return cut_short
        if driver.status is Status.RUNNING and not is_slow:
            return cut_short
        driver.hand_over(plan, driver.run)
    cut_short = driver.advance(plan.max_steps)
    if (refutation := _close(driver)) is not None:
        driver.hand_over(plan, refutation.run)
        cut_short = driver.advance(plan.max_steps)
        if (refutation := _close(driver)) is not None:
            stalled = first_status(otherwise=Status.STALLED)
            driver.end_at(refutation.run._replace(status=stalled))
    return cut_short


def _close(driver: Driver) -> Driver | None:
    """Finish with the interior-point method. Returns its run if that failed, but got lower."""
    task, best = driver.task, driver.run.best
    is_at_rest = driver.status in (Status.CONVERGED, Status.STALLED)
    if not is_at_rest or driver.is_spread or newton_step(task) < NewtonStep.CHEAP:
        return None
    plan = dataclasses.replace(driver.plan, progress=False, resume=None, each_step=None)
    if (closing := _newton_from(task, task.layout.unravel(driver.run.best_x), plan)) is None:
        return None
    closing.advance(_CLOSING_STEPS)
    driver.count(closing.run.nfev)
    found, noise = closing.run.best, float(closing.run.state.noise)
    gain = float(best.fun) + float(best.penalty) - float(found.fun) - float(found.penalty)
    # Beside a steep kink the noise of a certificate is far more than rounding, and no fair price.
    rounding = noise / _CLEARLY_LOWER + _ROUNDINGS * epsilon(best.fun) * abs(float(best.fun))
    if closing.status is Status.CONVERGED and (gain >= -rounding or not best.feasible):
        driver.end_at(closing.run)
        return None
    return closing if found.feasible and gain > _CLEARLY_LOWER * noise else None


def _proof(task: Task, x: jax.Array, best: Original) -> Optimality | None:
    """The KKT equations of a certified minimum that has the same value as x, if there is one."""
    with contextlib.suppress(RuntimeError), jax.enable_x64(True):  # args may have been deleted
        if not best.feasible or newton_step(task) < NewtonStep.AFFORDABLE:
            return None
        driver = _newton_from(task, task.layout.unravel(x), Plan(_NEWTON, _CLOSING_STEPS))
        if driver is not None:
            found = driver.result(driver.advance(_CLOSING_STEPS))
            allowed = driver.run.state.noise + best.penalty + driver.run.best.penalty
            if found.success and abs(driver.run.best.fun - best.fun) <= allowed:
                return found._bundle
    return None
