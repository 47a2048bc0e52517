"""What tells a minimum from other points at which the KKT equations hold."""

import itertools
from collections.abc import Iterator

import numpy as np

from diffopt._interior.certificate import COARSE
from diffopt._interior.newton import Newton
from diffopt._interior.settings import EPS, irregular, positive_or
from diffopt._lifted.operations import Nonsmooth, Step
from diffopt._lifted.patterns import Vector

_LOOKS = 1e-3, -1e-3, 0.1, -0.1
"""How far to look along a direction, as shares of the unknowns' ranges."""
_FLAT_DIRECTIONS = 16


def lower_point_beside(newton: Newton, fall: Vector, wanted: Vector) -> tuple[np.ndarray, Vector]:
    """An x beside the solution at which the Lagrangian is lower, and whether there is one.

    No equation tells an inflection or a flat saddle from a minimum. But the way on from there has
    no curvature along the active rows.
    """
    lifted, point, multipliers = newton.lifted, newton.point, newton.cones.multipliers
    ranges, jacobian = np.maximum(newton.scales.ranges, newton.floors.guesses), lifted.jacobian
    lowest = point.fun + lifted.of_rows.dot(multipliers, point.rows) - newton.scales.noise
    onward, is_lower = lifted.x_of(point.z), np.zeros(lowest.size, bool)
    of_x = lifted.of_z[free := slice(lifted.free.size)]
    is_flat_row = np.ones(lifted.size, bool)
    is_flat_row[lifted.heads.start : lifted.tails.stop] = False
    is_idle = is_flat_row & (point.slack > COARSE * newton.scales.spans)
    for way in _soft_directions(newton, ranges, newton.scales.parts + fall, wanted):
        crosses = abs(jacobian.times(way)) > COARSE * jacobian.times(ranges, jacobian.sizes)
        crosses &= is_flat_row & ~is_idle
        # An unknown that has stayed tiny may yet belong with the others.
        reach = np.fmax(of_x.max(abs(point.z[free])) / of_x.max(abs(way[free])), 1)
        reaches = [np.ones(1), lifted.of_z.spread(reach)][: 1 + (reach > 1 / _LOOKS[-2]).any()]
        for share, stretch in itertools.product(_LOOKS, reaches):
            x = lifted.x_of(z := point.z + share * stretch * way)
            z[free] = x.ravel()[lifted.free]
            beside = lifted.at(z)
            value = beside.fun + lifted.of_rows.dot(multipliers, beside.rows)
            gains = (value < lowest) & ~lifted.of_rows.any(crosses | (is_idle & (beside.rows > 0)))
            onward[gains], lowest[gains], is_lower = x[gains], value[gains], is_lower | gains
    return onward, is_lower


def _soft_directions(
    newton: Newton, ranges: Vector, size: Vector, wanted: Vector
) -> Iterator[Vector]:
    """The softest, by inverse iteration. If that is flat beside a value of this size, others may
    be: then also some mixtures of all that are."""
    lifted, system, x = newton.lifted, newton.system, slice(newton.lifted.free.size)

    def softened(seed: int) -> Vector:
        way, force = irregular(x.stop, seed) * ranges[x], np.zeros(ranges.size)
        for _ in range(2):
            force[x] = way[x] / ranges[x] ** 2
            way = system.solve(force, np.zeros(lifted.size))[0]
            way /= lifted.of_z.spread(positive_or(lifted.of_z[x].max(abs(way / ranges)[x]), 1))
        return way

    yield (way := softened(1))
    curvature = lifted.of_z.dot(way, lifted.hessian_times(newton.curvatures, way))
    leaves_rows = lifted.of_rows.dot(abs(newton.cones.multipliers), abs(lifted.jacobian.times(way)))
    if (wanted & (curvature + leaves_rows <= COARSE * size + newton.scales.noise)).any():
        diagonal, everyone = system.diagonal, np.ones(size.size, bool)
        system.factor(
            diagonal + lifted.of_z.spread(COARSE * positive_or(size, 1)) / ranges**2, everyone
        )
        yield from map(softened, range(2, 2 + _FLAT_DIRECTIONS))
        system.factor(diagonal, everyone)


def is_on_a_ridge(newton: Newton, any_kink: bool = False) -> Vector:
    """Whether x is at a jump, or at a kink that is not lifted and that the objective falls with.
    On its other side the way may lead down."""
    lifted, values = newton.lifted, newton.point.values
    sizes, ties = np.nan_to_num(abs(values.columns), posinf=0), np.zeros(values.columns.size, bool)
    sizes[lifted.columns], adjoints = newton.scales.units, newton.expansion.adjoints.uncancelled()
    for stage, at in zip(lifted.stages, values.inputs, strict=True):
        if not stage.is_lifted and isinstance(stage.operation, Nonsmooth):
            reach = EPS**0.5 * stage.matrix.times(sizes, stage.matrix.sizes)
            weights = adjoints[stage.columns]
            matters = isinstance(stage.operation, Step) | (
                (weights != 0) if any_kink else (weights < 0)
            )
            ties[stage.columns] = matters & stage.operation.ties(at, reach)
    return lifted.problem.owners.any(ties)
