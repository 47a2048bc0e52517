"""From a solution of the lifted problem to a certified minimum of the user's."""

from typing import NamedTuple

import numpy as np

from diffopt._interior.certificate import COARSE
from diffopt._interior.newton import Direction, Newton
from diffopt._interior.settings import EPS, irregular
from diffopt._lifted.operations import Nonsmooth, Step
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
        return Candidate(*(np.where(chosen, a.T, b.T).T for a, b in zip(self, other, strict=True)))

    def is_no_worse(self, other: "Candidate") -> Vector:
        """Feasible points come first, by value; the others by violation."""
        is_nearer = (self.violation <= other.violation) & (self.violation > 0)
        return np.where(
            np.minimum(self.worth, other.worth) < np.inf, self.worth <= other.worth, is_nearer
        )


def judged(
    problem: Problem, x: np.ndarray, multipliers: np.ndarray, rooms: np.ndarray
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
    return Candidate(x, fun, violation, np.where(np.isnan(worth), np.inf, worth), multipliers)


def finish(
    newton: Newton, step: Direction, here: Candidate, rooms: np.ndarray, lowest: Vector
) -> tuple[Candidate, Vector]:
    """The point after a last Newton step, and whether it is a minimum of the user's problem."""
    lifted, scales, problem = newton.lifted, newton.scales, newton.lifted.problem
    multipliers = lifted.multipliers_of(newton.cones.multipliers + step.multipliers)
    multipliers[:, : problem.inequalities].clip(0, out=multipliers[:, : problem.inequalities])
    last = judged(problem, _after_last_step(newton, step.z), multipliers, rooms)
    last = last.where(last.worth <= here.worth + scales.resolution / 10, here)
    # If the objective did not rise with some top all the way, that top has left its kink behind.
    is_minimum = abs(last.fun - newton.point.fun) <= 2 * scales.noise + (here.worth - here.fun)
    # Newton's step creeps up to a point of inflection from one side, and no equation tells that
    # from a minimum.
    size = lifted.of_z.spread(lifted.of_z.max(abs(step.z) / (reach := COARSE * scales.ranges)))
    offset = np.where(size > 0, step.z / size, reach * irregular(reach.size))
    for z in newton.point.z + offset, newton.point.z - offset:
        lowest = np.minimum(lowest, judged(problem, lifted.x_of(z), multipliers, rooms).worth)
    is_minimum &= (last.worth <= lowest + scales.noise) & (last.worth < np.inf)
    return last, is_minimum & ~is_on_a_ridge(newton)


def _after_last_step(newton: Newton, step: Vector) -> np.ndarray:
    """What that takes to 0 or to a bound is put exactly there."""
    lifted, size = newton.lifted, newton.lifted.free.size
    x, step = (newton.point.z + step)[:size], step[:size]
    negligible = np.maximum(COARSE * abs(step), EPS * newton.scales.units[:size])
    for exact in (
        0,
        *(side.ravel()[lifted.free] for side in (lifted.problem.lower, lifted.problem.upper)),
    ):
        x = np.where(abs(x - exact) <= negligible, exact, x)
    return lifted.x_of(x)


def is_on_a_ridge(newton: Newton, any_kink: bool = False) -> Vector:
    """Whether x is at a jump, or at a kink that is not lifted and that the objective falls with.
    On its other side the way may lead down."""
    lifted, values = newton.lifted, newton.point.values
    sizes, ties = np.nan_to_num(abs(values.columns), posinf=0), np.zeros(values.columns.size, bool)
    sizes[lifted.columns] = newton.scales.units
    for stage, at in zip(lifted.stages, values.inputs, strict=True):
        if not stage.is_lifted and isinstance(stage.operation, Nonsmooth):
            reach = EPS**0.5 * stage.matrix.times(sizes, stage.matrix.sizes)
            weights = newton.adjoints[stage.columns]
            matters = isinstance(stage.operation, Step) | (
                (weights != 0) if any_kink else (weights < 0)
            )
            ties[stage.columns] = matters & stage.operation.ties(at, reach)
    return lifted.problem.owners.any(ties)
