"""The interior-point method's opinion of a point that another solver has found."""

import contextlib
import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from diffopt._base.control import is_traced
from diffopt._lifted.patterns import TooLargeError
from diffopt._problem.result import Balance, Deferred, Result
from diffopt._problem.status import Status
from diffopt._problem.task import Task
from diffopt._solve.choice import NEWTON, against_reading, against_stepping
from diffopt._solve.interior import Interior
from diffopt._solve.members import Members
from diffopt._solve.outcome import hides_a_term
from diffopt._solve.plan import Plan
from diffopt._tracing.reading.blocks import UnreadableError

_STEPS = 50
_ROUNDINGS = 400
"""The best of many noisy values is too low by luck; a certified one may be this much higher."""
_LAST_DIGITS = 100
"""In multiples of the tolerance. A gradient method's last digits are not held against it."""
_FAR = 0.01
"""A gain that takes x further than this share is not one of last digits."""
_LOST = Status.PLATEAU, Status.NON_FINITE, Status.INFEASIBLE, Status.UNBOUNDED


class Opinion(NamedTuple):
    result: Result
    gain: float
    """How much lower that is."""
    is_no_higher: bool
    is_level: bool
    is_lower: bool
    objection: str | None
    """Why the stop of a gradient method there says nothing."""


@np.errstate(all="ignore")
def second_opinion(task: Task, result: Result) -> Opinion | None:
    """From Newton steps that begin at its x; None if these are out of reach."""
    try:
        interior = Interior(Members.of(task), stop := task.layout.ravel_on_host(result.x), NEWTON)
    except (TooLargeError, UnreadableError):
        return None
    if against_stepping(interior.solve):
        return None
    interior.run(_STEPS)
    interior.give_up()
    outcome, (best, verdict, *_) = interior.outcome(task.has_aux), interior.record
    found = interior.result(task, Plan(NEWTON, _STEPS), outcome, Status.STALLED)
    gain, fun = task.sign * (float(result.fun) - float(found.fun)), abs(float(result.fun))
    # A result may be lower for breaking the constraints within its tolerance.
    luck = abs(best.multipliers).sum() * float(result.violation)
    luck += outcome.rounding[0] + _ROUNDINGS * np.finfo(task.layout.dtype).eps * fun
    digits = verdict.noise[0] + _LAST_DIGITS * (
        NEWTON.tolerance * verdict.terms[0] + outcome.rounding[0]
    )
    luck, digits = np.nan_to_num([luck, digits], posinf=0)
    has_left = abs(best.x - stop).max() > _FAR * abs(stop).max()
    is_lower = best.worth[0] < np.inf and gain > luck + digits * (not has_left)
    objection, problem, at = found._doubt, interior.solve.problem, np.array(stop[None], float)
    is_least = task.sign * float(result.fun) - problem.convexity.least[0] <= verdict.noise[0] / 4
    if problem.convexity.of_problem[0]:
        objection = objection or "the problem is convex, but its gap could not be closed"
    elif is_least and not hides_a_term(problem, at, at, np.array([np.inf]))[0]:
        objection = None  # every term has all but vanished, wherever Newton's steps have ended
    elif not found.success and interior.solve.method.is_on_a_sloping_floor()[0]:
        objection = objection or "x lies in a very steep valley whose floor still slopes"
    return Opinion(found, gain, gain >= -luck, abs(gain) <= digits + luck, is_lower, objection)


def with_deferred_proof(task: Task, result: Result) -> Result:
    """It is certified if a certified minimum of the same value is found from it."""
    if is_traced(result) or result.status in _LOST:
        return result
    task = dataclasses.replace(task, functions=task.functions._replace(grad=None), has_aux=False)
    is_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def proof() -> Balance | None:
        with contextlib.suppress(RuntimeError), jax.enable_x64(is_x64):  # args may be deleted
            opinion = None if against_reading(task, result.x) else second_opinion(task, result)
            if opinion and opinion.result.success and opinion.is_level:
                balance = opinion.result._bundle
                assert isinstance(balance, Balance)
                return dataclasses.replace(balance, bound=balance.bound + abs(opinion.gain))
        return None

    return dataclasses.replace(result, _proof=Deferred(proof))
