"""Bounds for solvers that know nothing of them.

The solver sees F(x) = f(P x) + sum_i w_i |x_i - (P x)_i|, where P projects onto the bounds. For
any positive weights F has the minima of f in the box and no others, and f is never called outside.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from diffopt._base.linalg import dot, largest, positive_or
from diffopt._problem.problem import Point, Problem, has_direction, original_of
from diffopt.solvers._parts.solver import Report, Solver

_WEIGHT_FLOOR = 1e-2


def within_bounds(solver: Solver, problem: Problem) -> Solver:
    return solver if problem.bounds is None or solver.handles_bounds else _Projection(solver)


class _State(NamedTuple):
    inner: Any
    weights: Array


@dataclasses.dataclass(frozen=True, repr=False)
class _Projection(Solver):
    inner: Solver

    handles_bounds: ClassVar[bool] = True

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
        return _State(inner, state.weights), report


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

    return dataclasses.replace(problem, evaluate=evaluate, bounds=None)
