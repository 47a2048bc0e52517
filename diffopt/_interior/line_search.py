"""Backtracking on the objective with its barrier and an l1 penalty for the constraints."""

from typing import NamedTuple

import numpy as np

from diffopt._interior.newton import Direction, Newton
from diffopt._interior.settings import positive_or
from diffopt._lifted.lifted import Point
from diffopt._lifted.patterns import Vector

_ARMIJO = 1e-4
_MAX_TRIALS = 28
_HALVINGS = 4
"""After these the step is quartered."""


class Merit(NamedTuple):
    barrier: Vector
    penalties: Vector
    """For each row of a constraint."""
    slope: Vector
    """Along the direction, without the penalties."""


def line_search(
    newton: Newton, step: Direction, length: Vector, merit: Merit, wanted: Vector
) -> tuple[Point, Vector, Vector]:
    """The new point, the part of `length` that led there or 0, and the count of trials.

    If the whole step fails, the path is bent by a second-order correction, which lets it follow
    curved kinks and constraints.
    """
    lifted, start, rows = newton.lifted, newton.point, newton.lifted.loose_rows
    of_z, of_rows = lifted.of_z, lifted.of_rows

    def penalty(point: Point) -> Vector:
        return of_rows[rows].dot(merit.penalties, abs(point.rows[rows] + point.slack[rows]))

    # Negative curvature across the constraints can make the penalties too weak for descent.
    broken = penalty(start)
    boost = np.where(merit.slope > broken, 2 * merit.slope / positive_or(broken, np.inf), 1)
    slope = np.minimum(merit.slope - boost * broken, 0)
    part, goes_on, trials, bend = 1.0 * wanted, wanted, 0 * wanted, None
    for trial in range(_MAX_TRIALS + 1):
        z = _moved(start.z, of_z.spread(part * length), step.z)
        z = z if bend is None else _moved(z, of_z.spread(part**2 * (trials > 0)), bend)
        point = lifted.placed(z, _moved(start.slack, of_rows.spread(part * length), step.slack))
        rise = point.fun - start.fun - merit.barrier * newton.cones.log_gain(point.slack)
        rise += boost * (penalty(point) - broken)
        goes_on = (
            goes_on & ~(rise <= _ARMIJO * part * length * slope + newton.scales.noise) & (part > 0)
        )
        trials = trials + goes_on
        if not goes_on.any():
            break
        if trial == 0 and (bend := _correction(newton, z, step, length)) is not None:
            continue
        part = np.where(
            goes_on, part * (trial < _MAX_TRIALS - 1) / (2 if trial <= _HALVINGS else 4), part
        )
    return point, part, trials + wanted


def _moved(start: Vector, lengths: Vector, step: Vector) -> Vector:
    """A member that stays may have no step at all."""
    return start + (lengths * step if lengths.all() else np.where(lengths > 0, lengths * step, 0))


def _correction(newton: Newton, z: Vector, step: Direction, length: Vector) -> Vector | None:
    """What brings the rows at z back to their linear model, unless that is more than the step."""
    lifted, units = newton.lifted, newton.scales.units
    if lifted.is_constant[0]:
        return None
    lengths = lifted.of_rows.spread(length)
    expected = (1 - lengths) * newton.infeasibility - newton.point.slack - lengths * step.slack
    bend = newton.system.solve(np.zeros(z.size), expected - lifted.at(z).rows)[0]
    is_small = lifted.of_z.max(abs(bend) / units) < length * lifted.of_z.max(abs(step.z) / units)
    return np.where(lifted.of_z.spread(is_small), bend, 0)
