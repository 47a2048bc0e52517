"""What the methods for smooth objectives share: their stopping test.

Short steps prove nothing. So when the steps come to rest the best point is put to a second-order
test, and if it is no minimum the method goes on.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from diffopt._base.control import select, when
from diffopt._base.linalg import dot, epsilon, largest, positive_or
from diffopt._base.options import require_range
from diffopt._base.tolerances import COARSE, FINE, HALF
from diffopt._problem.problem import Point, Problem, is_lower
from diffopt._problem.status import Status, first_status
from diffopt.solvers._parts.second_order import pressed_on_bound, second_order_test
from diffopt.solvers._parts.solver import Report, Solver
from diffopt.solvers._parts.units import has_size

_FIRST_STEP = 1e-2
_MAX_FAILED_TESTS = 10
_TIGHTENING = 1e-2
"""After a test fails, the steps must become this much shorter before the next."""


@dataclasses.dataclass(frozen=True)
class Iterate:
    """Where a step starts, and how finely values and positions can be told apart there."""

    problem: Problem
    start: Point
    nit: Array
    floor: Array
    """The lowest value so far."""
    noise: Array
    """A bound on the rounding error of a value."""
    negligible: Array
    """For each unknown, the change that ends a search."""
    first_step: Array
    """A cautious length for a step when nothing else is known."""

    def is_near(self, x: Array) -> Array:
        return ~jnp.any(jnp.abs(x - self.start.x) > self.negligible)

    def free_gradient(self, point: Point) -> Array:
        """The gradient without the entries that a bound holds."""
        return jnp.where(pressed_on_bound(self.problem, point, 0), 0, point.grad)

    def value_noise(self, trial: Point) -> Array:
        """The difference of values that says nothing about which point is lower."""
        start, eps = self.start, epsilon(trial.x)
        is_short = largest(trial.x - start.x) <= eps**COARSE * largest(start.x)
        return jnp.where(is_short, self.noise, 10 * eps * jnp.abs(start.fun))

    def rise_by_slopes(self, trial: Point) -> Array:
        """The change of the value, which the slopes still show where rounding blurs it."""
        return dot(self.start.grad + trial.grad, trial.x - self.start.x) / 2


class Step(NamedTuple):
    """One step of a method."""

    memory: Any
    point: Point
    """The next iterate. It is the start if no trial was accepted."""
    lowest: Point
    evaluations: Array
    diagnostics: dict[str, Array]


class _State(NamedTuple):
    memory: Any
    point: Point
    best: Point
    """The latest iterate whose value was at the floor, up to rounding."""
    floor: Array
    nit: Array
    failed_tests: Array
    start_size: Array
    start_value: Array


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class SmoothSolver(Solver):
    xtol: float | None = None

    handles_bounds: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_range("xtol", self.xtol, at_most=1, optional=True)

    @abc.abstractmethod
    def _fresh(self, current: Iterate, old: Any) -> Any:
        """The method's memory at the start, where `old` is None, and after a failed test."""

    @abc.abstractmethod
    def _take_step(self, current: Iterate, memory: Any) -> Step:
        """One step."""

    def default_max_steps(self, size: int) -> int:
        # These methods need steps in proportion to the condition number, whatever the size.
        return 200_000

    def init(self, problem: Problem, start: Point) -> _State:
        zero = jnp.asarray(0, int)
        # What rounding has left of a 0 is no scale for the steps.
        size, value = jnp.where(has_size(start, FINE), largest(start.x), 0), start.fun
        state = _State(None, start, start, value, zero, zero, size, jnp.abs(value))
        return state._replace(memory=self._fresh(self._current(problem, state), None))

    def step(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        state, report, at_rest = self._moved(problem, state)
        state, lowest, evaluations, status = when(
            at_rest,
            lambda carry: self._at_rest(problem, *carry[:3]),
            (state, report.point, jnp.asarray(report.evaluations), jnp.asarray(report.status)),
        )
        return state, Report(lowest, status, evaluations, report.diagnostics)

    def _plain_step(self, problem: Problem, state: _State) -> tuple[_State, Report, Array]:
        return self._moved(problem, state)

    def _moved(self, problem: Problem, state: _State) -> tuple[_State, Report, Array]:
        """Also whether the steps have come to rest."""
        current = self._current(problem, state)
        taken = self._take_step(current, state.memory)
        point = taken.point
        state = state._replace(
            memory=taken.memory,
            point=point,
            best=select(point.fun <= state.floor + current.value_noise(point), point, state.best),
            floor=jnp.minimum(state.floor, point.fun),
            nit=state.nit + 1,
        )
        beyond = jnp.maximum(state.start_size, 1) / epsilon(point.x)
        diverged = (largest(point.x) > beyond) & (point.fun > state.floor)
        status = first_status((diverged, Status.STALLED))
        report = Report(taken.lowest, status, taken.evaluations, taken.diagnostics)
        return state, report, current.is_near(point.x)

    def _at_rest(
        self, problem: Problem, state: _State, lowest: Point, evaluations: Array
    ) -> tuple[_State, Point, Array, Array]:
        found = second_order_test(problem, state.best, self._radius(state), _noise(state))
        gives_up = state.failed_tests + 1 >= _MAX_FAILED_TESTS
        status = first_status(
            (found.is_minimum, Status.CONVERGED),
            (gives_up & found.blocked, Status.NON_FINITE),
            (gives_up, Status.STALLED),
        )
        lowest = select(is_lower(found.lowest, lowest) & ~found.is_minimum, found.lowest, lowest)
        onward = found.lowest
        state = state._replace(
            point=onward, best=onward, floor=onward.fun, failed_tests=state.failed_tests + 1
        )
        state = state._replace(memory=self._fresh(self._current(problem, state), state.memory))
        return state, lowest, evaluations + found.evaluations, status

    def _current(self, problem: Problem, state: _State) -> Iterate:
        x = state.point.x
        share = _TIGHTENING ** (1 + state.failed_tests.astype(x.dtype))
        negligible = share * self._radius(state) + epsilon(x) / 4 * jnp.abs(x)
        first_step = _FIRST_STEP * _size(state)
        return Iterate(
            problem, state.point, state.nit, state.floor, _noise(state), negligible, first_step
        )

    def _radius(self, state: _State) -> Array:
        """For each unknown, how near a minimum must be."""
        x = state.best.x
        root = epsilon(x) ** HALF
        unit = jnp.minimum(_size(state), 1)
        return (root if self.xtol is None else self.xtol) * unit + root * jnp.abs(x)


def _noise(state: _State) -> Array:
    # A value near zero may be the difference of terms as large as the first value.
    return 10 * epsilon(state.best.x) * jnp.maximum(jnp.abs(state.best.fun), state.start_value)


def _size(state: _State) -> Array:
    """The scale of x. A start at zero says nothing about it."""
    return jnp.maximum(positive_or(state.start_size, 1), largest(state.best.x))
