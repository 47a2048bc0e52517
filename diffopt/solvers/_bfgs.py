"""BFGS for nonsmooth objectives."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from diffopt._base.linalg import dot, largest, length, positive_or
from diffopt._problem.problem import Point, Problem
from diffopt.solvers._parts.metric import CARRY_FROM_SIZE, Metric
from diffopt.solvers._parts.restarts import DenseSolver, Move
from diffopt.solvers._parts.wolfe import wolfe_search


class _Method(NamedTuple):
    """The inverse Hessian is `scale * H`, and acts on subgradients divided by `gradient_unit`."""

    metric: Metric
    pending: tuple[Array, Array]
    """H gains a b' + b a' for this pair."""
    ascent: Array
    """H g."""
    scale: Array
    gradient_unit: Array
    is_fresh: Array


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class BFGS(DenseSolver):
    """BFGS with a weak Wolfe line search, which copes with kinks (Lewis and Overton, 2013).

    It keeps an n x n matrix, and with hundreds of unknowns needs far fewer steps than the
    r-algorithm. It confirms each stop with a restart.

    Args:
        xtol: as in `RAlgorithm`.
        mesh: as in `RAlgorithm`.
    """

    handles_kinks: ClassVar[bool] = True

    def _fresh(self, point: Point, step: Array) -> _Method:
        unit = positive_or(largest(point.grad), 1)
        gradient, zero = point.grad / unit, jnp.zeros_like(point.x)
        metric = Metric.identity(gradient, self.mesh)
        scale = step / positive_or(length(gradient), 1)
        return _Method(metric, (zero, zero), gradient, scale, unit, jnp.asarray(True))

    def _move(self, problem: Problem, method: _Method, point: Point, best: Point) -> Move:
        search = wolfe_search(problem, point, -method.scale * method.ascent)
        gradient = search.end.grad / method.gradient_unit
        change = gradient - point.grad / method.gradient_unit
        shift = search.end.x - point.x
        scale = jnp.where(method.is_fresh, dot(shift, change) / dot(change, change), method.scale)
        shift /= scale

        metric = method.metric.plus(method.pending, method.pending[::-1])
        ascent = metric.times(gradient)
        image = ascent - method.ascent if shift.size >= CARRY_FROM_SIZE else metric.times(change)
        curvature = dot(shift, change)
        other = ((1 + dot(change, image) / curvature) / 2 * shift - image) / curvature
        ascent += shift * dot(other, gradient) + other * dot(shift, gradient)
        method = _Method(
            metric, (shift, other), ascent, scale, method.gradient_unit, jnp.asarray(False)
        )
        exhausted = ~search.found | ~(dot(gradient, ascent) > 0) | ~(curvature > 0)
        return Move(method, search.end, search.lowest, search.trials, search.blocked, exhausted)
