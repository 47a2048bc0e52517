"""Data in float32, whose roundings a method in float64 takes for facts.

A flat direction then has a slight slope or curvature, and the method follows that until the
rounding of the value covers what was gained. Such a member is solved again to the precision of its
data, and the better of the two ends is kept.
"""

import numpy as np

from diffopt._interior.candidates import Candidate
from diffopt._interior.finish import End, Verdict
from diffopt._interior.settings import by_member
from diffopt._lifted.operations import PRODUCT
from diffopt._lifted.patterns import Vector
from diffopt._lifted.problem import Problem

_GROWTH = 10
Ending = tuple[Candidate, Verdict]


def rounding_at(problem: Problem, point: Candidate) -> Vector:
    """That of the value, in the dtype of the data."""
    values = problem.values(point.x)
    sizes = problem.adjoints(values).sizes
    terms = problem.owners.dot(sizes, np.nan_to_num(abs(values.columns), posinf=0))
    return problem.graph.rounding * (abs(point.fun) + terms)


def has_lost_digits(problem: Problem, start: Candidate, best: Candidate) -> Vector:
    """Half of those of the value, on the way from the start."""
    rounding = rounding_at(problem, best)
    is_noisy = rounding > problem.graph.rounding**0.5 * abs(best.fun)
    return is_noisy & (is_noisy.any() and rounding > _GROWTH * rounding_at(problem, start))


def follows_rounding(problem: Problem, start: Candidate, ending: Ending) -> Vector:
    """Whether it has ended with its digits lost, or with no gap though it is convex."""
    best, end, has_no_gap = ending[0], ending[1].end, ending[1].gap == np.inf
    is_at_rest = (end == End.SOLVED) | (end == End.STALLED)
    has_ended = (is_at_rest | (end == End.UNBOUNDED)) & (best.worth < np.inf)
    if not has_ended.any():
        return has_ended
    is_open = is_at_rest & problem.convexity.of_problem & ((end == End.STALLED) | has_no_gap)
    return has_ended & (is_open | has_lost_digits(problem, start, best))


def better_of(problem: Problem, fine: Ending, coarse: Ending, depth: Vector) -> Ending:
    """Unless the exact data have no minimum, what they allowed counts in the gap. That is then a
    true distance, and is held against `depth` alone: the size of the value at 0 or the start."""
    (exact, first), (rounded, second), convexity = fine, coarse, problem.convexity
    # The floor of a quadratic form holds only to rounding.
    is_a_form = any(stage.operation is PRODUCT for stage in problem.stages)
    has_floor = (convexity.least > -np.inf) & ((first.end == End.SOLVED) | (not is_a_form))
    height = np.maximum(depth, abs(rounded.fun))
    is_proved = (first.end == End.SOLVED) & (first.gap <= problem.graph.rounding**0.75 * height)
    has_minimum = is_proved | has_floor
    gap = np.where(has_minimum & (first.gap < np.inf), first.gap, second.gap)
    gap += np.where(has_minimum, np.maximum(rounded.fun - exact.worth, 0), 0)
    scale = np.where(has_minimum, height, second.scale)

    is_small = (second.end == End.SOLVED) & (gap <= problem.graph.rounding**0.25 * scale)
    # The gap of a convex problem is judged later, with the user's own value.
    is_solved = is_small | (
        convexity.of_problem & ((first.end == End.SOLVED) | (second.end == End.SOLVED))
    )
    is_ray = (second.end == End.UNBOUNDED) & (first.end != End.SOLVED)
    end = np.select([is_solved, is_ray], [End.SOLVED, End.UNBOUNDED], End.STALLED)
    before, after = (point.worth + rounding_at(problem, point) for point in (exact, rounded))
    is_taken = (is_small & ~is_proved) | ((first.end != End.UNBOUNDED) & (after < before))
    verdict = by_member(is_taken, second._replace(end=end, gap=gap, scale=scale), first)
    return rounded.where(is_taken, exact), Verdict(*verdict)
