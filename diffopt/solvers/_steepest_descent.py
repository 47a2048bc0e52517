"""Gradient descent with an exact line search."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import select
from diffopt._base.linalg import dot
from diffopt._problem.problem import Point, is_lower
from diffopt.solvers._parts.descent import Descent, Ray, Search

_FLAT = 1e-3
"""A search ends where the slope is this share of the first."""
_EXPANSION = 3.0
_MARGIN = 0.05
"""The share of the bracket, at each end, that a secant step keeps out of."""
_MAX_TRIALS = 60


class _Bracket(NamedTuple):
    search: Search
    near: Array
    near_slope: Array
    far: Array
    far_slope: Array
    trial: Array
    going: Array


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class SteepestDescent(Descent):
    """Projected gradient descent that minimises the objective along each step.

    The search widens until the slope turns, then closes in by secants. A point where the objective
    is not finite ends the bracket like one that is too high.

    Args:
        weights: the inner product, as in `AdaptiveStep`.
        xtol: as in `AdaptiveStep`.

    >>> import diffopt
    >>> print(diffopt.minimize(lambda x: (x - 3) ** 2, 0.0, SteepestDescent()).x.round(6))
    3.0
    """

    def _search(self, ray: Ray, factor: Array, nit: Array) -> tuple[Search, Array]:
        start = ray.start
        first_slope = _slope(ray, start)

        def take_trial(old: _Bracket) -> _Bracket:
            point, search = ray.at(old.trial), old.search
            slope, improves = _slope(ray, point), ray.improves(point)
            is_best = improves & (point.fun <= search.point.fun + ray.value_noise(point))
            is_near = is_best & (slope < 0)
            near, near_slope = select(is_near, (old.trial, slope), (old.near, old.near_slope))
            far, far_slope = select(is_near, (old.far, old.far_slope), (old.trial, slope))
            share = jnp.where(far_slope > 0, near_slope / (near_slope - far_slope), 0.3)
            inside = near + jnp.clip(share, _MARGIN, 1 - _MARGIN) * (far - near)
            search = Search(
                select(is_best, point, search.point),
                select(is_lower(point, search.lowest), point, search.lowest),
                jnp.where(is_best, old.trial, search.factor),
                search.trials + 1,
            )
            done = (
                (is_best & (jnp.abs(slope) <= -_FLAT * first_slope))
                | (far - near <= _FLAT * near)
                | ray.is_negligible(jnp.minimum(far, jnp.finfo(far.dtype).max))
                | (search.trials >= _MAX_TRIALS)
            )
            trial = jnp.where(jnp.isfinite(far), inside, _EXPANSION * near)
            return _Bracket(search, near, near_slope, far, far_slope, trial, ~done)

        search = Search(start, start, factor, jnp.asarray(0, int))
        zero = jnp.zeros_like(factor)
        bracket = _Bracket(
            search, zero, first_slope, zero + jnp.inf, zero, factor, jnp.asarray(True)
        )
        search = lax.while_loop(lambda bracket: bracket.going, take_trial, bracket).search
        return search, search.factor


def _slope(ray: Ray, point: Point) -> Array:
    """The objective's derivative along the ray, in units of the length of the first gradient."""
    direction = ray.free_gradient(dataclasses.replace(point, grad=ray.start.grad)) / ray.weights
    return -dot(point.grad, direction / ray.norm(ray.start))
