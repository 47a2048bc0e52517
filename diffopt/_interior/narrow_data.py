"""Data in float32, whose roundings a method in float64 takes for facts.

A flat direction then has a slight slope or curvature, and the method follows that until the
rounding of the value covers what was gained. Such a member is solved again to the precision of its
data, and the better of the two ends is kept.
"""

import numpy as np

from diffopt._interior.candidates import Candidate
from diffopt._interior.finish import End, Verdict
from diffopt._interior.settings import by_member, positive_or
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


def follows_rounding(problem: Problem, start: Candidate, best: Candidate, end: Vector) -> Vector:
    """Whether it has ended with its digits lost, or has stalled though convex."""
    is_convex = problem.convexity.of_problem
    is_lost = (end == End.STALLED) | (end == End.UNBOUNDED) | (is_convex & (end == End.SOLVED))
    if not (is_lost := is_lost & (best.worth < np.inf)).any():
        return is_lost
    return is_lost & (has_lost_digits(problem, start, best) | (is_convex & (end == End.STALLED)))


def better_of(problem: Problem, fine: Ending, coarse: Ending, depth: Vector) -> Ending:
    """A minimum of the exact data, where there is one, still measures the gap. That is then a true
    distance, and is held against `depth` alone: the size of the value at 0."""
    (exact, first), (rounded, second) = fine, coarse
    has_minimum = first.end == End.SOLVED
    gap = np.where(has_minimum, first.gap + abs(rounded.fun - exact.fun), second.gap)
    end = np.where((second.end == End.SOLVED) & (gap == np.inf), End.STALLED, second.end)
    end[has_minimum] = End.SOLVED
    before, after = (point.worth + rounding_at(problem, point) for point in (exact, rounded))
    is_taken = ((end == End.SOLVED) & ~has_minimum) | (
        (first.end != End.UNBOUNDED) & (after < before)
    )
    scale = np.where(has_minimum, positive_or(depth, abs(exact.fun)), second.scale)
    verdict = by_member(is_taken, second._replace(end=end, gap=gap, scale=scale), first)
    return rounded.where(is_taken, exact), Verdict(*verdict)
