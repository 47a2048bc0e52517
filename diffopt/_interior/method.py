"""The primal-dual barrier method with Mehrotra's corrector (Nocedal and Wright, algorithm 19.2)."""

from typing import NamedTuple

import numpy as np

from diffopt._interior.candidates import Candidate, judged
from diffopt._interior.certificate import COARSE, Floors
from diffopt._interior.finish import End, Verdict, finish, is_at_the_least, is_on_a_ray
from diffopt._interior.kkt import KKTSystem
from diffopt._interior.line_search import Merit, line_search
from diffopt._interior.newton import Direction, Newton
from diffopt._interior.recentring import recentred
from diffopt._interior.settings import EPS, Settings, rows_of
from diffopt._interior.start import first_iterate
from diffopt._lifted.lifted import Point
from diffopt._lifted.patterns import Vector
from diffopt._lifted.problem import Problem

_LEAST_PART = 0.1
"""A step that is cut back further than this calls for damping."""
_PENALTY_MARGIN = 1.5
_TRUSTED = 2
"""A step along downward curvature, in ranges of the unknowns. It grows as x runs off."""
_JAMMED, _JAMMED_IF_LOCAL = 0.2, 0.02
"""Shares of a step. Unless the problem is convex, a wider barrier may lead to another minimum."""
_MAX_RISE = 100
_PRODUCTS_A_SECOND = 1e8
_Iterate = tuple[Point, Vector]
"""With its multipliers."""


class Progress(NamedTuple):
    first: Vector
    lowest: Vector
    """Values of the lifted problem and of the user's."""
    least_error: Vector
    """As it was when it last halved."""
    idle: Vector
    """Steps since the last record that went neither down nor toward the constraints."""
    jammed: Vector
    """Steps in a row that were cut far back, with no feasible point yet."""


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
    progress: Progress


class Report(NamedTuple):
    candidate: Candidate
    verdict: Verdict
    evaluations: Vector
    diagnostics: dict[str, Vector]


class _Move(NamedTuple):
    point: Point
    state: State
    share: Vector
    """Of the whole step."""
    trials: Vector


class Method:
    def __init__(self, problem: Problem, x: np.ndarray, settings: Settings) -> None:
        start = first_iterate(problem, x, settings.first_barrier)
        self.lifted, self.point, self.falls = start.lifted, start.point, start.falls
        self.depth = start.depth
        self.system, self._patience = KKTSystem(self.lifted), settings.patience
        self._tolerance = max(settings.tolerance, problem.graph.precision**0.75)
        zero, penalties = np.zeros(problem.members), np.zeros(self.lifted.loose_rows.size)
        progress = Progress(self.point.fun, zero + np.inf, zero + np.inf, zero, zero)
        iterate = self.point.z, self.point.slack, start.multipliers
        self.state = State(*iterate, start.floors, penalties, zero, zero, progress)
        self._first_extent = self._extent()

    def _extent(self) -> Vector:
        x = slice(self.lifted.free.size)
        return self.lifted.of_z[x].max(abs(self.point.z[x]), 1.0)

    @property
    def seconds(self) -> float:
        """For a step, roughly."""
        return self.system.factors.seconds + self.lifted.products / _PRODUCTS_A_SECOND

    def restore(self, state: State) -> None:
        self.state, self.point = state, self.lifted.at(state.z)._replace(slack=state.slack)

    def state_of(self, members: Vector) -> State:
        """For the problem of only these."""
        old, of_z, of_rows = (
            self.state,
            self.lifted.of_z.spread(members),
            self.lifted.of_rows.spread(members),
        )
        return State(
            old.z[of_z],
            old.slack[of_rows],
            old.multipliers[of_rows],
            Floors(old.floors.guesses[of_z], old.floors.extents[of_z], old.floors.value[members]),
            old.penalties[of_rows[self.lifted.loose_rows]],
            *rows_of((old.shift, old.damping, old.progress), members),
        )

    def newton(self) -> Newton:
        state = self.state
        return Newton(self.system, self.point, state.multipliers, state.floors, self._tolerance)

    @np.errstate(all="ignore")
    def is_on_a_sloping_floor(self) -> Vector:
        """Whether the equations hold only because the walls of a valley are so steep."""
        newton, zero = self.newton(), np.zeros(self.lifted.problem.members)
        if (holds := newton.errors.equations <= 1).any():
            newton.factor(zero, self.state.shift, holds)
            holds &= ~newton.slopes_gently(newton.predictor())
        return holds

    def step(self, wanted: Vector) -> Report:
        """Only the members that are `wanted` move."""
        old, newton = self.state, self.newton()
        is_finite = np.isfinite(newton.errors.worst + self.point.fun)

        # Test the KKT equations. In a valley with very steep walls only the step shows the floor,
        # and only if it is not damped.
        is_near = wanted & newton.errors.are_within(leeway := old.progress.idle)
        shift = newton.factor(old.damping * ~is_near, old.shift, wanted & is_finite)
        predictor, is_solved = newton.predictor(is_near if is_near.any() else None), is_near
        if is_near.any():
            is_solved = is_near & newton.promises_nothing(predictor, shift, leeway)
        if (is_stuck := wanted & (newton.errors.worst > old.progress.least_error)).any():
            is_solved = is_solved | (is_stuck & is_at_the_least(newton))

        # Take a step toward the central path.
        moves, barrier = wanted & is_finite & ~is_solved, newton.barrier(predictor)
        move = self._move(newton, predictor, barrier, moves)
        here = judged(self.lifted, move.point.z, move.state.multipliers, newton.scales.spans)
        progress = self._progress(newton, move, here, moves)
        state = move.state._replace(shift=np.where(shift > 0, shift, old.shift), progress=progress)

        # Judge the members that have ended.
        end = np.where(progress.idle > self._patience, End.STALLED, End.NOT_YET)
        verdict = Verdict.of(np.where(is_finite, end, End.NON_FINITE), newton, here.x)
        if is_solved.any():
            heights = abs(progress.first - self.point.fun), self.depth
            here, verdict = finish(newton, predictor, here, verdict, is_solved, *heights)
        verdict.end[is_on_a_ray(newton, progress.first) & (here.worth < np.inf)] = End.UNBOUNDED
        change = (move.point.z - self.point.z)[x := slice(self.lifted.free.size)]
        length = np.sqrt(self.lifted.of_z[x].dot(change, change))
        self.state, self.point = state, move.point
        diagnostics = {"kkt_error": newton.errors.worst, "barrier": barrier, "step_length": length}
        return Report(here, verdict, move.trials + 2, diagnostics)

    def _move(self, newton: Newton, predictor: Direction, barrier: Vector, moves: Vector) -> _Move:
        old, lifted, rows = self.state, self.lifted, self.lifted.loose_rows
        if not moves.any():
            return _Move(self.point, old, 0.0 * moves, 0 * moves)
        step, slope = newton.corrector(barrier, predictor, moves)
        primal, dual = newton.lengths(step)
        if newton.is_curved_down.any():  # a shift that barely suffices leaves a step of any length
            trusted = _TRUSTED * np.maximum(self._extent() / self._first_extent, 1)
            primal = np.fmin(primal, trusted / (newton.length(step) * newton.is_curved_down))
        needed = _PENALTY_MARGIN * abs(old.multipliers[rows] + step.multipliers[rows])
        merit = Merit(barrier, np.maximum(needed, (old.penalties + needed) / 2), slope)
        point, part, trials = line_search(newton, step, primal, merit, moves)
        multipliers = old.multipliers + lifted.of_rows.spread(dual) * step.multipliers
        multipliers = newton.cones.near_centre(barrier, point.slack, multipliers)
        iterate = self._where(moves, (point, multipliers), (self.point, old.multipliers))
        point, multipliers = self._unjammed(newton, iterate, np.maximum(primal, dual) + ~moves)
        damping = np.where(
            part < _LEAST_PART, np.maximum(10 * old.damping, COARSE), old.damping / 10
        )
        damping = np.where(moves, damping * (damping >= EPS**0.5), old.damping)
        rest = self._floors(point), merit.penalties, old.shift, damping, old.progress
        return _Move(point, State(point.z, point.slack, multipliers, *rest), part * primal, trials)

    def _unjammed(self, newton: Newton, iterate: _Iterate, length: Vector) -> _Iterate:
        """With a wider barrier where the step had this short a length. Each step that has led
        nowhere makes it more patient, so that it cannot go in circles."""
        lifted, (point, multipliers) = self.lifted, iterate
        least = np.where(lifted.problem.convexity.of_problem, _JAMMED, _JAMMED_IF_LOCAL)
        if not (is_jammed := length < least / 2**self.state.progress.idle).any():
            return iterate
        rise = np.minimum(10 * least / length, _MAX_RISE)
        gap = rise * lifted.of_rows.dot(point.slack, multipliers)
        wider = recentred(lifted, *iterate, gap / lifted.degree, newton.scales.slopes)
        is_in_step = wider[0].fun - point.fun <= 10 * gap  # a top may stand in an exponent
        return self._where(is_jammed & is_in_step, wider, iterate)

    def _where(self, members: Vector, new: _Iterate, old: _Iterate) -> _Iterate:
        if members.all():
            return new
        of_z, of_rows = self.lifted.of_z.spread(members), self.lifted.of_rows.spread(members)
        point = self.lifted.at(np.where(of_z, new[0].z, old[0].z))
        slack = np.where(of_rows, new[0].slack, old[0].slack)
        return point._replace(slack=slack), np.where(of_rows, new[1], old[1])

    def _progress(self, newton: Newton, move: _Move, here: Candidate, moves: Vector) -> Progress:
        old, error, scales = self.state.progress, newton.errors.worst, newton.scales
        noise = np.maximum(scales.noise, self.lifted.problem.graph.rounding * scales.terms)
        gains = (has_halved := error < old.least_error / 2) | (here.worth < old.lowest - noise)
        descends = move.point.fun < self.point.fun - noise
        descends |= self._infeasibility(move.point) < 0.99 * self._infeasibility(self.point) * (
            newton.errors.equations > 1
        )
        lowest = np.minimum(old.lowest, here.worth)
        idle = np.where(gains, 0, old.idle + ~descends)
        jammed = np.where((lowest == np.inf) & (move.share < _LEAST_PART), old.jammed + 1, 0)
        new = old.first, lowest, np.where(has_halved, error, old.least_error), idle, jammed
        return Progress(*np.where(moves, new, old))

    def _infeasibility(self, point: Point) -> Vector:
        rows = self.lifted.loose_rows
        return self.lifted.of_rows[rows].max(abs(point.rows[rows] + point.slack[rows]))

    def _floors(self, point: Point) -> Floors:
        """What a long step has gained is not as good as 0, however high the start."""
        floors, gain, sizes = self.state.floors, self.point.fun - point.fun, abs(point.z)
        value, x = floors.value, slice(self.lifted.free.size)
        is_open = self.state.progress.lowest > self.lifted.problem.convexity.least
        if (is_lower := is_open & (gain > 0) & (self._tolerance * gain < value)).any():
            moves = abs(point.z - self.point.z)[x] / np.maximum(sizes, floors.sizes)[x]
            is_long = self.lifted.of_z[x].max(moves) > COARSE
            value = np.where(is_long & is_lower, self._tolerance * gain, value)
        return Floors(floors.guesses, np.maximum(floors.extents, sizes), value)
