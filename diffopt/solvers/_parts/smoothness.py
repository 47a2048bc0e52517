"""Whether an objective has been smooth so far, and the cheap stop that a smooth one allows.

At a kink the gradient stays large, and only searches can confirm a minimum. Where it dies away it
is a proof of its own: a convex objective lies above its tangent, so the slopes bound what is left
to gain. Two probes look for what that misses. An irregular nudge, given while the last digits are
still to come, leads off a saddle. A look far beyond the last step passes an inflection.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from diffopt._base.control import select, when
from diffopt._base.linalg import dot, epsilon, irregular, largest, length, positive_or
from diffopt._base.tolerances import COARSE, HALF
from diffopt._problem.problem import Point, Problem, rounding_of

_SLIGHT = 1e-2
"""An error of this share of a change is none."""
_SHORT_STEPS, _LONG_STEPS = 10, 1500
"""So many tell whether there are kinks. To a long step a sharp bend looks like one."""
_FADED = 1e-3
"""Each unknown's slope must fall to this share of its steepest, since its unit may be huge."""
_LOOK_AHEAD = 10
"""In nudges."""


class Smoothness(NamedTuple):
    roughness: Array
    """The share of recent steps that crossed a kink. From a half on it no longer changes."""
    first_value: Array
    first_size: Array
    steepest: Array
    is_nudged: Array

    @classmethod
    def assumed(cls, start: Point) -> "Smoothness":
        size, zero = jnp.minimum(positive_or(largest(start.x), 1), 1), jnp.zeros_like(start.fun)
        return cls(zero, start.fun, size, jnp.abs(start.grad), jnp.asarray(False))

    @classmethod
    def refuted(cls, start: Point) -> "Smoothness":
        return cls.assumed(start)._replace(roughness=jnp.ones_like(start.fun))

    @property
    def holds(self) -> Array:
        return self.roughness < 1 / 2

    def after(self, problem: Problem, start: Point, end: Point) -> "Finding":
        """What a step from `start` to `end` has shown."""
        eps, slopes = epsilon(end.x), jnp.abs(end.grad)
        reach = jnp.maximum(largest(end.x), self.first_size)
        room = jnp.abs(problem.project(end.x - reach * jnp.sign(end.grad)) - end.x)
        is_pressed = (room == 0) & (slopes > 0)
        # A constant makes the value too large a yardstick, and a steep start the fall.
        yardstick = jnp.minimum(jnp.abs(end.fun), self.first_value - end.fun)
        left = jnp.where(self.holds & (yardstick > 0), dot(slopes, room) / yardstick, jnp.inf)
        steepest = jnp.maximum(self.steepest, slopes)
        has_faded = jnp.all(is_pressed | (slopes <= _FADED * steepest))
        nudges = ~self.is_nudged & (left <= eps**COARSE)
        looks = self.is_nudged & (left <= eps**HALF) & has_faded

        way = jnp.where(is_pressed, 0, jnp.where(nudges, irregular(end.x), end.x - start.x))
        way *= eps**COARSE * reach / positive_or(length(way), 1)
        is_barred = problem.project(end.x + way) == end.x
        x = end.x + jnp.where(nudges, jnp.where(is_barred, -way, way), _LOOK_AHEAD * way)
        probe = when(nudges | looks, lambda _: problem.evaluate(problem.project(x)), end)
        is_lower = probe.fun < end.fun - 10 * rounding_of(end)

        is_short = largest(end.x - start.x) <= eps**COARSE * reach
        news = _crosses_a_kink(start, end).astype(reach.dtype) - self.roughness
        news = jnp.where(is_short, news / _SHORT_STEPS, news / _LONG_STEPS)
        roughness = self.roughness + jnp.where(self.holds, news, 0)
        is_nudged = self.is_nudged | (nudges & probe.finite)
        return Finding(
            self._replace(roughness=roughness, steepest=steepest, is_nudged=is_nudged),
            select(probe.finite & (nudges | is_lower), probe, end),
            (nudges | looks).astype(int),
            looks & probe.finite & ~is_lower,
        )


class Finding(NamedTuple):
    smoothness: Smoothness
    point: Point
    """To go on from."""
    evaluations: Array
    is_minimum: Array


def _crosses_a_kink(start: Point, end: Point) -> Array:
    """Over a short step a smooth objective is a parabola, whose change the mean slope gives."""
    shift = end.x - start.x
    error = jnp.abs(end.fun - start.fun - dot(start.grad + end.grad, shift) / 2)
    allowed = _SLIGHT * jnp.abs(dot(end.grad - start.grad, shift)) + rounding_of(end) / _SLIGHT
    return error > allowed
