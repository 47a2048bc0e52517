"""Has an unknown run to where it no longer affects the value?

Every stopping test passes on the tail of an exponential. So the unknowns that have lost their
effect are led back the way they came, to the edge of the level stretch. Either the value falls
there, or it rises. Then the slopes tell a flat floor, which is a minimum, from a tail. On a floor
they are 0, and plain to see just past its edge. On a tail they are faint on both sides.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.control import select
from diffopt._base.linalg import dot, epsilon, irregular, largest, positive_or
from diffopt._base.tolerances import COARSE, FINE, HALF
from diffopt._interior import settings
from diffopt._interior.finish import End
from diffopt._interior.solve import Solve
from diffopt._problem.problem import Point, Problem, original_of, rounding_of
from diffopt._problem.task import Task
from diffopt._tracing.tapes.playing import taped

_NUDGE = 1e-3
_HALVINGS = 16
_OCTAVES = 50.0
"""The way back is searched down to this many halvings of its length, or of the start's size."""
_MOST_OCTAVES = 125.0
"""float32 holds no smaller share."""
_PAST_THE_EDGE = 1 / 128


class Review(NamedTuple):
    lowest: Point
    is_lower: Array
    is_on_a_tail: Array
    evaluations: Array


def origin_of(start: Point) -> Array:
    """Where to lead each unknown back to: its start, or 0 if it had no effect even there."""
    matters = jnp.abs(start.grad * start.x) > epsilon(start.x) ** FINE * jnp.abs(start.fun)
    return jnp.where(matters, start.x, 0)


class _Search(NamedTuple):
    is_idle: Array
    nudged: Array
    """The slope of each unknown beside the best point, times its way."""
    fades: Array
    """Whether that slope is far less twice as far out, as it is on a tail."""
    level: Array
    beyond: Array
    """The edge lies between these two, in octaves of the way."""
    goes_on: Array
    found: Review


def review(problem: Problem, best: Point, origin: Array, violation: Array) -> Review:
    """The first trial finds the idle unknowns. The second takes them twice as far out, where a
    minimum that is merely flat rises again. Those after it halve the way, and the last steps over
    the edge. A trial that breaks the constraints by more than `violation` counts as undefined."""
    way, eps = best.x - origin, epsilon(origin)
    noise = 10 * rounding_of(best) + float(jnp.finfo(origin.dtype).tiny) ** FINE
    faint, last = noise / eps**COARSE, _HALVINGS + 2
    lower, upper = problem.bounds or (-jnp.inf, jnp.inf)

    def try_next(search: _Search) -> _Search:
        is_idle, nudged, fades, level, beyond, _, found = search
        turn = found.evaluations
        octaves = jnp.where(turn == last, beyond - _PAST_THE_EDGE, (level + beyond) / 2)
        left = jnp.where(is_idle, way * 2 ** jnp.where(turn == 1, 1, octaves), 0)
        x = jnp.where(is_idle, origin + left, best.x)
        x = jnp.where(turn == 0, best.x + _NUDGE * way * irregular(way), x)
        trial = problem.evaluate(problem.project(x))
        value = jnp.where(original_of(trial).violation <= violation, trial.fun, jnp.inf)
        trial, slopes = Point(trial.x, value, trial.grad), jnp.abs(trial.grad * way)
        nudged = jnp.where(turn == 0, slopes, nudged)
        fades = jnp.where(turn == 1, ~(slopes > nudged / 2), fades)
        is_idle &= nudged <= faint

        rise, of_tails = -dot(trial.grad, left), jnp.abs(dot(trial.grad, jnp.where(fades, left, 0)))
        is_no_higher = trial.finite & (trial.fun <= found.lowest.fun + noise)
        is_vanishing = is_no_higher & (of_tails > 0) & (of_tails < eps**HALF * noise)
        is_faint = (turn == last) & trial.finite & (noise < rise) & (rise <= faint)
        is_lower = (turn > 1) & trial.finite & (trial.fun < found.lowest.fun - noise)
        found = Review(
            select(is_lower, trial, found.lowest),
            found.is_lower | (is_lower & (trial.fun < best.fun - faint)),
            found.is_on_a_tail | is_vanishing | is_faint,
            turn + 1,
        )
        goes_back = is_no_higher & (rise <= noise)
        level = jnp.where((turn > 1) & goes_back, octaves, level)
        beyond = jnp.where((turn > 1) & ~goes_back, octaves, beyond)
        rises_again = (turn == 1) & ~(trial.fun <= best.fun + noise)
        goes_on = jnp.any(is_idle & (~rises_again | (nudged == 0))) & (turn < last)
        return _Search(is_idle, nudged, fades, level, beyond, goes_on, found)

    no, zero = jnp.asarray(False), jnp.zeros_like(best.fun)
    may_be_idle = (way != 0) & (lower < best.x) & (best.x < upper)
    nothing, none = Review(best, no, no, jnp.asarray(0, int)), jnp.zeros_like(may_be_idle)
    growth = largest(jnp.where(may_be_idle, way / positive_or(jnp.abs(origin), 1), 0))
    deepest = zero - jnp.clip(_OCTAVES + jnp.log2(growth), _OCTAVES, _MOST_OCTAVES)
    first = _Search(may_be_idle, jnp.zeros_like(way), none, zero, deepest, ~no, nothing)
    end = lax.while_loop(lambda search: search.goes_on, try_next, first)
    # A way that is level all along shows no tail: the unknown has hardly moved.
    return end.found._replace(is_on_a_tail=end.found.is_on_a_tail & (end.beyond > deepest))


@np.errstate(all="ignore")
def idle_unknowns(solve: Solve, start: np.ndarray) -> np.ndarray:
    """For each member of a solve on the host, those with which it may have stopped on a plateau.
    Only then need `review` be compiled; and in float32 that could not tell them from the rest."""
    problem, record, eps = solve.problem, solve.record, settings.EPS
    x = record.best.x
    is_at_rest = (record.verdict.end == End.SOLVED) | (record.verdict.end == End.STALLED)
    if not (is_at_rest := is_at_rest & (record.best.worth < np.inf)).any():
        return np.zeros(x.shape, bool)

    def slopes_at(x: np.ndarray) -> np.ndarray:
        values = problem.values(np.clip(x, problem.lower, problem.upper))
        return problem.adjoints(values, record.best.multipliers).columns[: x.size].reshape(x.shape)

    fun = problem.objective(problem.values(start).columns)[:, None]
    way = x - np.where(abs(slopes_at(start) * start) > eps**FINE * abs(fun), start, 0)
    slopes = slopes_at(x + _NUDGE * way * settings.irregular(x.shape[1]))
    noise = (
        10 * eps * (abs(record.best.fun) + abs(slopes * x).sum(axis=1))
        + np.finfo(float).tiny ** FINE
    )
    is_idle = (
        (abs(slopes * way) <= noise[:, None] / eps**COARSE)
        & (abs(way) > eps**HALF * abs(x))
        & (problem.lower < x)
        & (x < problem.upper)
    )
    if not (is_idle := is_idle & is_at_rest[:, None]).any():
        return is_idle
    # A minimum that is merely flat rises again twice as far out.
    beyond = problem.values(np.clip(x + is_idle * way, problem.lower, problem.upper))
    rises = problem.objective(beyond.columns) > record.best.fun + noise
    return is_idle & (~rises | (is_idle & (slopes == 0)).any(axis=1))[:, None]


def reviewed(
    task: Task, x: np.ndarray, start: np.ndarray, is_idle: np.ndarray
) -> tuple[np.ndarray | None, bool]:
    """A lower point if there is one, and whether x is on a tail."""
    found = _review_at(task, x.astype(start.dtype), start, is_idle)
    return np.asarray(found.lowest.x) if found.is_lower else None, bool(found.is_on_a_tail)


@taped
def _review_at(task: Task, x: Array, start: Array, is_idle: Array) -> Review:
    problem = task.problem()
    best, origin = problem.evaluate(x), origin_of(problem.evaluate(problem.project(start)))
    origin = jnp.where(is_idle, origin, x)
    return review(problem, Point(x, best.fun, best.grad), origin, original_of(best).violation)
