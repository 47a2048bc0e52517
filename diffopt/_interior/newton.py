"""Primal-dual Newton directions for the lifted problem (Nocedal and Wright, chapter 19)."""

import functools
from typing import NamedTuple

import numpy as np

from diffopt._interior.certificate import COARSE, Errors, Floors, Scales
from diffopt._interior.cones import Cones
from diffopt._interior.kkt import KKTSystem
from diffopt._interior.settings import EPS, positive_or
from diffopt._lifted.lifted import Point
from diffopt._lifted.patterns import Vector

_SHIFT_GROWTH = 8
_MAX_SHIFT = 1e3
"""A shift of 1 makes the Hessian diagonally dominant, so only NaN gets this far."""
_POOR_STEP = 0.1
_FAIR_STEP = 0.3
_SHORT_STEP = 0.2
"""As a share of each unknown's range."""
_GENTLE = 0.01
"""The share of the value that a slope gains over such a range."""
_ROOM_WHEN_BLOCKED = 0.05
_MAX_RISE = 10
"""Of the barrier, in one step."""
_ROUNDINGS = 3
_REFINEMENTS = 5
_ACCURACY = 1e-2
"""Of a direction, as a share of what it is to put right."""


def _drift(precision: float) -> float:
    """The share of the gradient's terms that it takes to move an unknown by its range. Sums gather
    far more roundings than data have."""
    return max(200 * EPS, 10 * precision)


def _cancelling(precision: float) -> float:
    """What rounding can take from a curvature, as a share of its terms."""
    return max(16 * EPS, precision)


class Direction(NamedTuple):
    z: Vector
    slack: Vector
    multipliers: Vector


class Newton:
    """The KKT equations at one iterate: how well they hold, and the steps that they give."""

    def __init__(
        self, system: KKTSystem, point: Point, multipliers: Vector, floors: Floors, tolerance: float
    ) -> None:
        self.system, self.lifted, self.point = system, (lifted := system.lifted), point
        self.cones, self.floors = Cones(lifted, point.slack, multipliers), floors
        self.expansion = expansion = lifted.expansion(point, multipliers)
        self.residual, self.curvatures = expansion.residual, expansion.curvatures
        self.scales = Scales.of(lifted, point, expansion, floors, tolerance)
        self.errors = Errors.of(point, self.residual, self.cones, self.scales, floors, tolerance)
        self.infeasibility = point.rows + point.slack

    def factor(self, damping: Vector, last_shift: Vector, wanted: Vector) -> Vector:
        """Returns the multiple of its own row sums that made the Hessian positive definite."""
        scales, spread = self.scales, self.lifted.of_z.spread
        slopes, curvatures = scales.slopes / scales.ranges, scales.curvatures / scales.units
        stiffness = positive_or(slopes + curvatures, 1)
        tether = self._tether(slopes, curvatures)
        terms, damping = self._damped(damping) if damping.any() else (self.curvatures, damping)
        self.system.prepare(terms, self.cones.compliance, stiffness)
        shift, first = np.zeros(damping.size), np.maximum(last_shift / 3, EPS**0.5)
        while True:
            added = tether + spread(shift + damping) * stiffness
            is_definite = self.system.factor(added, wanted)
            if not (needs_more := wanted & ~is_definite & (shift < _MAX_SHIFT)).any():
                self.is_curved_down = shift > COARSE
                return shift
            shift = np.where(needs_more, np.where(shift == 0, first, _SHIFT_GROWTH * shift), shift)

    def _damped(self, damping: Vector) -> tuple[Vector, Vector]:
        """The curvatures, and what is left of the damping. Away from a rounded kink, such as
        Huber's, there is no curvature to show it. A share of its secant does, as in reweighted
        least squares, and unlike the diagonal that holds back no other direction."""
        lifted, secants = self.lifted, self.lifted.secants(self.point, self.expansion)
        owners = lifted.of_terms
        shares = owners.spread(np.minimum(damping / COARSE, 1))
        terms = self.curvatures + shares * np.maximum(secants - self.curvatures, 0) * (secants > 0)
        is_replaced = owners.any(secants > 0) & lifted.problem.convexity.of_problem
        return terms, damping * ~is_replaced

    def _tether(self, slopes: Vector, curvatures: Vector) -> Vector:
        """It holds each unknown along a flat floor. It also keeps the rounding of those terms of
        the Hessian that can cancel from making that indefinite."""
        graph = self.lifted.problem.graph
        tether = _drift(graph.precision) * slopes + (100 * graph.precision) ** 2 * curvatures
        if (cancels := self.lifted.is_mixed | (self.curvatures < 0)).any():
            sums = curvatures if cancels.all() else self._row_sums(cancels)
            tether += _cancelling(graph.precision) * sums
        return positive_or(tether, EPS)

    @functools.cached_property
    def hold(self) -> Vector:
        """In a convex problem, the curvature that the rounding of each Q in `x @ Q @ x` covers."""
        lifted, is_convex = self.lifted, self.lifted.problem.convexity.of_problem
        if not (lifted.is_mixed.any() and is_convex.any()):
            return np.zeros(lifted.columns.size)
        sums = self._row_sums(
            lifted.is_mixed & (lifted.curved.pattern.counts[lifted.terms[0]] == 1)
        )
        return _cancelling(lifted.problem.graph.precision) * sums * lifted.of_z.spread(is_convex)

    def _row_sums(self, terms: Vector) -> Vector:
        lifted, units = self.lifted, self.scales.units
        return (
            lifted.hessian_times(terms * abs(self.curvatures), units, lifted.curved.sizes) / units
        )

    def toward(self, centring: Vector, refines: Vector | None) -> Direction:
        """It is refined for these members."""
        a, b, lifted = -self.residual, -(self.infeasibility + centring), self.lifted
        if refines is None:
            z, multipliers = self.system.solve(a, b)
        else:
            worst, spans = np.where(refines, self.errors.worst, 1e100), self.scales.spans
            of_a = self.errors.allowed * lifted.of_z.spread(np.maximum(_ACCURACY * worst, 0.1))
            of_b = _ACCURACY * (abs(b) + abs(self.point.slack)) + spans * lifted.of_rows.spread(
                EPS * (4 + _ACCURACY * worst)
            )
            z, multipliers = self.system.refined(a, b, of_a, positive_or(of_b, 1), _REFINEMENTS)
        return Direction(z, centring - self.cones.yielded(multipliers), multipliers)

    def predictor(self, refines: Vector | None = None) -> Direction:
        """To the solution itself, with no barrier."""
        return self.toward(-self.point.slack, refines)

    def decrement(self, predictor: Direction) -> Vector:
        """Newton's: what is to be gained."""
        return abs(self.lifted.of_z.dot(self.residual, predictor.z))

    def promises_nothing(self, predictor: Direction, shift: Vector, idle: Vector) -> Vector:
        """A long step that gains next to nothing may be the first along a very flat valley. One
        that a shift has cut short counts with what its slope would gain further on."""
        length = self.length(predictor)
        stretch = np.where((shift > 0) & (length > 0), np.maximum(_SHORT_STEP / length, 1), 1)
        gain = stretch * self.decrement(predictor)
        is_dual = self.dual_shortfall <= COARSE * self.scales.parts + self.scales.noise
        problem = self.lifted.problem
        is_level = problem.convexity.of_problem | (length <= 100 * problem.graph.precision)
        is_short = (length <= _SHORT_STEP) & (is_level | self.slopes_gently(predictor))
        return is_short & self.errors.are_within(idle, gain) & is_dual

    def slopes_gently(self, predictor: Direction) -> Vector:
        """Steep walls that bend keep a step short, whatever the slope of the floor between them."""
        parts, gain = self.scales.parts, self.decrement(predictor)
        return (gain <= _GENTLE * self.length(predictor) * parts) | (parts <= self.scales.noise)

    @functools.cached_property
    def dual_shortfall(self) -> Vector:
        """Only multipliers that balance the gradient and lie in their cones bound the value. With
        nearly dependent columns a tiny residual can take them far out. This is its worth."""
        change = self.system.solve(-self.residual, np.zeros(self.lifted.size))[1]
        outside = self.cones.outside(self.cones.multipliers + change)
        return self.lifted.of_rows[: outside.size].dot(outside, self.scales.spans[: outside.size])

    def slopes_on(self, predictor: Direction) -> Vector:
        """Whether only the tether ends a step down a slope that is more than rounding. Columns
        that are dependent but for their last digits do that, and the minimum may be far off."""
        of_z, step, decrement = self.lifted.of_z, predictor.z, self.decrement(predictor)
        is_held = of_z.dot(self.system.diagonal * step, step) > decrement / 2
        precision = self.lifted.problem.graph.precision
        is_real = decrement > _ROUNDINGS * precision * of_z.dot(self.scales.slopes, abs(step))
        is_long = self.length(predictor) > _ROUNDINGS * precision / _drift(precision)
        return is_held & is_real & is_long

    def length(self, step: Direction) -> Vector:
        """As a share of the ranges of the unknowns that no form holds."""
        x = slice(self.lifted.free.size)
        return self.lifted.of_z[x].max((abs(step.z) * (self.hold == 0) / self.scales.ranges)[x])

    def residual_after(self, step: Direction) -> Vector:
        return self.residual + self.lifted.forces(self.curvatures, step.z, step.multipliers)

    def last_step(self, predictor: Direction, wanted: Vector) -> Direction:
        if not self.lifted.cones.count:
            return predictor
        centring = self.cones.straighten()
        self.system.prepare(self.curvatures, self.cones.compliance, self.system.stiffness)
        self.system.factor(self.system.diagonal, wanted)
        return self.toward(centring, wanted)

    def barrier(self, predictor: Direction) -> Vector:
        """Mehrotra's choice. Steps jam at the boundary if it is too small, so it stays near
        what the curvature is worth."""
        lifted, gap = self.lifted, self.cones.gap
        primal, dual = 1 / np.maximum(self._rates(predictor), 1)
        slack = self.point.slack + lifted.of_rows.spread(primal) * predictor.slack
        multipliers = self.cones.multipliers + lifted.of_rows.spread(dual) * predictor.multipliers
        chosen = (
            gap * np.clip(lifted.of_rows.dot(slack, multipliers) / positive_or(gap, 1), 0, 1) ** 3
        )
        curvature = lifted.of_z.dot(
            predictor.z,
            lifted.hessian_times(self.curvatures, predictor.z) + self.system.diagonal * predictor.z,
        )
        chosen = np.maximum(chosen, np.minimum(curvature / 10, _MAX_RISE * gap))
        return np.maximum(chosen, self.scales.least_gap) / lifted.degree

    def corrector(
        self, barrier: Vector, predictor: Direction, wanted: Vector
    ) -> tuple[Direction, Vector]:
        """With Mehrotra's second-order term, unless that spoils the direction; and its slope."""
        of_rows, cones = self.lifted.of_rows, self.cones
        direction = self.toward(
            cones.centring(barrier, predictor.slack, predictor.multipliers), wanted
        )
        slope, rows = self._slope(barrier, direction), self.lifted.loose_rows
        pushes = abs(cones.multipliers[rows] + direction.multipliers[rows])
        allowed = self.scales.noise + of_rows[rows].dot(pushes, abs(self.infeasibility[rows]))
        is_poor = ~(slope < allowed) | (cones.rate(cones.slack, direction.slack) > 1 / _POOR_STEP)
        if (is_poor & wanted).any():
            kept = np.where(of_rows.spread(is_poor), 0, predictor.slack)
            direction = self.toward(cones.centring(barrier, kept, predictor.multipliers), wanted)
            slope = self._slope(barrier, direction)
        return direction, slope

    def _slope(self, barrier: Vector, direction: Direction) -> Vector:
        """Of the objective with the barrier."""
        gradient = self.residual - self.lifted.jacobian.transposed_times(self.cones.multipliers)
        return self.lifted.of_z.dot(gradient, direction.z) - barrier * self.cones.log_slope(
            direction.slack
        )

    def lengths(self, direction: Direction) -> tuple[Vector, Vector]:
        """The primal and the dual step. They go nearer to the boundary as the error falls, unless
        that blocks them early, and are the same unless one is short: unequal ones bring back some
        of the residual."""
        rates = self._rates(direction)
        share = 1 - np.clip(EPS**0.75 * self.errors.worst, COARSE, 0.01)
        share -= _ROOM_WHEN_BLOCKED * (1 - 1 / np.maximum(rates.max(axis=0), 1))
        primal, dual = share / np.maximum(rates, share)
        both = np.minimum(primal, dual)
        return np.where(both > _FAIR_STEP, both, primal), np.where(both > _FAIR_STEP, both, dual)

    def _rates(self, direction: Direction) -> np.ndarray:
        """The primal and the dual share of the way to the boundary that it takes."""
        points = self.cones.slack, self.cones.multipliers
        return np.array([*map(self.cones.rate, points, direction[1:])])
