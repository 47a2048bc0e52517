"""Bounds for solvers that know nothing of them.

The solver sees F(x) = f(P x) + sum_i w_i |x_i - (P x)_i|, where P projects onto the bounds. For
any positive weights F has the minima of f in the box and no others, and f is never called outside.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from diffopt._base.control import when
from diffopt._base.linalg import dot, epsilon, largest, positive_or
from diffopt._base.tolerances import HALF
from diffopt._problem.problem import Point, Problem, has_direction, original_of
from diffopt._problem.status import Status, first_status
from diffopt.solvers._parts.restarts import RoundSolver
from diffopt.solvers._parts.solver import Report, Solver

_WEIGHT_FLOOR = 1e-2


def within_bounds(solver: Solver, bounds: Any) -> Solver:
    return solver if bounds is None or solver.handles_bounds else _Projection(solver)


class _State(NamedTuple):
    inner: Any
    weights: Array


@dataclasses.dataclass(frozen=True, repr=False)
class _Projection(Solver):
    inner: Solver

    handles_bounds: ClassVar[bool] = True

    @property
    def _looks_back(self) -> bool:  # type: ignore[override]
        return self.inner._looks_back

    def __repr__(self) -> str:
        return repr(self.inner)

    def default_max_steps(self, size: int) -> int:
        return self.inner.default_max_steps(size)

    def init(self, problem: Problem, start: Point) -> _State:
        # Weights like the slopes of f make each bound a kink that is about as steep on both sides.
        steepest = positive_or(largest(start.grad), 1)
        weights = positive_or(jnp.maximum(jnp.abs(start.grad), _WEIGHT_FLOOR * steepest), steepest)
        inside = dataclasses.replace(start, _original=original_of(start))
        return _State(self.inner.init(_extended(problem, weights), inside), weights)

    def step(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        inner, report = self.inner.step(_extended(problem, state.weights), state.inner)
        if not isinstance(self.inner, RoundSolver):
            return _State(inner, state.weights), report

        def review(carry: tuple[_State, Array]) -> tuple[_State, Array]:
            """Weights from a far steeper start cost digits, so such a solve is run once more."""
            x, inward = _just_inside(problem, report.point.x)
            point = problem.evaluate(x)
            slope = positive_or(largest(point.grad), jnp.inf)
            is_heavy = largest(inward * state.weights) * epsilon(x) ** HALF > slope
            return when(is_heavy, lambda _: (self.init(problem, point), first_status()), carry)

        status, stops = first_status(otherwise=report.status), _stops(report)
        new, status = when(stops, review, (_State(inner, state.weights), status))
        evaluations = report.evaluations + stops.astype(int)
        return new, dataclasses.replace(report, status=status, evaluations=evaluations)

    def _plain_step(self, problem: Problem, state: _State) -> tuple[_State, Report, Array]:
        extended = _extended(problem, state.weights)
        inner, report, is_due = self.inner._plain_step(extended, state.inner)
        return _State(inner, state.weights), report, is_due | _stops(report)


def _stops(report: Report) -> Array:
    status = first_status(otherwise=report.status)
    return (status == Status.CONVERGED.value) | (status == Status.STALLED.value)


def _just_inside(problem: Problem, x: Array) -> tuple[Array, Array]:
    """x moved a little away from the bounds that it is on, and the sign of each move."""
    assert problem.bounds is not None
    (lower, upper), step = problem.bounds, jnp.maximum(largest(x), 1) / 100
    inward = (x < lower + step).astype(x.dtype) - (x > upper - step).astype(x.dtype)
    return problem.project(problem.project(x) + step * inward), inward


def _extended(problem: Problem, weights: Array) -> Problem:
    def evaluate(x: Array) -> Point:
        point = problem.evaluate(problem.project(x))
        beyond = x - point.x
        inward = weights * jnp.sign(beyond)
        grad = jnp.where(beyond == 0, point.grad, inward)
        # An objective such as log(x) is undefined on its bound, which still shows the way back.
        undefined = jnp.any(beyond != 0) & ~jnp.isfinite(point.fun) & (point.fun != -jnp.inf)
        return Point(
            x,
            jnp.where(undefined, jnp.inf, point.fun + dot(inward, beyond)),
            jnp.where(undefined & ~has_direction(point), inward, grad),
            point.aux,
            original_of(point),
        )

    return dataclasses.replace(problem, evaluate=evaluate, bounds=None, _box=problem.bounds)
