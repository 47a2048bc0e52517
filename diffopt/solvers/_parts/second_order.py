"""Whether a point is within a given distance of a minimum, judged from gradients around it.

Conjugate gradients run twice on central differences of the gradient. The first run starts from an
irregular direction and looks for negative curvature, which marks a saddle. The second solves for
the Newton step, which a narrow valley makes long although gradient steps are short. If that step
is short, its coefficients give a convex combination of nearby gradients that vanishes; this is
checked, so that the verdict holds at a kink too.

Lengths here are in units of the radius, entry by entry.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import select
from diffopt._base.linalg import dot, epsilon, irregular, largest, positive_or
from diffopt._base.tolerances import HALF
from diffopt._problem.problem import Point, Problem

_MAX_SADDLE_PROBES = 30
_MAX_NEWTON_PROBES = 200
_SOLVED = 1e-6
"""The share of the residual at which a run of conjugate gradients ends."""


class SecondOrderTest(NamedTuple):
    is_minimum: Array
    blocked: Array
    """Whether the objective was undefined at a probe."""
    lowest: Point
    """The probe that lies lowest, or the point itself."""
    evaluations: Array


class _Seen(NamedTuple):
    """What all probes so far have shown."""

    pairs: Array
    blocked: Array
    gradient: Array
    """The mean of the first pair, which stands for the gradient at the centre."""
    bend: Array
    """For each entry, the most that the gradient changed across a pair."""
    least_curvature: Array
    lowest: Point
    fall: Array
    """The change of the objective from the point to `lowest`."""


class _Run(NamedTuple):
    residual: Array
    direction: Array
    reach: Array
    """The sum of the step's coefficients. Up to 1, the combination is convex."""
    drift: Array
    """What that combination holds besides the residual; zero for a quadratic."""
    going: Array


def pressed_on_bound(problem: Problem, point: Point, margin: float | Array) -> Array:
    """The entries within `margin` of a bound that descent would cross."""
    if problem.bounds is None:
        return jnp.zeros(point.x.shape, bool)
    lower, upper = problem.bounds
    return ((point.x <= lower + margin) & (point.grad > 0)) | (
        (point.x >= upper - margin) & (point.grad < 0)
    )


def second_order_test(
    problem: Problem, point: Point, radius: Array, noise: Array
) -> SecondOrderTest:
    """Probe within `radius` of `point`, whose value has a rounding error of up to `noise`."""
    x, rounding = point.x, 4 * epsilon(point.x) ** HALF
    free, centre = ~pressed_on_bound(problem, point, radius), x
    if problem.bounds is not None:
        lower, upper = problem.bounds
        free &= upper - lower > 2 * radius
        centre = jnp.where(free, jnp.clip(x, lower + radius, upper - radius), x)
    radius = jnp.where(free, radius, 0)

    def probe(seen: _Seen, unit: Array) -> tuple[_Seen, Array, Array]:
        """Evaluate on both sides. Returns the mean of the gradients and half their difference."""

        def side(seen: _Seen, offset: Array) -> tuple[_Seen, Array]:
            near = problem.evaluate(problem.project(centre + offset))
            by_slopes = dot(point.grad + near.grad, near.x - x) / 2
            fall = jnp.where(jnp.abs(near.fun - point.fun) > noise, near.fun - point.fun, by_slopes)
            lowest, fall = select(
                near.finite & (fall < seen.fall), (near, fall), (seen.lowest, seen.fall)
            )
            seen = seen._replace(blocked=seen.blocked | ~near.finite, lowest=lowest, fall=fall)
            return seen, near.grad * radius

        seen, gradients = lax.scan(side, seen, jnp.stack([unit * radius, -unit * radius]))
        ahead, behind = gradients
        mean, change = (ahead + behind) / 2, (ahead - behind) / 2
        seen = seen._replace(
            pairs=seen.pairs + 1,
            gradient=jnp.where(seen.pairs == 0, mean, seen.gradient),
            bend=jnp.maximum(seen.bend, jnp.abs(change)),
            least_curvature=jnp.minimum(seen.least_curvature, dot(unit, change)),
        )
        return seen, mean, change

    def solve(seen: _Seen, is_newton: Array) -> tuple[_Seen, _Run]:
        target = jnp.where(is_newton, seen.gradient, jnp.where(free, irregular(x), 0))
        scale = positive_or(largest(target), 1)
        count = jnp.sum(free, dtype=int)
        newton_probes = jnp.minimum(2 * count, _MAX_NEWTON_PROBES)
        last = seen.pairs + jnp.where(
            is_newton, newton_probes, jnp.minimum(count, _MAX_SADDLE_PROBES)
        )

        def is_open(seen: _Seen, residual: Array) -> Array:
            floor = jnp.where(is_newton, rounding * seen.bend / scale, 0)
            unsolved = jnp.any(jnp.abs(residual) > jnp.maximum(floor, _SOLVED))
            return unsolved & (seen.pairs < last) & ~seen.blocked

        def iterate(carry: tuple[_Seen, _Run]) -> tuple[_Seen, _Run]:
            seen, run = carry
            unit = run.direction / largest(run.direction)
            seen, mean, change = probe(seen, unit)
            curvature, squared = dot(unit, change), dot(run.residual, run.residual)
            advance = jnp.where(
                curvature > 0, squared / largest(run.direction) / curvature, jnp.inf
            )
            residual = run.residual + advance * change
            reach = run.reach + advance * scale
            return seen, _Run(
                residual,
                dot(residual, residual) / squared * run.direction - residual,
                reach,
                run.drift + advance * (mean - seen.gradient),
                is_open(seen, residual) & jnp.where(is_newton, reach <= 1, curvature > 0),
            )

        residual = target / scale
        run = _Run(residual, -residual, 0 * scale, jnp.zeros_like(x), is_open(seen, residual))
        seen, run = lax.while_loop(lambda carry: carry[1].going, iterate, (seen, run))
        return seen, run._replace(residual=run.residual * scale, drift=run.drift * scale)

    zero, zeros = jnp.zeros_like(point.fun), jnp.zeros_like(x)
    seen = _Seen(jnp.asarray(0, int), jnp.asarray(False), zeros, zeros, zero, point, zero)
    # A scan, so that the objective is compiled once for both runs.
    seen, runs = lax.scan(solve, seen, jnp.array([False, True]))
    newton = jax.tree.map(lambda both: both[1], runs)

    bend, slope = jnp.sum(seen.bend), jnp.sum(jnp.abs(point.grad * radius))
    tolerance = 1e-2 * jnp.abs(seen.gradient) + max(1e-3, rounding) * seen.bend
    vanishes = (newton.reach <= 1) & jnp.all(jnp.abs(newton.residual + newton.drift) <= tolerance)
    vanishes &= bend > 0  # or else the differences underflowed
    is_level = jnp.all(~free | (point.grad == 0)) & (seen.fall >= -rounding * bend)
    is_saddle = seen.least_curvature < -rounding * bend
    contradicts_gradient = seen.lowest.fun < point.fun - noise - 10 * (bend + slope)
    is_minimum = (vanishes | is_level) & ~is_saddle & ~contradicts_gradient & ~seen.blocked
    return SecondOrderTest(is_minimum, seen.blocked, seen.lowest, 2 * seen.pairs)
