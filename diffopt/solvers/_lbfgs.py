"""Limited-memory BFGS, for smooth objectives and for those with kinks."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from diffopt._base.control import select
from diffopt._base.linalg import dot, largest, length, positive_or
from diffopt._problem.problem import Point, Problem, is_lower
from diffopt.solvers._parts.pairs import Pairs
from diffopt.solvers._parts.restarts import Move, RoundSolver
from diffopt.solvers._parts.smoothness import Smoothness
from diffopt.solvers._parts.wolfe import wolfe_search

_SCALE_SMOOTHING = 0.1


class _Method(NamedTuple):
    pairs: Pairs
    scale: Array
    gradient_unit: Array
    direction: Array
    smoothness: Smoothness


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class LBFGS(RoundSolver):
    """Limited-memory BFGS with a weak Wolfe line search. Its memory is linear in n.

    It begins as a method for smooth objectives, with about as few evaluations as L-BFGS-B. Steps
    are projected onto the bounds, the matrix acts on the unknowns that no bound holds, and it
    stops once the gradient has died away.

    If its steps meet kinks, or come to rest, it goes on in rounds as `BFGS` does. The usual scale
    of the first matrix, s.y / y.y, collapses at kinks, where y stays large as s shrinks, so it then
    uses the longer s.s / s.y, averaged over about ten steps. Where more kinks meet than it has
    memory for, the last digits come slowly, and it may end at the step limit.

    Args:
        memory: the number of steps remembered. Each takes two vectors.
        xtol: as in `RAlgorithm`, for the rounds.
    """

    memory: int = 30

    handles_kinks: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if type(self.memory) is not int or self.memory < 1:
            raise ValueError(f"memory must be a whole number of at least 1, not {self.memory!r}")

    def default_max_steps(self, size: int) -> int:
        return 10_000

    def _patience(self, size: int) -> int:
        return 10 * (min(size, self.memory) + 10)

    def init(self, problem: Problem, start: Point) -> Any:
        state = super().init(problem, start)
        return state._replace(
            method=state.method._replace(smoothness=Smoothness.assumed(state.point))
        )

    def _fresh(self, point: Point, step: Array) -> _Method:
        unit = positive_or(largest(point.grad), 1)
        gradient = point.grad / unit
        scale = step / positive_or(length(gradient), 1)
        pairs = Pairs.none(self.memory, gradient)
        return _Method(pairs, scale, unit, -scale * gradient, Smoothness.refuted(point))

    def _move(self, problem: Problem, method: _Method, point: Point, best: Point) -> Move:
        is_smooth = method.smoothness.holds
        bounded = _bounded(problem, is_smooth)
        search = wolfe_search(bounded, point, method.direction, is_smooth)
        smoothness, end, probes, is_minimum = method.smoothness.after(bounded, point, search.end)
        gradient = end.grad / method.gradient_unit
        shift, change = end.x - point.x, gradient - point.grad / method.gradient_unit
        pairs, descent = method.pairs.with_pair(shift, change), -method.scale * gradient
        if problem._box is not None:
            # An unknown that a gradient step would carry to its bound takes just that step.
            x = end.x + descent
            pairs = pairs.in_unknowns(_bounded(problem, smoothness.holds).project(x) == x)
        scale = _next_scale(method, *(jnp.where(pairs.free, v, 0) for v in (shift, change)))
        direction = jnp.where(pairs.free, -pairs.inverse_hessian_times(gradient, scale), descent)
        return Move(
            _Method(pairs, scale, method.gradient_unit, direction, smoothness),
            end,
            select(is_lower(end, search.lowest), end, search.lowest),
            search.trials + probes,
            search.blocked,
            exhausted=(~search.found & (probes == 0)) | ~(dot(gradient, direction) <= 0),
            is_minimum=is_minimum,
        )


def _bounded(problem: Problem, is_smooth: Array) -> Problem:
    """Beside other kinks the bounds stay folded in: one subgradient cannot say which hold."""
    if problem._box is None:
        return problem
    lower, upper = problem._box
    bounds = jnp.where(is_smooth, lower, -jnp.inf), jnp.where(is_smooth, upper, jnp.inf)
    return dataclasses.replace(problem, bounds=bounds)


def _next_scale(method: _Method, shift: Array, change: Array) -> Array:
    curvature = dot(shift, change)
    drift = (dot(shift, shift) / curvature / method.scale) ** _SCALE_SMOOTHING
    is_usual = method.smoothness.holds | (method.pairs.count == 0)
    scale = jnp.where(is_usual, curvature / dot(change, change), drift * method.scale)
    return positive_or(scale, method.scale)
