"""Points of the user's own problem, and which of two is better."""

from typing import Any, NamedTuple

import numpy as np

from diffopt._interior.certificate import allowed_violations
from diffopt._interior.settings import by_member
from diffopt._lifted.lifted import Lifted
from diffopt._lifted.patterns import Vector
from diffopt._lifted.problem import Problem


class Candidate(NamedTuple):
    """A point of the user's problem."""

    x: np.ndarray
    fun: Vector
    violation: Vector
    worth: Vector
    """The value that it competes with: inf if it is infeasible or undefined, and with the worth of
    a violation within the tolerance, so that using that up does not pay."""
    multipliers: np.ndarray

    def where(self, chosen: Vector, other: "Candidate") -> "Candidate":
        """These members from itself, and the rest from the other."""
        if chosen.all() or not chosen.any():
            return self if chosen.any() else other
        return Candidate(*by_member(chosen, self, other))

    def is_no_worse(self, other: "Candidate") -> Vector:
        """Feasible points come first, by value; the others by violation."""
        is_nearer = (self.violation <= other.violation) & (self.violation > 0)
        return np.where(
            np.minimum(self.worth, other.worth) < np.inf, self.worth <= other.worth, is_nearer
        )


def candidate_at(
    problem: Problem, x: np.ndarray, multipliers: Any = 0.0, rooms: Any = 0.0
) -> Candidate:
    """It is feasible if no constraint is broken by more than its room."""
    fun, constraints = problem.outputs(problem.values(x).columns)
    worth, violation = fun, np.zeros(fun.size)
    if constraints.size:
        broken = problem.violations(constraints)
        worth = np.where(
            (broken <= rooms).all(axis=1), fun + (abs(multipliers) * broken).sum(axis=1), np.inf
        )
        violation = broken.max(axis=1)
    multipliers = multipliers + np.zeros(constraints.shape)
    return Candidate(x, fun, violation, np.where(np.isnan(worth), np.inf, worth), multipliers)


def judged(lifted: Lifted, z: Vector, multipliers: Vector, spans: Vector) -> Candidate:
    """The candidate at an iterate, from the multipliers and the spans of all rows."""
    problem, x = lifted.problem, lifted.x_of(z)
    if not problem.constraints.size:
        return candidate_at(problem, x)
    own = lifted.multipliers_of(multipliers)
    own[:, : problem.inequalities].clip(0, out=own[:, : problem.inequalities])
    return candidate_at(
        problem, x, own, allowed_violations(lifted.multipliers_of(spans), problem.graph.precision)
    )
