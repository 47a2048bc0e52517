"""Gerashchenko's gradient method with a sliding mode."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import select, when
from diffopt._base.inputs import explain_tracing_errors
from diffopt._base.linalg import dot, irregular, largest, length, positive_or
from diffopt._base.options import require_range
from diffopt._problem.problem import Point, Problem, is_lower
from diffopt.solvers._parts.second_order import pressed_on_bound
from diffopt.solvers._parts.smooth import Iterate, SmoothSolver, Step
from diffopt.solvers._parts.solver import scalar

_MAX_POWER_STEPS = 12
_ALIGNED = 1 - 1e-6
_GAIN_MARGIN = 10
_STEP_CHANGE = 4
_PRODUCT_COST = 2
"""A Hessian-vector product counts as this many evaluations."""


class _Memory(NamedTuple):
    stiff: Array
    """c, divided by the curvature along it, so that s is about a distance."""
    free: Array
    """The unknowns that no bound held when c was chosen."""
    gain: Array
    step: Array
    is_stale: Array


class _Trial(NamedTuple):
    point: Point
    surface: Array
    lowest: Point
    step: Array
    trials: Array
    going: Array


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class SlidingMode(SmoothSolver):
    """Gradient descent with a relay that holds x on a surface s(x) = 0 (Gerashchenko, 1967).

    The motion is `x' = -grad F - M grad s sgn s`; the paper's K only scales time, and is 1. The
    default surface is `s = <c, grad F>`, with c the direction of strongest curvature. That is the
    floor of a narrow valley, along which steps can be long. The relay is applied implicitly, so a
    step lands on the surface instead of chattering across it, and is accepted only if it lowers
    the Lyapunov function `F + M |s|`. c is chosen anew, which starts a new Lyapunov function, only
    if the motion rests at a point that is no minimum or the active bounds change.

    It is for smooth objectives. Its history has the diagnostics "surface", "lyapunov" and
    "reaching", which is below 1 where the relay is strong enough to hold x on the surface.

    Args:
        relay: "I" as above; "II" divides grad s by its length; "ideal" has no limit on M, so
            that x reaches the surface in one step and then only slides.
        surface: `surface(x)`, a JAX function that is 0 at the minimum.
        gain: M. By default it is ten times what holding the surface can take, and only falls.
        xtol: as in `AdaptiveStep`.
    """

    relay: Literal["I", "II", "ideal"] = "I"
    surface: Callable[[Any], Any] | None = None
    gain: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.relay not in ("I", "II", "ideal"):
            raise ValueError(f'relay must be "I", "II" or "ideal", not {self.relay!r}')
        if not (self.surface is None or callable(self.surface)):
            raise TypeError(f"surface must be a function of x, not {self.surface!r}")
        require_range("gain", self.gain, optional=True)
        if self.relay == "ideal" and self.gain is not None:
            raise ValueError('The "ideal" relay has no gain')

    def _fresh(self, current: Iterate, old: Any) -> _Memory:
        start = current.start
        step = positive_or(current.first_step / largest(current.free_gradient(start)), 1)
        gain = jnp.full_like(step, self.gain or jnp.inf)
        return _Memory(jnp.zeros_like(start.x), start.x == start.x, gain, step, jnp.asarray(True))

    def _take_step(self, current: Iterate, memory: _Memory) -> Step:
        problem, start = current.problem, current.start
        free, gradient = ~pressed_on_bound(problem, start, 0), current.free_gradient(start)
        products = jnp.asarray(0, int)
        if self.surface is None:
            memory, products = when(
                memory.is_stale | jnp.any(free != memory.free),
                lambda carry: self._aimed(current, carry[0], free),
                (memory, products),
            )
            products += 1
        surface, normal = self._surface_and_normal(problem, start, memory.stiff)
        normal = jnp.where(free & jnp.isfinite(normal), normal, 0)
        steepness = positive_or(length(normal), jnp.inf)
        push = dot(normal / steepness, gradient) / steepness

        unit = 1 / steepness if self.relay == "II" else 1
        if self.gain is None:
            enough = positive_or(_GAIN_MARGIN * length(gradient) / steepness / unit, 0)
            memory = memory._replace(gain=jnp.minimum(memory.gain, enough))
        gain = unit * memory.gain
        if self.relay == "ideal":
            gain = 2 * (jnp.abs(surface) / steepness**2 / memory.step + jnp.abs(push))

        def position(step: Array) -> Array:
            # The force in [-M, M] that ends the step nearest to the surface.
            force = jnp.clip(surface / steepness**2 / step - push, -gain, gain)
            return problem.project(start.x - step * (gradient + force * normal))

        found = self._search(current, memory, position, surface, gain)
        shift, change = found.point.x - start.x, found.point.grad - start.grad
        along = shift - normal / steepness * dot(normal / steepness, shift)
        # The step of Barzilai and Borwein, from the motion along the surface alone.
        step = positive_or(dot(along, along) / dot(along, change), _STEP_CHANGE * found.step)
        step = jnp.where(largest(along) > largest(shift) / 100, step, _STEP_CHANGE * found.step)
        # The ideal relay's gain changes with every step. On the surface F alone must fall.
        relay_term = 0 if self.relay == "ideal" else gain * jnp.abs(found.surface)
        diagnostics = {
            "surface": found.surface,
            "lyapunov": found.point.fun + relay_term,
            "reaching": jnp.abs(push) / positive_or(gain, 1),
            "step_size": found.step,
        }
        memory = memory._replace(step=jnp.minimum(step, jnp.finfo(step.dtype).max))
        evaluations = found.trials + _PRODUCT_COST * products
        return Step(memory, found.point, found.lowest, evaluations, diagnostics)

    def _search(
        self,
        current: Iterate,
        memory: _Memory,
        position: Callable[[Array], Array],
        surface: Array,
        gain: Array,
    ) -> _Trial:
        """Shorten the step until the Lyapunov function falls."""
        start = current.start

        def take_trial(old: _Trial) -> _Trial:
            point = current.problem.evaluate(position(old.step))
            reached = self._surface_at(current.problem, point, memory.stiff)
            relay_rise = gain * (jnp.abs(reached) - jnp.abs(surface))
            rise = point.fun - start.fun
            is_noise = jnp.abs(rise + relay_rise) <= current.value_noise(point)
            falls = jnp.where(is_noise, current.rise_by_slopes(point), rise) + relay_rise < 0
            falls &= point.finite
            step = jnp.where(falls, old.step, old.step / _STEP_CHANGE)
            return _Trial(
                select(falls, point, start),
                jnp.where(falls, reached, surface),
                select(is_lower(point, old.lowest), point, old.lowest),
                step,
                old.trials + 1,
                ~falls & ~current.is_near(position(step)) & (step > 0),
            )

        first = _Trial(start, surface, start, memory.step, jnp.asarray(0, int), jnp.asarray(True))
        return lax.while_loop(lambda trial: trial.going, take_trial, first)

    def _aimed(self, current: Iterate, memory: _Memory, free: Array) -> tuple[_Memory, Array]:
        """With c found by power iteration, and the number of products that it took."""

        def iterate(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            direction, _, _, products = carry
            image = jnp.where(free, _hessian_times(current.problem, current.start, direction), 0)
            scale = positive_or(largest(image), jnp.inf)
            curvature = scale * length(image / scale)
            following = jnp.where(jnp.isfinite(curvature), image / curvature, direction)
            return following, curvature, jnp.abs(dot(following, direction)), products + 1

        guess = jnp.where(free, irregular(current.start.x), 0)
        zero = jnp.zeros_like(memory.step)
        direction, curvature, _, products = lax.while_loop(
            lambda carry: (carry[2] < _ALIGNED) & (carry[3] < _MAX_POWER_STEPS),
            iterate,
            (guess / positive_or(length(guess), 1), zero, zero, jnp.asarray(0, int)),
        )
        stiff = direction / positive_or(curvature, jnp.inf)
        gain = jnp.full_like(zero, self.gain or jnp.inf)
        return _Memory(stiff, free, gain, memory.step, jnp.asarray(False)), products

    def _surface_at(self, problem: Problem, point: Point, stiff: Array) -> Array:
        return dot(stiff, point.grad) if self.surface is None else self._given(problem, point.x)

    def _surface_and_normal(self, problem: Problem, point: Point, stiff: Array) -> Any:
        if self.surface is None:
            return dot(stiff, point.grad), _hessian_times(problem, point, stiff)
        return jax.value_and_grad(lambda x: self._given(problem, x))(point.x)

    def _given(self, problem: Problem, x: Array) -> Array:
        assert self.surface is not None
        with explain_tracing_errors("surface"):
            return scalar("surface", self.surface(problem.unravel(x)), x)


def _hessian_times(problem: Problem, point: Point, direction: Array) -> Array:
    return jax.jvp(lambda x: problem.evaluate(x).grad, (point.x,), (direction,))[1]
