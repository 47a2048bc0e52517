"""Poles and jumps of the value. A gradient method stops at them as it does at a minimum."""

import numpy as np

from diffopt._base.tolerances import COARSE, HALF
from diffopt._interior.settings import irregular
from diffopt._problem.problem import Point
from diffopt._problem.task import Task
from diffopt._tracing.jaxprs import equations, may_saturate, name_of
from diffopt._tracing.tapes.playing import played

_CLEARLY, _NEARLY, _SLIGHT = 100, 0.6, 1e-3
_DIGITS = 16
"""In roundings of x: further than a solver stops from a pole."""
_OF_JUMPS = frozenset(["ceil", "floor", "ge", "gt", "le", "lt", "rem", "round", "sign"])


@np.errstate(all="ignore")
def leap_beside(task: Task, x: np.ndarray, start: np.ndarray) -> str | None:
    """In words, if there is one at the x that a solve from `start` has reached."""
    objective, eps = task.functions.objective.trace.part, np.finfo(x.dtype).eps
    names, programs = {*map(name_of, equations(objective))}, task.programs

    def moved_by(step: np.ndarray) -> Point:
        place = np.clip(x + step, *task.bounds or (None, None)).astype(x.dtype)
        found = played(programs, "evaluate", place) or programs("evaluate", place)
        return Point(place, np.asarray(found.fun), np.asarray(found.grad))  # type: ignore[arg-type]

    if may_saturate(objective) or "log" in names:
        sizes, way = np.maximum(abs(x), abs(start)), irregular(x.size)
        # Each tenfold step away from a minimum, even a cusp, adds more than the last did.
        last = _DIGITS * np.minimum(eps * sizes, abs(x))
        reaches = last, 10 * last, 100 * last, eps**COARSE * sizes
        near, *others = (moved_by(way * reach) for reach in reaches)
        inner, outer, beyond = np.diff([point.fun for point in (near, *others)])
        is_noise = _CLEARLY * abs(near.grad) @ last < inner
        if inner > _NEARLY * outer and inner > _SLIGHT * abs(beyond) and not is_noise:
            return "the value leaps with the last digits of x, as it does at a pole"
    if x.size > 1 and names & _OF_JUMPS and (here := moved_by(0 * x)).grad.any():
        there = moved_by(step := -(eps**HALF) * abs(x).max() * here.grad / abs(here.grad).max())
        slopes = (abs(here.grad) + abs(there.grad)) @ abs(step)
        if there.fun - here.fun > _CLEARLY * slopes + eps**COARSE * abs(here.fun):
            return "x lies against a jump of the value. If that is a wall, state it as ineq"
    return None
