"""From a solution of the lifted problem to a certified minimum of the user's."""

import enum
from typing import NamedTuple

import numpy as np

from diffopt._interior.candidates import Candidate, judged
from diffopt._interior.certificate import COARSE
from diffopt._interior.newton import Direction, Newton
from diffopt._interior.rank import unseen_gain
from diffopt._interior.second_order import is_on_a_ridge, lower_point_beside
from diffopt._interior.settings import EPS, by_member, positive_or
from diffopt._lifted.patterns import Vector

_FLAT = 100
"""Terms of a curvature that cancel to this many roundings leave none."""


class End(enum.IntEnum):
    NOT_YET = 0
    SOLVED = 1
    STALLED = 2
    NON_FINITE = 3
    UNBOUNDED = 4
    INFEASIBLE = 5
    """The least violation nearby is not 0."""
    TO_RESTORE = 6
    TO_DESCEND = 7
    TO_COARSEN = 8
    """It waits to begin again."""


class Verdict(NamedTuple):
    """What a step tells of each member."""

    end: Vector
    noise: Vector
    terms: Vector
    """As `Scales` has them."""
    stationarity: Vector
    """The length of the Lagrangian's gradient."""
    gap: Vector
    """At a solution, how much lower the value could be if the problem is convex."""
    scale: Vector
    """What that is small or large beside."""
    onward: np.ndarray
    """The x to begin again from."""

    @classmethod
    def of(cls, end: Vector, newton: Newton, x: np.ndarray) -> "Verdict":
        stationarity = np.sqrt(newton.lifted.of_z.dot(newton.residual, newton.residual))
        gap, scales = np.full(end.size, np.inf), newton.scales
        return cls(end, scales.noise, scales.terms, stationarity, gap, np.zeros(end.size), x)


def finish(
    newton: Newton,
    predictor: Direction,
    here: Candidate,
    verdict: Verdict,
    is_solved: Vector,
    fall: Vector,
    depth: Vector,
) -> tuple[Candidate, Verdict]:
    """For the members whose equations hold: the point after a last Newton step, and whether that
    is a minimum of the user's problem. `fall` is that of the value since the start, and `depth`
    the size of the value at 0."""
    lifted, scales, point, cones = newton.lifted, newton.scales, newton.point, newton.cones
    gap = cones.gap + lifted.of_rows.dot(abs(cones.multipliers), abs(newton.infeasibility))
    gap += 2 * newton.decrement(predictor) + newton.dual_shortfall + scales.resolution
    end, onward, convexity = np.full(gap.size, End.SOLVED), here.x, lifted.problem.convexity
    is_in_doubt = is_solved & ~convexity.of_problem & ~is_at_the_least(newton)
    if is_in_doubt.any():
        onward, is_lower = lower_point_beside(newton, np.minimum(fall, depth), is_in_doubt)
        # On the way into a pole, the noise grows until every equation passes.
        height = _parts(newton) + positive_or(depth, 0) + fall + newton.floors.value / COARSE**2
        is_drowned = scales.noise > lifted.problem.graph.precision**0.25 * height
        end[is_in_doubt & (newton.is_curved_down | is_drowned | is_on_a_ridge(newton))] = (
            End.STALLED
        )
        end[is_in_doubt & is_lower] = End.TO_DESCEND
    is_coarse = lifted.problem.graph.precision > EPS
    wanted = is_solved & (convexity.of_problem | is_coarse)
    gap += unseen_gain(newton, predictor, wanted, abs(point.fun) + np.minimum(fall, depth))

    step = newton.last_step(predictor, is_solved)
    multipliers = cones.multipliers + step.multipliers
    last = judged(lifted, _after_last_step(newton, step.z), multipliers, scales.spans)
    last = last.where(is_kept := last.worth <= here.worth + scales.resolution / 2, here)
    residual = np.where(lifted.of_z.spread(is_kept), newton.residual_after(step), newton.residual)
    # If the objective did not rise with some top all the way, that top has left its kink behind.
    agrees = abs(last.fun - point.fun) <= 2 * scales.noise + (here.worth - here.fun)
    end[~agrees | (last.worth == np.inf)] = End.STALLED
    found = verdict._replace(
        end=end,
        stationarity=np.sqrt(lifted.of_z.dot(residual, residual)),
        gap=gap + abs(last.fun - point.fun),
        scale=positive_or(depth, fall) + _data_terms(newton),
        onward=onward,
    )
    return last.where(is_solved, here), Verdict(*by_member(is_solved, found, verdict))


def is_at_the_least(newton: Newton) -> Vector:
    """Whether the value is as low as its signs allow, which proves more than any equation."""
    problem = newton.lifted.problem
    is_free = not problem.constraints.size
    return is_free & (newton.point.fun - problem.convexity.least <= newton.scales.noise / 4)


def is_on_a_ray(newton: Newton, first: Vector) -> Vector:
    """Whether a convex value has fallen along a direction whose curvature cancels, as in a singular
    quadratic form, until the rounding of that curvature covers the fall."""
    scales, problem, fall = newton.scales, newton.lifted.problem, first - newton.point.fun
    has_no_floor = problem.convexity.of_problem & (problem.convexity.least == -np.inf)
    is_covered = has_no_floor & (scales.noise > COARSE * fall) & (fall > abs(first))
    if not is_covered.any():
        return is_covered
    parts, bending = _parts(newton), newton.lifted.of_z.dot(scales.curvatures, abs(newton.point.z))
    is_flat = parts < _FLAT * problem.graph.precision * bending
    return is_covered & (fall > problem.graph.rounding**0.5 * parts) & is_flat


def _after_last_step(newton: Newton, step: Vector) -> Vector:
    """What that takes to 0 or to a bound is put exactly there."""
    lifted, size = newton.lifted, newton.lifted.free.size
    x, step = (newton.point.z + step)[:size], step[:size]
    negligible = np.maximum(COARSE * abs(step), EPS * newton.scales.units[:size])
    for side in (
        0 * x,
        lifted.problem.lower.ravel()[lifted.free],
        lifted.problem.upper.ravel()[lifted.free],
    ):
        x = np.where(abs(x - side) <= negligible, side, x)
    return x


def _parts(newton: Newton) -> Vector:
    """The size of what the objective adds up, linear terms too."""
    lifted, scales = newton.lifted, newton.scales
    return scales.parts + lifted.of_z.dot(
        abs(lifted.problem.weights[lifted.columns]), scales.ranges
    )


def _data_terms(newton: Newton) -> Vector:
    """The size of the value's parts, and what a change of each datum by its own size is worth."""
    lifted, adjoints = newton.lifted, newton.expansion.adjoints
    owners, pushes = lifted.problem.owners, abs(newton.cones.multipliers)
    pushes[lifted.constraint_rows] = 0  # dependent ones may have any size
    total = _parts(newton) + lifted.of_rows.dot(pushes, abs(lifted.offsets))
    for stage, slopes in zip(lifted.stages, adjoints.slopes, strict=True):
        if slopes is not None:
            worths = stage.groups.sum(np.nan_to_num(abs(slopes * stage.inputs.offset), posinf=0))
            total += owners[stage.columns].dot(abs(adjoints.columns[stage.columns]), worths)
    return total
