"""What the projected gradient methods share: the inner product, the step and the stopping test."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._control import is_traced, select, when
from diffopt._linalg import dot, epsilon, largest, length, positive_or
from diffopt._problem import Point, Problem, is_lower
from diffopt._status import Status, first_status
from diffopt.solvers._base import Report, Solver, require_range
from diffopt.solvers._survey import pressed_on_bound, survey

_FIRST_STEP = 1e-2
_MAX_SURVEYS = 10
_TIGHTENING = 1e-2
"""After a survey fails, the steps must become this much shorter before the next."""


@dataclasses.dataclass(frozen=True)
class Ray:
    """The path that a step searches: x(b) = the projection of x - b gradient."""

    problem: Problem
    start: Point
    weights: Array
    floor: Array
    """The lowest value so far."""
    noise: Array
    """A bound on the rounding error of a value."""
    negligible: Array
    """For each unknown, the change that ends a search."""

    def at(self, factor: Array) -> Point:
        return self.problem.evaluate(self._position(factor))

    def _position(self, factor: Array) -> Array:
        return self.problem.project(self.start.x - factor * (self.start.grad / self.weights))

    def is_negligible(self, factor: Array) -> Array:
        return ~jnp.any(jnp.abs(self._position(factor) - self.start.x) > self.negligible)

    def free_gradient(self, point: Point) -> Array:
        """The gradient without the entries that a bound holds."""
        return jnp.where(pressed_on_bound(self.problem, point, 0), 0, point.grad)

    def norm(self, point: Point) -> Array:
        """The length of the free gradient in the inner product."""
        free = self.free_gradient(point)
        unit = positive_or(largest(free), 1)
        return unit * length(free / unit / jnp.sqrt(self.weights))

    def blur(self, trial: Point) -> Array:
        """The difference of values that says nothing about which point is lower."""
        start, eps = self.start, epsilon(trial.x)
        is_short = largest(trial.x - start.x) <= eps**0.25 * largest(start.x)
        return jnp.where(is_short, self.noise, 10 * eps * jnp.abs(start.fun))

    def improves(self, trial: Point) -> Array:
        """Whether `trial` is usable and lower. Slopes decide where rounding blurs the values."""
        start = self.start
        by_slopes = dot(start.grad + trial.grad, trial.x - start.x) < 0
        is_blurred = jnp.abs(trial.fun - self.floor) <= self.blur(trial)
        return trial.finite & jnp.where(is_blurred, by_slopes, trial.fun < start.fun)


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


class _State(NamedTuple):
    point: Point
    best: Point
    """The latest iterate whose value was at the floor, up to rounding."""
    floor: Array
    factor: Array
    nit: Array
    surveys: Array
    start_size: Array
    start_value: Array


class _Weights(tuple[float, ...]):
    """Hashable, as every option of a solver must be, and short in print."""

    def __repr__(self) -> str:
        return repr(self[0]) if len(self) == 1 else f"<{len(self)} weights>"


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Descent(Solver):
    """x <- the projection of x - b gradient, where a subclass chooses the factor b."""

    weights: Any = None
    xtol: float | None = None

    handles_bounds: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_range("xtol", self.xtol, at_most=1, optional=True)
        if self.weights is not None:
            object.__setattr__(self, "weights", _as_weights(self.weights))

    @abc.abstractmethod
    def _search(self, ray: Ray, factor: Array, nit: Array) -> tuple[Search, Array]:
        """One step, and the factor to hand to the next."""

    def _first_length(self) -> float | None:
        """The length of the first step in the inner product, if the user chose it."""
        return None

    def default_max_steps(self, size: int) -> int:
        # Gradient descent needs steps in proportion to the condition number, whatever the size.
        return 200_000

    def init(self, problem: Problem, start: Point) -> _State:
        zero = jnp.asarray(0, int)
        size, value = largest(start.x), start.fun
        state = _State(start, start, value, jnp.ones_like(value), zero, zero, size, jnp.abs(value))
        return state._replace(factor=self._first_factor(problem, state))

    def step(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        ray = self._ray(problem, state)
        search, factor = self._search(ray, state.factor, state.nit)
        point = search.point
        shift = point.x - state.point.x
        state = state._replace(
            point=point,
            best=select(point.fun <= state.floor + ray.blur(point), point, state.best),
            floor=jnp.minimum(state.floor, point.fun),
            factor=jnp.minimum(factor, jnp.finfo(factor.dtype).max),
            nit=state.nit + 1,
        )
        beyond = jnp.maximum(state.start_size, 1) / epsilon(shift)
        diverged = (largest(point.x) > beyond) & (point.fun > state.floor)
        state, lowest, evaluations, status = when(
            ~jnp.any(jnp.abs(shift) > ray.negligible),
            lambda carry: self._at_rest(problem, *carry[:3]),
            (state, search.lowest, search.trials, first_status((diverged, Status.STALLED))),
        )
        diagnostics = {
            "step_size": search.factor,
            "step_length": length(shift * jnp.sqrt(ray.weights)),
            "gradient_norm": ray.norm(point),
        }
        return state, Report(lowest, status, evaluations, diagnostics)

    def _at_rest(
        self, problem: Problem, state: _State, lowest: Point, evaluations: Array
    ) -> tuple[_State, Point, Array, Array]:
        """Short steps prove nothing, so survey the best point, and go on if it is no minimum."""
        found = survey(problem, state.best, self._radius(state), self._noise(state))
        gives_up = state.surveys + 1 >= _MAX_SURVEYS
        status = first_status(
            (found.is_minimum, Status.CONVERGED),
            (gives_up & found.blocked, Status.NON_FINITE),
            (gives_up, Status.STALLED),
        )
        lowest = select(is_lower(found.lowest, lowest) & ~found.is_minimum, found.lowest, lowest)
        onward = found.lowest
        state = state._replace(
            point=onward, best=onward, floor=onward.fun, surveys=state.surveys + 1
        )
        state = state._replace(factor=self._first_factor(problem, state))
        return state, lowest, evaluations + found.evaluations, status

    def _ray(self, problem: Problem, state: _State) -> Ray:
        x = state.point.x
        weights = jnp.asarray(self.weights or (1.0,), x.dtype)
        if weights.size not in (1, x.size):
            raise ValueError(f"weights has {weights.size} entries, but x has {x.size}")
        share = _TIGHTENING ** (1 + state.surveys.astype(x.dtype))
        negligible = share * self._radius(state) + epsilon(x) / 4 * jnp.abs(x)
        return Ray(problem, state.point, weights, state.floor, self._noise(state), negligible)

    def _first_factor(self, problem: Problem, state: _State) -> Array:
        ray, start, chosen = self._ray(problem, state), state.point, self._first_length()
        if chosen is not None:
            return positive_or(chosen / ray.norm(start), 1)
        reach = _FIRST_STEP * _size(state)
        return positive_or(reach / largest(ray.free_gradient(start) / ray.weights), 1)

    def _noise(self, state: _State) -> Array:
        # A value near zero may be the difference of terms as large as the first value.
        return 10 * epsilon(state.best.x) * jnp.maximum(jnp.abs(state.best.fun), state.start_value)

    def _radius(self, state: _State) -> Array:
        """For each unknown, how near a minimum must be."""
        x = state.best.x
        root = epsilon(x) ** 0.5
        unit = jnp.minimum(_size(state), 1)
        return (root if self.xtol is None else self.xtol) * unit + root * jnp.abs(x)


def _size(state: _State) -> Array:
    """The scale of x. A start at zero says nothing about it."""
    return jnp.maximum(positive_or(state.start_size, 1), largest(state.best.x))


def require_at_least_one(name: str, value: Any) -> None:
    require_range(name, value)
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")


def scalar(name: str, value: Any, like: Array) -> Array:
    """What a user's function returned, as one number of the solve's dtype."""
    if value is None or jnp.size(value) != 1:
        raise ValueError(f"{name} must return one number, not {value!r}")
    return jnp.reshape(jnp.asarray(value, like.dtype), ())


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
