"""Follow the floor of a ravine whose walls are too steep for a line search.

A straight step along a curved kink climbs the wall before rounding lets it show a gain. So this
search names a value a little below the lowest, and solves for it by Polyak's steps, each at right
angles to those before. Short ones cross the floor and meet the walls. What is then left of the
gradient points along the floor, and gives a long step. The steps after that come down the wall
again, at the new place. Each value that is reached makes the next aim bolder.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import select
from diffopt._base.linalg import dot, largest, length, positive_or
from diffopt._problem.problem import Point, rounding_of

_SCALE = 30
"""Lengths or heights that differ by this factor belong to different scales."""
_BOLDER = 8
_ROUNDINGS = 3
"""A gain counts from this many times the rounding of the value."""
_TRIALS_PER_ROW, _SPARE_ROWS = 30, 4
_FEW_ROWS = 16
"""Up to this many, an aim gets the trials that curved walls need."""
_LEAST_ROWS, _MAX_ENTRIES = 4, 2**15


class _Steps(NamedTuple):
    """A stack of those that are not to be undone, one a row. Free rows have the length 0."""

    directions: Array
    lengths: Array
    heights: Array
    """How far above the aim each began."""

    def cut_at(self, is_stale: Array) -> "_Steps":
        """Each direction was chosen beside those before it, and goes when one of them does."""
        rows = jnp.arange(is_stale.size)
        is_kept = rows < jnp.min(jnp.where(is_stale, rows, rows.size))
        return self._replace(lengths=jnp.where(is_kept, self.lengths, 0))

    def with_one(self, direction: Array, step_length: Array, height: Array) -> "_Steps":
        is_new = jnp.arange(self.lengths.size) == jnp.argmin(self.lengths)
        return _Steps(
            jnp.where(is_new[:, None], direction[None], self.directions),
            jnp.where(is_new, step_length, self.lengths),
            jnp.where(is_new, height, self.heights),
        )

    def downhill(self, gradient: Array) -> tuple[Array, Array]:
        """The steepest way down at right angles to them all, and its slope."""
        unit = positive_or(largest(gradient), 1)
        left = gradient / unit
        for _ in range(2):  # a floor may be less steep than the rounding of one pass
            overlaps = jnp.where(self.lengths > 0, dot(self.directions, left), 0)
            left -= dot(overlaps, self.directions)
        return -left / positive_or(length(left), 1), unit * length(left)


class _Search(NamedTuple):
    next_x: Array
    gain: Array
    """The aim is this far below the lowest value."""
    least_gain: Array
    steps: _Steps
    evaluations: Array
    since_new_aim: Array
    goes_on: Array


def ravine_search(
    evaluate: Callable[[Array], Point], start: Point, least_gain: Array, reach: Array, patience: int
) -> tuple[Point, Array]:
    """A point below `start`, or else that, and the count of evaluations. No step changes an x by
    more than `reach`. An aim is given up after `patience` passes over the walls."""
    size, dtype = start.x.size, start.x.dtype
    rows = min(size, max(_MAX_ENTRIES // size, _LEAST_ROWS))
    steps = _Steps(jnp.zeros((rows, size), dtype), *[jnp.zeros(rows, dtype)] * 2)
    zero, has_slope = jnp.asarray(0, int), start.finite & jnp.any(start.grad != 0)
    # The first trial is the start again, so that the choice of a step is compiled only once.
    first = _Search(start.x, least_gain, least_gain, steps, zero, zero, has_slope)

    def try_next(carry: tuple[_Search, Point]) -> tuple[_Search, Point]:
        search, lowest = carry
        trial = evaluate(search.next_x)
        search, has_arrived = _after(search, _bare(lowest), _bare(trial), reach, patience)
        return search, select(has_arrived, trial, lowest)

    end, lowest = lax.while_loop(lambda carry: carry[0].goes_on, try_next, (first, start))
    return lowest, end.evaluations


def _trials_for_an_aim(rows: int, patience: int) -> int:
    """At a minimum they are all spent, so many unknowns get no more than straight walls need."""
    return max(patience * (min(rows, _FEW_ROWS) + _SPARE_ROWS), 2 * (rows + _SPARE_ROWS))


def _bare(point: Point) -> Point:
    """Without the user's `aux`, which `jit` would keep alive."""
    return Point(point.x, point.fun, point.grad)


@jax.jit(static_argnames="patience")
def _after(
    search: _Search, lowest: Point, trial: Point, reach: Array, patience: int
) -> tuple[_Search, Array]:
    """The search with its next step, and whether the trial is the new lowest point."""
    # A wall that was not seen before may round more. The margin keeps the aim from creeping.
    needed = positive_or(_ROUNDINGS * rounding_of(trial), 0)
    least_gain = jnp.where(needed > 2 * search.least_gain, needed, search.least_gain)
    gain = jnp.maximum(search.gain, least_gain)
    has_arrived = trial.finite & (trial.fun < lowest.fun - gain / 2)
    lowest = select(has_arrived, trial, lowest)
    gain = jnp.where(has_arrived, _BOLDER * gain, gain)
    height = trial.fun - lowest.fun + gain

    # A step toward another aim, or from far higher up, no longer says where the aim lies.
    steps = search.steps.cut_at((gain > search.gain) | (search.steps.heights > _SCALE * height))
    direction, slope = steps.downhill(jnp.nan_to_num(trial.grad))
    step_length = height / slope
    rows, trials = len(steps.lengths), jnp.where(has_arrived, 0, search.since_new_aim + 1)
    is_stuck = jnp.all(steps.lengths > 0) | ~(step_length * largest(direction) < reach)
    is_stuck |= trials > _trials_for_an_aim(rows, patience)
    # Nor does a far shorter one, once this step has left its place behind.
    steps = steps.cut_at(is_stuck | (_SCALE * steps.lengths < step_length))
    has_trials = search.evaluations < _TRIALS_PER_ROW * (rows + _SPARE_ROWS)
    search = _Search(
        jnp.where(is_stuck, lowest.x, trial.x + step_length * direction),
        jnp.where(is_stuck, jnp.maximum(gain / _BOLDER**2, least_gain), gain),
        least_gain,
        steps.with_one(direction, jnp.where(is_stuck, 0, step_length), height),
        search.evaluations + 1,
        jnp.where(is_stuck, 0, trials),
        has_trials & ~(is_stuck & (gain <= least_gain)),
    )
    return search, has_arrived
