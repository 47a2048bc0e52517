"""What the directions that Newton's steps cannot see may still gain.

Nothing, if the columns are dependent to rounding and otherwise far from it, as with a sum beside
its terms: then their numerical rank is plain. The powers of a timestamp fade one after another.
What the last of them would have gained is lost with their digits, and no equation shows it. The
columns of a kernel fade too, but there the rounding of the penalty `x @ K @ x` sets a limit.
"""

from collections.abc import Callable

import numpy as np

from diffopt._interior.certificate import COARSE
from diffopt._interior.kkt import KKTSystem
from diffopt._interior.newton import Direction, Newton
from diffopt._interior.settings import irregular, positive_or
from diffopt._lifted.patterns import Vector

_FAINT = 400
"""In roundings: a curvature that is too near to none for the rank to be plain."""


def unseen_gain(newton: Newton, predictor: Direction, wanted: Vector, size: Vector) -> Vector:
    """For a value of this size. It may leave the system with other factors."""
    system, members, rows = newton.system, newton.system.factors.members, newton.system.terms.rows
    gain = np.where(wanted & newton.slopes_on(predictor), np.inf, 0)
    if not (wanted.any() and rows.columns.size):
        return gain
    scales = 1 / positive_or(rows.transposed_times(np.ones(rows.height), rows.sizes), 1)

    def length(way: Vector) -> tuple[Vector, Vector]:
        return members.max(abs(way) / scales), np.array(COARSE)

    way, is_flat = _unseen(system, system.weights, irregular(members.size) * scales, length, wanted)
    if not is_flat.any():
        return gain
    hold, tether = newton.hold, system.diagonal
    is_held = is_flat & ~members.any((abs(way) > COARSE * scales) & (hold[: way.size] == 0))
    gain[_fades(newton, scales, is_flat & ~is_held & (gain == 0))] = np.inf
    if is_held.any():
        is_definite = system.factor(positive_or(hold, tether), is_held)
        limit = np.where(is_definite, newton.decrement(newton.predictor()), np.inf)
        # The slopes of a kernel fade with its curvatures. Those of normal equations fade as their
        # roots, so each faint direction gains as much as the last, and the lost ones would too.
        eps = newton.lifted.problem.graph.precision
        limit[limit + eps * newton.scales.terms > eps**0.5 * size] = np.inf
        gain, system.diagonal = np.where(is_held, limit, gain), tether
    return gain


def _fades(newton: Newton, scales: Vector, wanted: Vector) -> Vector:
    """Whether the rows, each scaled to 1, have a singular value that is faint but no rounding."""
    if not wanted.any():
        return wanted
    system, factors, eps = (
        newton.system,
        newton.system.factors,
        newton.lifted.problem.graph.precision,
    )
    (rows, left, right), members = system.terms, factors.members
    sizes = positive_or(rows.times(scales, rows.sizes), np.inf)
    owners = members[rows.columns.take(rows.starts[:-1], mode="clip")]
    weights = 1 / (sizes[left] * sizes[right])
    weights[system.terms_of(_idle_constraints(newton))] = 0
    if newton.lifted.is_mixed.any():  # products are semidefinite only in their own proportions
        own = owners[left[curved := slice(newton.curvatures.size)]]
        usual = own.mean(abs(newton.curvatures) / positive_or(weights[curved], np.inf))
        weights[curved] = newton.curvatures / own.spread(positive_or(usual, 1))
    ratios = np.nan_to_num(sizes[right] / sizes[left], posinf=0)
    of_rows = np.bincount(left, abs(weights) * ratios, rows.height)
    diagonal = positive_or(rows.transposed_times(of_rows, rows.numbers**2), 1)
    factors.factor(weights, max(_FAINT * eps, factors.least_diagonal) * diagonal, wanted)

    def terms(way: Vector) -> Vector:
        return rows.times(abs(way) + COARSE * scales, rows.sizes)

    def length(entries: Vector) -> Vector:
        return np.sqrt(owners.dot(of_rows, entries**2))

    def image(way: Vector) -> tuple[Vector, Vector]:
        """Its length in the rows, and the rounding of that: one for each addition that counts."""
        sums, squares = terms(way), rows.times(way**2 + (COARSE * scales) ** 2, rows.numbers**2)
        additions = np.clip(sums**2 / positive_or(squares, np.inf) - 1, 1, _FAINT**0.5)
        return length(rows.times(way)), eps * length(additions * sums)

    way, wanted = _unseen(system, weights, irregular(members.size) * scales, image, wanted)
    return wanted & (length(rows.times(way)) < (_FAINT * eps) ** 0.5 * length(terms(way)))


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
