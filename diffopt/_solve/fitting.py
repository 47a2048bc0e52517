"""A fit outside compiled code. If its start leads nowhere, a scan finds better ones."""

import dataclasses
import math
import time
from typing import Any

import jax
import numpy as np
import scipy.fft
import scipy.special

from diffopt._base.control import is_traced
from diffopt._base.tolerances import COARSE
from diffopt._problem.result import Result
from diffopt._problem.status import Status
from diffopt._problem.task import Task
from diffopt._solve.plan import Plan
from diffopt._solve.proof import with_deferred_proof
from diffopt._solve.relay import compiled, continued, ended
from diffopt._solve.scan import Scan
from diffopt._tracing.sampling import sampled
from diffopt._tracing.tapes.playing import taped

_CUT_SHORT = Status.TIME_LIMIT, Status.INTERRUPTED, Status.ERROR
_STARTS = 8
_TRIAL_STEPS = 30, 200
_TRIAL_ENTRIES = 1e7
"""A start is tried for as many steps as work out this many residuals, within the range above."""
_CHANCE = 0.01
"""How often noise may be taken for a signal that the fit has missed. That costs only a scan."""
_FEW_POINTS, _ROUNDINGS = 16, 64
_DETOUR = "The steps from x0 ended elsewhere; this minimum is from a scan over the data's scales."


def solve_fit(task: Task, x0: Any, plan: Plan) -> Result:
    """The minimum that a guess leads to stands. A start of zeros and ones is taken for no guess."""
    assert task.functions.residuals is not None
    start = task.layout.ravel_on_host(x0)
    scan = Scan(task, start)
    is_no_guess = np.isin(start, (0, 1)).any() and np.isin(start[scan.drawn], (0, 1)).all()
    steps = int(np.clip(_TRIAL_ENTRIES / task.functions.residuals.shapes().size, *_TRIAL_STEPS))
    is_brief = is_no_guess and scan.is_affordable and plan.resume is None and plan.max_steps > steps
    result = compiled(task, x0, dataclasses.replace(plan, max_steps=steps) if is_brief else plan)
    is_limited = plan.max_steps < plan.solver.default_max_steps(start.size) and not is_brief
    if is_traced(result) or result.status in _CUT_SHORT or (result.checkpoint and is_limited):
        return result
    try:
        stands = (result._certified and not is_no_guess) or not scan.is_affordable
        if not (stands or _is_convincing(task, result)):
            result = _from_a_scan(scan, task, plan, steps, result)
    except KeyboardInterrupt:
        return ended(result, Status.INTERRUPTED)
    if result.checkpoint and result.checkpoint.nit < plan.max_steps and not result._detour:
        result = compiled(task, x0, dataclasses.replace(plan, resume=result.checkpoint))
    return with_deferred_proof(task, result)


def _from_a_scan(scan: Scan, task: Task, plan: Plan, steps: int, first: Result) -> Result:
    """`first`, if nothing better is found."""
    best, evaluations, deadline = first, int(first.nfev), plan.deadline or math.inf

    def fitted(x: np.ndarray, steps: int) -> Result:
        nonlocal evaluations
        quiet = Plan(plan.solver, steps, deadline=plan.deadline)
        start: Any = scan.plainest(x)
        found = compiled(task, task.layout.unravel(start), quiet)
        evaluations += int(found.nfev)
        if found.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return found

    for x in scan.starts(deadline)[:_STARTS]:
        best = found if _is_better(task, found := fitted(x, steps), best) else best
        if time.monotonic() >= deadline or (best is found and _is_convincing(task, best)):
            break
    if best is not first:
        last = fitted(task.layout.ravel_on_host(best.x), plan.max_steps)
        best = dataclasses.replace(continued(first, last), checkpoint=last.checkpoint)
    nfev = jax.device_put(np.full_like(first.nfev, evaluations + scan.trials))
    return dataclasses.replace(best, nfev=nfev, _detour=_DETOUR * (best is not first))


def _is_better(task: Task, new: Result, old: Result) -> bool:
    """Lower, or as low with less doubt."""
    margin = np.finfo(new.fun.dtype).eps ** COARSE * abs(float(new.fun))
    if not np.isfinite(new.fun) or _examined(task, new)[1]:
        return False
    is_surer = new._certified and (not old._certified or _examined(task, old)[1])
    return not float(new.fun) + (-margin if is_surer else margin) >= float(old.fun)


def _is_convincing(task: Task, result: Result) -> bool:
    """Whether it is a minimum that leaves only rounding or noise: no frequency stands out in the
    residuals, by Fisher's test, and neighbours are not alike."""
    if not result.success:
        return False
    residuals, is_aliased = _examined(task, result)
    blur = _examined(task, result, _ROUNDINGS)[0] - residuals
    is_exact = bool(residuals @ residuals <= blur @ blur)
    if is_aliased or is_exact or residuals.size < _FEW_POINTS:
        return is_exact and not is_aliased
    power = abs(scipy.fft.rfft(residuals)) ** 2
    stands_out = power.max() > power.mean() * np.log(power.size / _CHANCE)
    likeness = -scipy.special.ndtri(_CHANCE) / residuals.size**0.5
    return not (stands_out or residuals[1:] @ residuals[:-1] > likeness * (residuals @ residuals))


def _examined(task: Task, result: Result, roundings: int = 0) -> tuple[np.ndarray, bool]:
    """The residuals, so many roundings beside x; and whether a wave in them is an alias."""
    x = task.layout.ravel_on_host(result.x)
    x = x * (1 + roundings * np.finfo(x.dtype).eps)
    residuals, is_aliased = _sampled(task.functions.residuals, x, None)
    return np.asarray(residuals, float), bool(is_aliased)


_sampled = taped(sampled)
