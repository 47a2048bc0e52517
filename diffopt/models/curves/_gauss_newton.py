"""Gauss-Newton steps on a sum of distances, or of their squares, in a few unknowns.

The distances are dear to compile, so one place in the loop evaluates them, for starts and steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import select, when
from diffopt._base.elimination import eliminated
from diffopt._base.linalg import dot, epsilon, largest, positive_or
from diffopt._base.tolerances import FINE, NEARBY
from diffopt._tracing.derivatives import forward_mode

_MAX_TRIALS = 60
_LONGEST_STEP = 4.0
_SMOOTHINGS, _SHARPENING = 60, 0.55
"""Together they take the width of the kink of |r| from the size of r to its rounding."""


class Linearised(NamedTuple):
    x: Array
    distances: Array
    slopes: Array
    aux: Any


class _Descent(NamedTuple):
    best: Linearised
    step: Array
    gain: Array
    """What the whole step promises. It is 0 only at a stationary point."""
    share: Array
    """Of the step, to try next."""
    turn: Array


def total(distances: Array, p: Array) -> Array:
    return jnp.sum(jnp.where(p == 1, jnp.abs(distances), distances**2))


def descend(
    distances: Callable[[Array], tuple[Array, Any]], starts: Array, p: Array
) -> tuple[Linearised, Array]:
    """From the best row of `starts`: the lowest point, and whether it is stationary.

    `distances(x)` gives them, of a size up to about 1, and anything else.
    """
    eps = epsilon(starts)

    def linearised(x: Array) -> Linearised:
        (values, aux), slopes = forward_mode(distances, x)
        return Linearised(x, values, slopes, aux)

    def gains_under(share: float, state: _Descent) -> Array:
        now = state.best.distances
        value = total(now, p)
        return jnp.abs(state.gain) <= share * value + total(now + 16 * eps, p) - value

    def aimed(state: _Descent) -> _Descent:
        now, slopes = state.best.distances, state.best.slopes
        step = _least_total(now, slopes, p)
        return state._replace(step=step, gain=total(now, p) - total(now + dot(slopes, step), p))

    def try_next(state: _Descent) -> _Descent:
        best, is_a_start = state.best, state.turn < len(starts)
        share = jnp.minimum(state.share, _LONGEST_STEP / largest(state.step))
        start = lax.dynamic_index_in_dim(starts, state.turn, keepdims=False)
        trial = linearised(jnp.where(is_a_start, start, best.x + share * state.step))
        old, new = total(best.distances, p), total(trial.distances, p)
        is_lower = (new < old) | jnp.isnan(old)
        share = jnp.where(is_lower, jnp.minimum(2 * share, 1), share / 4)
        state = state._replace(
            best=select(is_lower, trial, best),
            share=jnp.where(is_a_start, 1, share),
            turn=state.turn + 1,
        )
        return when((state.turn == len(starts)) | (is_lower & ~is_a_start), aimed, state)

    def goes_on(state: _Descent) -> Array:
        has_room = (state.turn < len(starts) + _MAX_TRIALS) & (state.share > eps**NEARBY)
        return has_room & ~gains_under(eps**FINE, state)

    blank = jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), jax.eval_shape(linearised, starts[0]))
    one = jnp.ones((), starts.dtype)
    first = _Descent(blank, starts[0], one * jnp.inf, one, jnp.int32(0))
    end = lax.while_loop(goes_on, try_next, first)
    return end.best, gains_under(eps**NEARBY, end)


def _least_total(residuals: Array, slopes: Array, p: Array) -> Array:
    """The step that is best for the linear model. For p = 1, primal-dual Newton steps on
    hypot(r, width) as the width shrinks; a dual unknown is the slope of that by r."""

    def sharpen(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, duals, width = carry
        now = residuals + dot(slopes, step)
        sizes = jnp.where(p == 1, jnp.hypot(now, width), 1)
        bends = jnp.where(p == 1, (1 - duals * now / sizes) / sizes, 1)
        root = eliminated(slopes.T * jnp.sqrt(bends)[None], epsilon(now) ** FINE).inverse()
        change = -dot(dot(root, dot(now / sizes, slopes)), root)
        duals = jnp.clip(now / sizes + bends * dot(slopes, change), -0.999, 0.999)
        return step + change, duals, _SHARPENING * width

    first = jnp.zeros_like(slopes[0]), jnp.zeros_like(residuals), positive_or(largest(residuals), 1)
    return lax.fori_loop(0, _SMOOTHINGS, sharpen, first)[0]
