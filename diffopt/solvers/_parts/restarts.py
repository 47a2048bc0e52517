"""Solving in rounds: the stopping test that the methods with a learnt metric share.

Short steps do not prove a minimum: the metric may have collapsed. So when a round comes to rest,
two searches look for a way down from the best point, and a new round starts beside that with a
fresh metric and a far longer step. The solve has converged when none of them gains anything.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from diffopt._base.control import select, when
from diffopt._base.linalg import dot, epsilon, irregular, largest, length, positive_or
from diffopt._base.options import flat_mesh, require_range
from diffopt._base.tolerances import FINE, HALF
from diffopt._problem.problem import Point, Problem, has_direction, is_lower, merit
from diffopt._problem.status import Status, first_status
from diffopt.solvers._parts.descent_search import Descent, descent_search
from diffopt.solvers._parts.ravine_search import ravine_search
from diffopt.solvers._parts.solver import Report, Solver
from diffopt.solvers._parts.units import (
    change_of_units,
    from_units,
    has_size,
    in_units,
    rescaled,
    units_at,
)

# The first step is short, so that it stays in the basin of the start. Line searches lengthen it.
_FIRST_STEP = 1e-2
_SIGNIFICANT = 100
"""A move counts if it is this many times the resolution."""


class Move(NamedTuple):
    """One iteration of a method."""

    method: Any
    """The method's own state."""
    point: Point
    lowest: Point
    evaluations: Array
    blocked: Array
    """Whether the objective was undefined at a trial point."""
    exhausted: Array
    """Whether the method cannot go on without a fresh metric."""
    is_minimum: Array | bool = False
    """Whether the method has shown that by a test of its own, so that no search need confirm it."""


class _Round(NamedTuple):
    number: Array
    best_before: Point
    idle: Array
    """Steps since the best value last fell."""
    quiet: Array
    """Steps in a row that were too short to matter."""
    excess: Array
    """How far the current value is above the best."""
    largest_excess: Array


class _State(NamedTuple):
    method: Any
    point: Point
    best: Point
    round: _Round
    start_size: Array
    units: Array
    """Every point of this state holds x / units."""


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class RoundSolver(Solver):
    xtol: float | None = None

    _looks_back: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_range("xtol", self.xtol, at_most=1, optional=True)

    @abc.abstractmethod
    def _fresh(self, point: Point, step: Array) -> Any:
        """The method's state at the start of a round."""

    @abc.abstractmethod
    def _move(self, problem: Problem, method: Any, point: Point, best: Point) -> Move:
        """One iteration from `point`."""

    def _quiet_steps(self, x: Array) -> int:
        """Short steps in a row that end a round. One that stops at a near kink is normal."""
        return 5

    def _patience(self, size: int) -> int:
        """Steps without a better value after which a round ends."""
        return 10 * (size + 10)

    def init(self, problem: Problem, start: Point) -> _State:
        units = jnp.where(has_size(start), units_at(start, is_given=True), 1)
        start = in_units(start, units)
        size = jnp.where(has_size(start), largest(start.x), 0)
        step = _FIRST_STEP * jnp.where(size > 0, jnp.minimum(size, 1), 1)
        step = jnp.maximum(step, epsilon(size) ** HALF * size)
        first = _new_round(jnp.asarray(0, int), start)
        return _State(self._fresh(start, step), start, start, first, size, units)

    def step(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        state, report, at_rest, blocked = self._moved(problem, state)
        state, lowest, status, evaluations = when(
            at_rest,
            lambda carry: self._end_round(problem, *carry[:2], blocked),
            (state, report.point, report.status, jnp.zeros_like(report.evaluations)),
        )
        evaluations += report.evaluations
        return state, Report(lowest, status, evaluations, report.diagnostics, report.latest)

    def _plain_step(self, problem: Problem, state: _State) -> tuple[_State, Report, Array]:
        return self._moved(problem, state)[:3]

    def _moved(self, problem: Problem, state: _State) -> tuple[_State, Report, Array, Array]:
        """Also whether the round has come to rest, and whether the move was blocked."""
        move = self._move(rescaled(problem, state.units), state.method, state.point, state.best)
        point, shift = move.point, move.point.x - state.point.x
        best = select(is_lower(move.lowest, state.best), move.lowest, state.best)
        excess = jnp.where(jnp.isfinite(point.fun), point.fun - best.fun, state.round.excess)
        state, old = state._replace(method=move.method, point=point, best=best), state
        change = jnp.abs(dot(point.grad - old.point.grad, shift)) + jnp.abs(dot(point.grad, shift))
        is_short = largest(shift / self._resolution(state)) <= 1
        # What a bound holds still is not rounded.
        rounding = _rounding_from_x(dataclasses.replace(point, x=jnp.where(shift == 0, 0, point.x)))
        this_round = old.round._replace(
            idle=jnp.where(is_lower(old.best, move.lowest), old.round.idle + 1, 0),
            quiet=jnp.where(is_short | (change <= rounding), old.round.quiet + 1, 0),
            excess=excess,
            largest_excess=jnp.maximum(old.round.largest_excess, excess),
        )
        state = state._replace(round=this_round)
        at_rest = (
            move.exhausted
            | (this_round.quiet >= self._quiet_steps(shift))
            | (this_round.idle > self._patience(shift.size))
        )

        lowest, latest = (from_units(p, old.units) for p in (move.lowest, point))
        diagnostics = {"step_length": length(shift * old.units), "round": this_round.number}
        status = first_status((move.is_minimum, Status.CONVERGED))
        report = Report(lowest, status, move.evaluations, diagnostics, latest)
        return state, report, at_rest & jnp.logical_not(move.is_minimum), move.blocked

    def _end_round(
        self, problem: Problem, state: _State, lowest: Point, blocked: Array
    ) -> tuple[_State, Point, Array, Array]:
        best, number, far = state.best, state.round.number + 1, self._restart_radius(state)
        noise, least = _noise(best), _noise(best) + self._least_noise(state)
        found, has_gained = self._second_opinion(rescaled(problem, state.units), state, least)
        # With a wrong gradient the steps come to rest somewhere above the best value.
        came_back = state.round.excess <= state.round.largest_excess / 100 + _noise(state.point)
        came_back |= largest(state.point.x - best.x) <= 2 * far

        change = change_of_units(found.lowest, state.units, far)
        state = state._replace(best=in_units(found.lowest, change), units=state.units * change)
        radius, downhill = self._restart_radius(state), (found.lowest.x - best.x) / change
        downhill = jnp.where(_is_gain(best, found.lowest, noise), downhill, 0)
        offsets = radius * _restart_directions(downhill, number)
        start = _lower_neighbour(rescaled(problem, state.units), state.best, offsets)
        settled = (number > 1) & ~has_gained & ~_is_gain(found.lowest, start, least)
        start_is_lower = ~is_lower(state.best, start)
        # A gradient of 0 may be a saddle's, until a round from beside it has found nothing lower.
        is_level = jnp.all(best.grad == 0) & ((number > 1) | jnp.all(start.grad == 0))
        status = first_status(
            (is_level & ~start_is_lower, Status.CONVERGED),
            (settled & ~came_back, Status.STALLED),
            (settled & blocked, Status.NON_FINITE),
            (settled, Status.CONVERGED),
        )
        state = state._replace(
            method=self._fresh(start, radius),
            point=start,
            best=select(start_is_lower, start, state.best),
            round=_new_round(number, state.best),
        )
        lowest = select(is_lower(best, state.best), lowest, from_units(state.best, state.units))
        return state, lowest, status, found.evaluations + 2

    def _second_opinion(
        self, problem: Problem, state: _State, least: Array
    ) -> tuple[Descent, Array]:
        """What two searches find below the best point, and whether they or the round have gained.
        `least` is the least change of the value that is not rounding."""
        best, far, xtol = state.best, self._restart_radius(state), self._xtol(least)
        shortest, eps = _SIGNIFICANT * self._resolution(state), epsilon(least)

        def is_progress(old: Point, new: Point, distance: Array) -> Array:
            return (largest((new.x - old.x) / distance) > 1) & _is_gain(old, new, least)

        # What a change of xtol is worth, at no less than the size that x is resolved to.
        resolved = best.x * jnp.maximum(self._unit(state) / positive_or(largest(best.x), 1), 1)
        negligible = least + _noise(dataclasses.replace(best, x=resolved)) * xtol / eps
        found = descent_search(problem, best, shortest, far, negligible)

        first_aim = self._least_noise(state) / 4 * xtol / eps**FINE
        reach = jnp.maximum(largest(best.x), far / xtol ** (1 / 3))
        lowest, evaluations = ravine_search(
            problem.evaluate, found.lowest, first_aim, reach, patience=15
        )
        # Every ill-conditioned minimum has ravines. One is worth another round if it is longer than
        # the root of xtol, which is how well values place a smooth floor.
        placed = far * xtol ** (1 / 2 - 1 / 3)
        is_on_a_slope = found.is_on_a_slope | is_progress(found.lowest, lowest, placed)
        has_gained = is_on_a_slope | _is_gain(best, lowest, negligible)
        has_gained |= is_progress(state.round.best_before, best, shortest)
        return Descent(lowest, found.evaluations + evaluations, is_on_a_slope), has_gained

    def _least_noise(self, state: _State) -> Array:
        """At a minimum of 0 at 0 the noise would shrink without end."""
        typical = jnp.full_like(state.best.x, self._unit(state))
        return _noise(dataclasses.replace(state.best, x=typical))

    def _xtol(self, like: Array) -> float:
        return epsilon(like) ** FINE if self.xtol is None else self.xtol

    def _unit(self, state: _State) -> Array:
        """The size of x, but at most 1: a large x may hold small details."""
        size = jnp.maximum(state.start_size, largest(state.best.x))
        return jnp.clip(size, jnp.where(state.start_size > 0, 0, epsilon(size) ** HALF), 1)

    def _resolution(self, state: _State) -> Array:
        """For each unknown, the change that is too small to matter."""
        x = state.point.x
        return self._xtol(x) * self._unit(state) + 4 * epsilon(x) * jnp.abs(x)

    def _restart_radius(self, state: _State) -> Array:
        """Far above the resolution, so that a new round has room to find a narrow valley."""
        x, unit, root = state.best.x, self._unit(state), epsilon(state.best.x) ** HALF
        # An x that began and stayed at zero has shown no scale.
        unit = jnp.where((state.start_size == 0) & ~has_size(state.best), 1, unit)
        return jnp.maximum(self._xtol(x) ** (1 / 3) * unit, root * largest(x))


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class DenseSolver(RoundSolver):
    """A method that keeps an n x n matrix."""

    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "mesh", flat_mesh(self.mesh))


def _new_round(number: Array, best: Point) -> _Round:
    zero = jnp.zeros_like(best.fun)
    count = jnp.zeros_like(number)
    return _Round(number, best, count, count, zero, zero)


def _rounding_from_x(point: Point) -> Array:
    """How much the objective changes when x is rounded."""
    return positive_or(epsilon(point.x) * dot(jnp.abs(point.grad), jnp.abs(point.x)), 0)


def _noise(point: Point) -> Array:
    return 10 * (epsilon(point.x) * jnp.abs(merit(point)) + _rounding_from_x(point))


def _is_gain(old: Point, new: Point, noise: Array) -> Array:
    became_feasible = (old.fun == jnp.inf) & (new.fun < jnp.inf)
    return ~is_lower(old, new) & (became_feasible | (merit(old) - merit(new) > noise))


def _restart_directions(downhill: Array, number: Array) -> Array:
    """To either side of `downhill`, if that is not 0. The sides are irregular and new in each
    round, which leads off saddles."""
    side = irregular(downhill, number)
    ahead = downhill / positive_or(largest(downhill), 1)
    side *= jnp.where(jnp.any(ahead != 0), 0.1, 1) / length(side)
    return jnp.stack([ahead + side, ahead - side])


def _lower_neighbour(problem: Problem, centre: Point, offsets: Array) -> Point:
    """The lower of two points beside `centre`, or `centre` if neither is usable."""

    def try_side(side: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        chosen, found = carry
        point = problem.evaluate(centre.x + jnp.where(side == 0, offsets[0], offsets[1]))
        take = has_direction(point) & (~found | is_lower(point, chosen))
        return select(take, point, chosen), found | take

    return lax.fori_loop(0, 2, try_side, (centre, jnp.asarray(False)))[0]
