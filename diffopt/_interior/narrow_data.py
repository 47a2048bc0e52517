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
    has_ended = (end == End.SOLVED) | (end == End.STALLED) | (end == End.UNBOUNDED)
    if not (has_ended := has_ended & (best.worth < np.inf)).any():
        return has_ended
    is_stuck = problem.convexity.of_problem & (end == End.STALLED)
    return has_ended & (is_stuck | has_lost_digits(problem, start, best))


def better_of(problem: Problem, fine: Ending, coarse: Ending, depth: Vector) -> Ending:
    """A minimum of the exact data, where there is one, still measures the gap. That is then a true
    distance, and is held against `depth` alone: the size of the value at 0."""
    (exact, first), (rounded, second) = fine, coarse
    has_minimum = (first.end == End.SOLVED) & (first.gap < np.inf)
    gap = np.where(has_minimum, first.gap + abs(rounded.fun - exact.fun), second.gap)
    scale = np.where(has_minimum, positive_or(depth, abs(exact.fun)), second.scale)
    is_small = gap <= problem.graph.rounding**0.25 * scale
    is_convex = problem.convexity.of_problem  # its gap is judged with the user's own value
    is_solved = ((second.end == End.SOLVED) & is_small) | (has_minimum & is_convex)
    is_ray = (second.end == End.UNBOUNDED) & ~has_minimum
    end = np.select([is_solved, is_ray], [End.SOLVED, End.UNBOUNDED], End.STALLED)
    before, after = (point.worth + rounding_at(problem, point) for point in (exact, rounded))
    is_taken = (is_solved & ~has_minimum) | ((first.end != End.UNBOUNDED) & (after < before))
    verdict = by_member(is_taken, second._replace(end=end, gap=gap, scale=scale), first)
    return rounded.where(is_taken, exact), Verdict(*verdict)
