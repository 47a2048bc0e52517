"""The primal-dual barrier method with Mehrotra's corrector (Nocedal and Wright, algorithm 19.2)."""

import enum
from typing import NamedTuple

import numpy as np

from diffopt._interior.certificate import COARSE, Floors, allowed_violations
from diffopt._interior.finish import Candidate, finish, judged
from diffopt._interior.kkt import KKTSystem
from diffopt._interior.line_search import Merit, line_search
from diffopt._interior.newton import Direction, Newton
from diffopt._interior.settings import EPS, Settings
from diffopt._interior.start import first_iterate
from diffopt._lifted.lifted import Point
from diffopt._lifted.patterns import Vector
from diffopt._lifted.problem import Problem

_LEAST_PART = 0.1
"""A step that is cut back further than this calls for damping."""
_PENALTY_MARGIN = 1.5
_JAMMED_STEPS = 5
_PRODUCTS_A_SECOND = 1e8


class End(enum.IntEnum):
    NOT_YET = 0
    SOLVED = 1
    STALLED = 2
    NON_FINITE = 3
    UNBOUNDED = 4
    INFEASIBLE = 5
    """The least violation nearby is not 0."""
    NEXT_PHASE = 6


class State(NamedTuple):
    """All that the method needs to go on."""

    z: Vector
    slack: Vector
    multipliers: Vector
    floors: Floors
    penalties: Vector
    shift: Vector
    """The last one that the Hessian needed."""
    damping: Vector
    """Levenberg's, after a step that had to be cut far back."""
    lowest: Vector
    least_error: Vector
    idle: Vector
    """Steps since the last record that went neither down nor toward the constraints."""
    jammed: Vector
    """Steps in a row that left nearly all of the infeasibility."""


class Report(NamedTuple):
    candidate: Candidate
    end: Vector
    evaluations: Vector
    noise: Vector
    terms: Vector
    """As `Scales` has them."""
    stationarity: Vector
    """The length of the Lagrangian's gradient."""
    is_jammed: Vector
    """Whether the steps no longer get nearer to the constraints."""
    diagnostics: dict[str, Vector]


class Method:
    def __init__(self, problem: Problem, x: np.ndarray, settings: Settings) -> None:
        self.lifted, self.point, multipliers, floors, self.falls = first_iterate(
            problem, x, settings.first_barrier
        )
        self.system, self.settings = KKTSystem(self.lifted), settings
        self.tolerance = max(settings.tolerance, problem.graph.precision**0.75)
        zero, penalties = np.zeros(problem.members), np.zeros(self.lifted.loose_rows.size)
        records = zero + np.inf, zero + np.inf, zero, zero
        self.state = State(
            self.point.z, self.point.slack, multipliers, floors, penalties, zero, zero, *records
        )

    @property
    def seconds(self) -> float:
        """For a step, roughly."""
        return self.system.factors.seconds + self.lifted.products / _PRODUCTS_A_SECOND

    def restore(self, state: State) -> None:
        self.state, self.point = state, self.lifted.at(state.z)._replace(slack=state.slack)

    def newton(self) -> Newton:
        return Newton(
            self.system, self.point, self.state.multipliers, self.state.floors, self.tolerance
        )

    def step(self, wanted: Vector) -> Report:
        """Only the members that are `wanted` move."""
        old, lifted, newton = self.state, self.lifted, self.newton()
        errors, noise = newton.errors, newton.scales.noise
        is_finite = np.isfinite(errors.worst + self.point.fun)
        shift = newton.factor(old.damping, old.shift, wanted & is_finite)
        is_final = wanted & errors.are_final(old.least_error)
        predictor = newton.predictor(is_final if is_final.any() else None)
        # Newton's decrement. In a valley with very steep walls, only this shows the floor.
        decrement = -lifted.of_z.dot(newton.residual, predictor.z)
        is_solved = is_final & (decrement <= noise)

        moves = wanted & is_finite & ~is_solved
        point, state, barrier, length, trials = self._moved(newton, predictor, moves)
        rooms = (
            lifted.multipliers_of(
                allowed_violations(newton.scales.spans, lifted.problem.graph.precision)
            )
            if lifted.problem.constraints.size
            else np.zeros((wanted.size, 0))
        )
        candidate = judged(
            lifted.problem, lifted.x_of(point.z), lifted.multipliers_of(state.multipliers), rooms
        )
        is_minimum = is_solved
        if is_solved.any():
            last, is_minimum = finish(
                newton, newton.last_step(predictor, is_solved), candidate, rooms, old.lowest
            )
            is_minimum &= is_solved & (shift + old.damping <= COARSE)
            candidate = last.where(is_solved, candidate)

        rows = lifted.loose_rows
        before, after = (
            lifted.of_rows[rows].max(abs(p.rows[rows] + p.slack[rows])) for p in (self.point, point)
        )
        gains = (errors.worst < old.least_error / 2) | (candidate.worth < old.lowest - noise)
        descends = (point.fun < self.point.fun - noise) | (after < 0.99 * before)
        lowest = np.minimum(old.lowest, candidate.worth)
        state = state._replace(
            floors=self._floors(point),
            shift=np.where(shift > 0, shift, old.shift),
            lowest=np.where(moves, lowest, old.lowest),
            least_error=np.where(moves, np.minimum(old.least_error, errors.worst), old.least_error),
            idle=np.where(gains, 0, old.idle + ~descends),
            jammed=np.where((lowest == np.inf) & (length < _LEAST_PART), old.jammed + 1, 0),
        )
        end = np.where(is_solved | (state.idle > self.settings.patience), End.STALLED, End.NOT_YET)
        end[~is_finite], end[is_minimum] = End.NON_FINITE, End.SOLVED
        self.state, self.point = state, point
        self.dbg = (
            errors.equations,
            errors.gap,
            decrement / noise,
            length,
            getattr(newton, "inexact", [0]),
            [self.system.count],
        )
        stationarity = np.sqrt(lifted.of_z.dot(newton.residual, newton.residual))
        return Report(
            candidate,
            end,
            trials + 2,
            noise,
            newton.scales.terms,
            stationarity,
            state.jammed >= _JAMMED_STEPS,
            {"kkt_error": errors.worst, "barrier": barrier},
        )

    def _moved(
        self, newton: Newton, predictor: Direction, moves: Vector
    ) -> tuple[Point, State, Vector, Vector, Vector]:
        """One step toward the central path: the point, the state, the barrier, the share of the
        step that was taken, and the count of trials."""
        old, lifted, barrier = self.state, self.lifted, newton.barrier(predictor)
        if not moves.any():
            return self.point, old, barrier, 0.0 * moves, 0 * moves
        step, slope = newton.corrector(barrier, predictor, moves)
        primal, dual = newton.lengths(step)
        rows = lifted.loose_rows
        needed = _PENALTY_MARGIN * abs(old.multipliers[rows] + step.multipliers[rows])
        merit = Merit(barrier, np.maximum(needed, (old.penalties + needed) / 2), slope)
        point, part, trials = line_search(newton, step, primal, merit, moves)
        multipliers = old.multipliers + lifted.of_rows.spread(dual) * step.multipliers
        multipliers = newton.cones.near_centre(barrier, point.slack, multipliers)
        if not moves.all():
            of_z, of_rows = lifted.of_z.spread(moves), lifted.of_rows.spread(moves)
            multipliers = np.where(of_rows, multipliers, old.multipliers)
            point = lifted.at(np.where(of_z, point.z, old.z))._replace(
                slack=np.where(of_rows, point.slack, old.slack)
            )
        damping = np.where(
            part < _LEAST_PART, np.maximum(10 * old.damping, COARSE), old.damping / 10
        )
        damping = np.where(moves, damping * (damping >= EPS**0.5), old.damping)
        state = old._replace(
            z=point.z,
            slack=point.slack,
            multipliers=multipliers,
            penalties=merit.penalties,
            damping=damping,
        )
        return point, state, barrier, part * primal, trials

    def _floors(self, point: Point) -> Floors:
        """What a long step has gained is not as good as 0, however high the start."""
        floors, gain, sizes = self.state.floors, self.point.fun - point.fun, abs(point.z)
        value = floors.value
        if (is_lower := (gain > 0) & (self.tolerance * gain < value)).any():
            x = slice(self.lifted.free.size)
            moves = abs(point.z - self.point.z)[x] / np.maximum(sizes, floors.sizes)[x]
            is_long = self.lifted.of_z[x].max(moves) > COARSE
            value = np.where(is_long & is_lower, self.tolerance * gain, value)
        return Floors(floors.guesses, np.maximum(floors.extents, sizes), value)
