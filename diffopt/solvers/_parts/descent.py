"""What the projected gradient methods share: the inner product and the path of a step."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.control import is_traced, select
from diffopt._base.linalg import largest, length, positive_or
from diffopt._problem.problem import Point, is_lower
from diffopt.solvers._parts.smooth import Iterate, SmoothSolver, Step


@dataclasses.dataclass(frozen=True)
class Ray(Iterate):
    """The path that a step searches: x(b) = the projection of x - b gradient."""

    weights: Array

    def at(self, factor: Array) -> Point:
        return self.problem.evaluate(self._position(factor))

    def _position(self, factor: Array) -> Array:
        return self.problem.project(self.start.x - factor * (self.start.grad / self.weights))

    def is_negligible(self, factor: Array) -> Array:
        return self.is_near(self._position(factor))

    def norm(self, point: Point) -> Array:
        """The length of the free gradient in the inner product."""
        free = self.free_gradient(point)
        unit = positive_or(largest(free), 1)
        return unit * length(free / unit / jnp.sqrt(self.weights))

    def improves(self, trial: Point) -> Array:
        """Whether `trial` is usable and lower. Slopes decide where rounding blurs the values."""
        is_noise = jnp.abs(trial.fun - self.floor) <= self.value_noise(trial)
        by_slopes = self.rise_by_slopes(trial) < 0
        return trial.finite & jnp.where(is_noise, by_slopes, trial.fun < self.start.fun)


class Search(NamedTuple):
    """The outcome of one step."""

    point: Point
    """The next iterate. It is the ray's start if no trial was accepted."""
    lowest: Point
    factor: Array
    trials: Array


def backtrack(ray: Ray, factor: Array, shrink: float, accepts: Callable[[Point], Array]) -> Search:
    """Try `factor`, and shrink it until a trial is accepted or the step is negligible."""

    def take_trial(carry: tuple[Search, Array]) -> tuple[Search, Array]:
        search = carry[0]
        trial = ray.at(search.factor)
        accepted = accepts(trial)
        factor = jnp.where(accepted, search.factor, shrink * search.factor)
        search = Search(
            select(accepted, trial, search.point),
            select(is_lower(trial, search.lowest), trial, search.lowest),
            factor,
            search.trials + 1,
        )
        return search, ~accepted & ~ray.is_negligible(factor) & (factor > 0)

    first = Search(ray.start, ray.start, factor, jnp.asarray(0, int))
    return lax.while_loop(lambda carry: carry[1], take_trial, (first, jnp.asarray(True)))[0]


class _Weights(tuple[float, ...]):
    """Hashable, as every option of a solver must be, and short in print."""

    def __repr__(self) -> str:
        return repr(self[0]) if len(self) == 1 else f"<{len(self)} weights>"


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Descent(SmoothSolver):
    """x <- the projection of x - b gradient, where a subclass chooses the factor b."""

    weights: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is not None:
            object.__setattr__(self, "weights", _as_weights(self.weights))

    @abc.abstractmethod
    def _search(self, ray: Ray, factor: Array, nit: Array) -> tuple[Search, Array]:
        """One step, and the factor to hand to the next."""

    def _first_length(self) -> float | None:
        """The length of the first step in the inner product, if the user chose it."""
        return None

    def _fresh(self, current: Iterate, old: Any) -> Array:
        ray, chosen = self._ray(current), self._first_length()
        if chosen is not None:
            return positive_or(chosen / ray.norm(ray.start), 1)
        return positive_or(ray.first_step / largest(ray.free_gradient(ray.start) / ray.weights), 1)

    def _take_step(self, current: Iterate, memory: Array) -> Step:
        ray = self._ray(current)
        search, factor = self._search(ray, memory, ray.nit)
        diagnostics = {
            "step_size": search.factor,
            "step_length": length((search.point.x - ray.start.x) * jnp.sqrt(ray.weights)),
            "gradient_norm": ray.norm(search.point),
        }
        factor = jnp.minimum(factor, jnp.finfo(factor.dtype).max)
        return Step(factor, search.point, search.lowest, search.trials, diagnostics)

    def _ray(self, current: Iterate) -> Ray:
        x = current.start.x
        weights = jnp.asarray(self.weights or (1.0,), x.dtype)
        if weights.size not in (1, x.size):
            raise ValueError(f"weights has {weights.size} entries, but x has {x.size}")
        return Ray(**vars(current), weights=weights)


def _as_weights(weights: Any) -> _Weights:
    if is_traced(weights):
        raise TypeError("weights are compiled in, so they cannot be traced; make them with NumPy")
    leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(weights, is_leaf=_is_weights)]
    if not leaves or any(leaf.dtype.kind not in "iuf" for leaf in leaves):
        raise TypeError(f"weights must be a number, or numbers shaped like x, not {weights!r}")
    flat = np.concatenate(leaves).astype(float)
    if not (flat.size and np.all((flat > 0) & np.isfinite(flat))):
        raise ValueError("weights must all be positive and finite")
    return _Weights(flat.tolist())


def _is_weights(node: Any) -> bool:
    return isinstance(node, _Weights)
