"""Whether a direction that Newton's steps cannot see may be taken for one that changes nothing.

It may if the columns are dependent to rounding and otherwise far from it, as with a sum beside its
terms: then their numerical rank is plain. The powers of a timestamp fade one after another. What
the last of them would have gained is lost with their digits, and no equation shows it.
"""

from collections.abc import Callable

import numpy as np

from diffopt._interior.certificate import COARSE
from diffopt._interior.kkt import KKTSystem
from diffopt._interior.newton import Newton
from diffopt._interior.settings import EPS, irregular, positive_or
from diffopt._lifted.patterns import Vector

_NULL, _FAINT = EPS, 1e-7
"""Singular values of the rows, each scaled to 1. Up to the first they are rounding, and up to the
second a Gram matrix loses them."""


def has_unclear_rank(newton: Newton, wanted: Vector) -> Vector:
    """It may leave the system with other factors."""
    system, factors = newton.system, newton.system.factors
    (rows, left, right), members = system.terms, factors.members
    if not (wanted.any() and rows.columns.size):
        return np.zeros(wanted.size, bool)
    scales = 1 / positive_or(rows.transposed_times(np.ones(rows.height), rows.sizes), 1)
    start = irregular(members.size) * scales

    def size(way: Vector) -> tuple[Vector, Vector]:
        return members.max(abs(way) / scales), np.array(COARSE)

    if not (wanted := _unseen(system, system.weights, start, size, wanted)[1]).any():
        return wanted

    weights = positive_or(rows.times(scales, rows.sizes), np.inf)[left] ** -2 * (left == right)
    weights[system.terms_of(_idle_constraints(newton))] = 0
    of_rows = np.bincount(left, weights, rows.height)
    diagonal = positive_or(rows.transposed_times(of_rows, rows.numbers**2), 1)
    factors.factor(weights, max(_FAINT**2, factors.least_diagonal) * diagonal, wanted)
    owners = members[rows.columns.take(rows.starts[:-1], mode="clip")]

    def image(way: Vector) -> tuple[Vector, Vector]:
        """Its length in the rows, and the rounding of that."""
        images = rows.times(way), rows.times(abs(way) + COARSE * scales, rows.sizes)
        length, terms = (np.sqrt(owners.dot(of_rows, one**2)) for one in images)
        return length, _NULL * terms

    way, wanted = _unseen(system, weights, start, image, wanted)
    length, rounding = image(way)
    return wanted & (length < _FAINT / _NULL * rounding)


def _unseen(
    system: KKTSystem,
    weights: Vector,
    way: Vector,
    measure: Callable[[Vector], tuple[Vector, Vector]],
    wanted: Vector,
) -> tuple[Vector, Vector]:
    """What is left of a direction by steps to the least of the quadratic form with these weights,
    and whether its measure stays above the floor that comes with it."""
    (rows, left, right), last, is_fading = system.terms, np.array(np.inf), wanted
    while is_fading.any():
        pushes = np.bincount(left, weights * rows.times(way)[right], rows.height)
        way = way - system.factors.solve(rows.transposed_times(pushes))
        size, floor = measure(way)
        wanted = wanted & (size > floor)
        is_fading, last = is_fading & wanted & (size < last / 2), size
    return way, wanted


def _idle_constraints(newton: Newton) -> Vector:
    lifted = newton.lifted
    is_idle, own = np.zeros(lifted.size, bool), slice(lifted.ineq.start, lifted.bounds.stop)
    is_idle[own] = newton.point.slack[own] > COARSE * newton.scales.spans[own]
    return is_idle
