"""The line search of the default r-algorithm: step along a direction until the slope turns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import select
from diffopt._base.linalg import dot
from diffopt._problem.problem import Point, Problem, is_lower, rounding_of

_PLAIN_TRIALS = 3
"""The step starts to grow after this many trials. Eager growth makes the iterates wander."""
_GROWTH = 1.5
_CAREFUL_TRIALS = 8
"""After this many the scale is plainly wrong: the step doubles, and any turn is accepted."""
_MAX_TRIALS = 100
_FADED = 0.1
_RETREAT = 0.25
OVERSHOOT = 10
"""A trial is too far if the value rose by this many times the fall that the slope promised."""


class Bracket(NamedTuple):
    base: Point
    """The last point before the turn."""
    end: Point
    lowest: Point
    step: Array
    trials: Array
    blocked: Array
    going: Array


def bracket_minimum(
    problem: Problem, start: Point, direction: Array, step: Array, ceiling: Array
) -> Bracket:
    """Step until the objective rises along `direction`, backing off from undefined points
    and from those above `ceiling`."""

    first_slope = dot(start.grad, direction)

    def take_trial(state: Bracket) -> Bracket:
        base, trials = state.base, state.trials + 1
        point = problem.evaluate(base.x + state.step * direction)
        slope, rise = dot(point.grad, direction), point.fun - base.fun
        undefined = ~jnp.isfinite(slope)
        noise = 100 * rounding_of(point)
        promised = -state.step * dot(base.grad, direction)
        crossed_a_hill = slope < 0
        too_far = (crossed_a_hill | (rise > OVERSHOOT * promised)) & (trials < _CAREFUL_TRIALS)
        too_high = (ceiling < point.fun) & (point.fun < jnp.inf)
        retreat = undefined | ((rise > noise) & (too_far | too_high))
        # Down the tail of an exponential the slope never turns, and doubling would not end.
        has_faded = (trials > _CAREFUL_TRIALS) & (slope > _FADED * first_slope)
        advance = ~retreat & (slope < 0) & ~has_faded & ~state.blocked
        growth = jnp.where(trials > _CAREFUL_TRIALS, 2 * state.step, _GROWTH * state.step)
        grown = jnp.where(advance & (trials >= _PLAIN_TRIALS), growth, state.step)
        return Bracket(
            base=select(advance, point, base),
            end=select(undefined, base, point),
            lowest=select((trials == 1) | is_lower(point, state.lowest), point, state.lowest),
            step=jnp.where(retreat, _RETREAT * state.step, grown),
            trials=trials,
            blocked=state.blocked | undefined,
            going=(retreat | advance) & (trials < _MAX_TRIALS),
        )

    has_direction = jnp.isfinite(dot(direction, direction))
    first = Bracket(
        start, start, start, step, jnp.asarray(0, int), jnp.asarray(False), has_direction
    )
    return lax.while_loop(lambda state: state.going, take_trial, first)
