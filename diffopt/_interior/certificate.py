"""The test of first-order optimality: the KKT equations of the lifted problem, to rounding.

Each equation is held against the sizes of its own terms, so the test is the same in any units of
the objective, of each constraint and of each unknown.
"""

from typing import NamedTuple

import numpy as np

from diffopt._interior.cones import Cones
from diffopt._interior.settings import EPS, positive_or
from diffopt._lifted.lifted import Expansion, Lifted, Point
from diffopt._lifted.patterns import Vector

COARSE = EPS**0.25
"""A relative difference above this is real, whatever the conditioning."""
_ROUNDINGS = 4
_NOISE = 30
"""In resolutions."""


class Floors(NamedTuple):
    """What is as good as 0, for a solution that has no size of its own to go by."""

    guesses: Vector
    """For each unknown, its size as the start suggests it."""
    extents: Vector
    """The largest that it has been. A start at 0 suggests nothing, so this corrects the guess."""
    value: Vector

    @property
    def sizes(self) -> Vector:
        return np.where(self.extents > 0, np.minimum(self.guesses, self.extents), self.guesses)


class Scales(NamedTuple):
    """The sizes of the terms of the KKT equations at a point."""

    units: Vector
    """The size of each unknown."""
    ranges: Vector
    """How far each may go. One that passes near 0 must not be held there."""
    slopes: Vector
    """For each unknown, the sum of the sizes of the terms of the Lagrangian's gradient."""
    curvatures: Vector
    """How much that changes, at most, if every unknown changes by its unit."""
    spans: Vector
    """Likewise for each row."""
    resolution: Vector
    """The least change of the value that counts."""
    terms: Vector
    """The sum of the sizes of all that is rounded on the way to the value."""
    parts: Vector
    """Likewise for the nodes that the objective adds up."""

    @classmethod
    def of(
        cls, lifted: Lifted, point: Point, expansion: Expansion, floors: Floors, tolerance: float
    ) -> "Scales":
        problem, sizes, least = lifted.problem, abs(point.z), floors.sizes
        units, columns = np.maximum(sizes, COARSE * least), abs(point.values.columns)
        if not np.isfinite(columns.sum()):  # in a branch that is not taken
            columns[~np.isfinite(columns)] = 0
        curvatures = lifted.hessian_times(abs(expansion.curvatures), units, lifted.curved.sizes)
        if lifted.eq.stop > lifted.eq.start:
            shared = np.minimum(_sizes_by_equations(lifted, sizes), least)
            columns[lifted.columns] = np.maximum(sizes, COARSE * shared)
        rounding = abs(point.fun) + problem.owners.dot(expansion.adjoints.sizes, columns)
        columns[: problem.lower.size + problem.data.size] = 0
        parts = problem.owners.dot(abs(problem.weights), columns)
        bending = lifted.of_z.dot(curvatures, sizes**2 / units)
        resolution = tolerance * parts + (tolerance / 100) ** 2 * bending
        resolution += _ROUNDINGS * problem.graph.precision * rounding + floors.value
        rounding += problem.graph.rounding * bending  # all there is where a fit is exact
        spans = lifted.jacobian.times(units, lifted.jacobian.sizes)
        if lifted.carried.size:  # a state near 0 still has the rounding of what made it
            (made := units.copy())[lifted.carried] = spans[lifted.eq.stop :]
            spans = lifted.jacobian.times(made, lifted.jacobian.sizes)
        slopes = expansion.adjoints.sizes[lifted.columns]
        return cls(
            units, np.maximum(sizes, least), slopes, curvatures, spans, resolution, rounding, parts
        )

    @property
    def noise(self) -> Vector:
        """Values that differ by no more than this may be the same."""
        return _NOISE * self.resolution

    @property
    def least_gap(self) -> Vector:
        """There is no use in aiming below this."""
        return self.resolution / 4


def _sizes_by_equations(lifted: Lifted, sizes: Vector) -> Vector:
    """An unknown that goes to 0 is still rounded with the other terms of its equations."""
    jacobian, is_equation = lifted.jacobian, np.zeros(lifted.size)
    is_equation[lifted.eq] = 1
    terms = jacobian.transposed_times(
        is_equation * jacobian.times(sizes, jacobian.sizes), jacobian.sizes
    )
    return terms / positive_or(jacobian.transposed_times(is_equation, jacobian.numbers**2), 1)


def allowed_violations(spans: Vector, precision: float) -> Vector:
    """Some 1e-10 of a row's terms, but at most 2e-8 unless their rounding is more."""
    share = precision**0.625
    return np.clip(100 * share, precision**0.8 * spans, share * spans)


class Errors(NamedTuple):
    """How far a point is from the KKT equations, in multiples of what the test allows."""

    equations: Vector
    """The worst entry of the Lagrangian's gradient, or the worst constraint."""
    gap: Vector
    """The duality gap."""
    allowed: Vector
    """For each entry of the gradient."""
    resolution: Vector

    @classmethod
    def of(
        cls,
        point: Point,
        residual: Vector,
        cones: Cones,
        scales: Scales,
        floors: Floors,
        tolerance: float,
    ) -> "Errors":
        lifted, gap = cones.lifted, cones.gap / scales.resolution
        allowed = tolerance * (scales.slopes + scales.curvatures)
        floor = lifted.of_z.spread(floors.value) / scales.units
        allowed += floor + np.sqrt(floor * scales.curvatures)
        if (gap <= _NOISE).any():
            allowed += lifted.jacobian.transposed_times(
                _unbalanced(cones, scales), lifted.jacobian.sizes
            )
        equations = lifted.of_z.max(abs(residual) / allowed)
        if (rows := lifted.loose_rows).size:
            sizes = scales.spans[rows] + point.slack[rows]
            room = positive_or(allowed_violations(sizes, lifted.problem.graph.precision), EPS**2)
            broken = lifted.of_rows[rows].max(abs(point.rows[rows] + point.slack[rows]) / room)
            equations = np.maximum(equations, broken)
        return cls(equations, gap, allowed, scales.resolution)

    @property
    def worst(self) -> Vector:
        return np.maximum(self.equations, self.gap)

    def are_within(self, idle: Vector, decrement: Vector | float = 0) -> Vector:
        """Whether the test is passed. After steps that gain nothing, noise will do: where many
        rows are active at once, the multipliers cannot be computed to the last digit."""
        widest = np.minimum(3.0**idle, _NOISE)
        gain = decrement / self.resolution
        balances = self.equations <= np.where(gain <= COARSE, widest**2, 1)
        return balances & (self.gap + gain <= widest)


def _unbalanced(cones: Cones, scales: Scales) -> Vector:
    """The part of each multiplier that nothing need balance: where the objective is flat, the last
    push of a row that is idle."""
    lifted, pushes = cones.lifted, abs(cones.multipliers)
    is_idle = pushes * scales.spans <= EPS**0.5 * lifted.of_rows.spread(scales.resolution)
    is_idle[lifted.linear] = (cones.slack > COARSE * scales.spans)[lifted.linear]
    head, tail = cones.parts(cones.slack)
    is_idle[lifted.heads] = (
        head - np.sqrt(lifted.cones.dot(tail, tail)) > COARSE * scales.spans[lifted.heads]
    )
    is_idle[lifted.tails] = lifted.cones.spread(is_idle[lifted.heads])
    return pushes * is_idle
