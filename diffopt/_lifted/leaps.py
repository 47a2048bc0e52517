"""Places where the value leaps. A gradient method stops at them as it does at a minimum."""

import numpy as np

from diffopt._lifted.operations import Step
from diffopt._lifted.problem import Problem

_LEAP = 100
"""In multiples of what the slopes account for."""


@np.errstate(all="ignore")
def leap_beside(problem: Problem, x: np.ndarray, start: np.ndarray) -> str | None:
    """For one member: in words, if there is one at the x that a solve from `start` has reached."""
    eps, start = problem.graph.rounding, np.clip(start, problem.lower, problem.upper)

    def value(at: np.ndarray) -> float:
        return problem.objective(problem.values(np.clip(at, problem.lower, problem.upper)).columns)[
            0
        ]

    def slopes(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        adjoints = problem.adjoints(problem.values(at))
        return adjoints.columns[: x.size], adjoints.sizes[: x.size]

    fun, roundings = value(x), 4 * eps * np.maximum(abs(x), abs(start))[0]
    ordinary = eps**0.25 * abs(value(start) - fun) + _LEAP * slopes(start)[1] @ roundings
    rise = min(value(x + roundings), value(x - roundings)) - fun
    if rise > ordinary > 0 or fun == -np.inf:
        return "the value leaps with the last digits of x, as it does at a pole"
    if x.size > 1 and any(isinstance(stage.operation, Step) for stage in problem.stages):
        gradient, sizes = slopes(x)
        step = -(eps**0.5) * abs(x).max() * gradient / abs(gradient).max()
        if value(x + step) - fun > _LEAP * (sizes @ abs(step) + eps * abs(fun)):
            return "x lies against a jump of the value. If that is a wall, state it as ineq"
    return None
