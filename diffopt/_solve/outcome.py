"""What the interior-point method has found, borne out by the user's own functions."""

from typing import Any, NamedTuple

import numpy as np

from diffopt._base.tolerances import COARSE
from diffopt._interior.candidates import Candidate
from diffopt._interior.finish import End
from diffopt._interior.settings import irregular, positive_or
from diffopt._interior.solve import Record
from diffopt._lifted.problem import Problem
from diffopt._problem.result import Balance, History, Multipliers, Result
from diffopt._problem.status import Status
from diffopt._problem.task import Task
from diffopt._solve.history import in_users_terms
from diffopt._solve.members import Members

_STATUSES = np.array([Status.__members__.get(end.name, Status.RUNNING) for end in End])
_STATUSES[End.SOLVED] = Status.CONVERGED
_ROUNDINGS = 100
"""By this many, two ways to compute the value may differ."""
_NAMED = 3
_TWO_DIGITS = 0.01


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
    gap: Any
    multipliers: Any

    def member(self, index: int) -> "Found":
        return Found(*(rows[index] for rows in self))

    def result(self, task: Task, aux: Any, history: History | None, solver: str) -> Result:
        """Of one member."""
        count = task.constraint_counts[0]
        multipliers = Multipliers(self.multipliers[:count], self.multipliers[count:])
        return Result(
            x=task.layout.unravel(self.x),
            fun=self.fun if task.sign > 0 else -self.fun,
            aux=aux,
            violation=self.violation,
            nit=self.nit,
            nfev=self.nfev,
            history=history and in_users_terms(task, history),
            _code=self.status,
            _bundle=Balance(self.stationarity, self.gap, multipliers),
            solver=solver,
            _certified=self.certified,
        )


class Outcome(NamedTuple):
    found: Found
    aux: Any
    is_blurred: np.ndarray
    """Whether it has ended at a gap or a rounding that is not small."""
    is_settled: np.ndarray
    """Whether no other solver could do better."""
    rounding: np.ndarray
    """That of the value, in the user's dtype."""


@np.errstate(all="ignore")
def outcome_of(
    members: Members, problem: Problem, record: Record, start: Candidate, has_aux: bool
) -> Outcome:
    """A member that has not ended is still `RUNNING`."""
    best, verdict, eps = record.best, record.verdict, np.finfo(members.dtype).eps
    x, status = best.x.astype(members.dtype), _STATUSES[verdict.end]
    fun, violation, aux = members.evaluated(x, has_aux)

    rounding, loss = eps * verdict.terms, abs(fun - best.fun)
    to_least = abs(fun - problem.convexity.least)
    agrees = (loss <= verdict.noise + _ROUNDINGS * rounding) | (to_least <= eps * verdict.scale)
    agrees &= np.isfinite(violation)
    status[(status == Status.UNBOUNDED) & (fun >= start.worth)] = Status.STALLED
    has_ended = status == Status.CONVERGED
    is_solved, is_convex = has_ended & agrees, has_ended & problem.convexity.of_problem
    gap = np.where(is_convex, np.minimum(verdict.gap + loss, to_least) + 2 * rounding, np.inf)
    is_small = np.minimum(gap, to_least) <= eps**COARSE * verdict.scale
    is_open = is_convex & ~is_small & (verdict.scale > 0)
    # What Newton's steps leave open goes to a solver that works in the user's dtype.
    noise = np.maximum(verdict.noise, _ROUNDINGS * rounding * ~has_ended)
    is_hidden = hides_a_term(problem, best.x, start.x, noise)
    is_hidden &= has_ended | (status == Status.STALLED)
    is_blurred = (is_convex & ~agrees) | is_open | is_hidden
    certified = is_solved & ~is_blurred
    status[has_ended & ~certified] = Status.STALLED
    status[(status == Status.STALLED) & (best.worth == np.inf) & (best.violation > 0)] = (
        Status.INFEASIBLE
    )

    # Rounding x to the user's dtype can cost more than was gained.
    if (is_worse := ~certified & (start.worth < np.inf) & (loss != 0) & ~(fun <= start.fun)).any():
        best = start.where(is_worse, best)
        fun, violation, aux = members.evaluated(x := best.x.astype(members.dtype), has_aux)
    stationarity = verdict.stationarity
    if not certified.all():
        stationarity = np.where(certified, stationarity, _slope(problem, best))

    # Infeasibility is only local, unless the constraints are convex.
    if (is_infeasible := verdict.end == End.INFEASIBLE).any():
        is_infeasible &= problem.convexity.of_constraints.all(axis=1)
    is_settled = is_solved | is_infeasible | (status == Status.UNBOUNDED)
    counts = (record.nit, record.nfev)
    proof = (certified, stationarity, np.where(certified, gap, np.inf))
    found = Found(x, fun, violation, *counts, status, *proof, best.multipliers)
    return Outcome(found, aux, is_blurred, is_settled, rounding)


def hides_a_term(problem: Problem, x: np.ndarray, x0: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Whether the rounding of a steep term covers what a light one may still give: two digits of
    the terms that it leaves clear, and of that one's size at 0, or else at some other point."""
    sizes = problem.term_sizes(x)
    hidden = np.minimum(sizes, noise) / _TWO_DIGITS - sizes.sum(axis=0, where=sizes > noise)
    if (hidden > 0).any():
        other = abs(np.c_[x, x0]).max(axis=1, keepdims=True) * irregular(x.shape[1])
        at_zero, elsewhere = map(problem.term_sizes, (0 * x, other))
        hidden -= positive_or(at_zero, positive_or(elsewhere, np.inf))
    return (hidden > 0).any(axis=0)


def _gradient(problem: Problem, point: Candidate, part: str) -> np.ndarray:
    adjoints = problem.adjoints(problem.values(point.x), point.multipliers)
    return getattr(adjoints, part)[: point.x.size].reshape(point.x.shape)


def _slope(problem: Problem, point: Candidate) -> np.ndarray:
    """The length of the Lagrangian's gradient, less what the bounds absorb."""
    slopes = _gradient(problem, point, "columns")
    is_held = np.where(slopes > 0, point.x <= problem.lower, point.x >= problem.upper)
    return np.linalg.norm(np.where(is_held, 0, slopes), axis=1)


@np.errstate(all="ignore")
def advice_on_blur(task: Task, problem: Problem, point: Candidate) -> str:
    terms = (_gradient(problem, point, "sizes") * abs(point.x))[0]
    largest = [k for k in np.argsort(-terms)[:_NAMED] if terms[k] >= terms.max() / 100]
    names = ", ".join(task.layout.path_of(int(k), "x") for k in sorted(largest))
    return (
        f"the terms with {names} cancel so nearly that rounding hides the minimum. Centre and "
        "scale what multiplies them, as by (t - mean) / range, or drop one that the others repeat"
    )
