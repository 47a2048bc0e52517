"""Which kinks are lifted, and the first iterate."""

from typing import NamedTuple

import numpy as np

from diffopt._interior.certificate import COARSE, Floors
from diffopt._interior.settings import EPS, irregular, positive_or
from diffopt._lifted.lifted import Lifted, Point
from diffopt._lifted.operations import CARRY, MAXIMUM, NORM, Inputs, Nonsmooth, Threshold
from diffopt._lifted.patterns import Vector
from diffopt._lifted.problem import Problem
from diffopt._lifted.sweeps import Stage, Values, forward, tangents

_PROBES = 3
_TINY = 1e-100


class Start(NamedTuple):
    lifted: Lifted
    point: Point
    multipliers: Vector
    floors: Floors
    falls: Vector
    """Whether the objective falls with a maximum, as with -abs. Such a one is not lifted, and the
    method often stalls on it."""
    depth: Vector
    """The size of the value at 0, if it has one. A fall by more only shows a poor start."""


def first_iterate(problem: Problem, x: np.ndarray, share: float) -> Start:
    """The first barrier, and the room at each row, are this share of their own scale."""
    x = np.where(_is_as_good_as_zero(problem, x)[:, None], 0, x)
    values = problem.values(x)
    slopes = problem.adjoints(values).columns[: x.size].reshape(x.shape)
    is_on_a_cusp = np.isfinite(problem.objective(values.columns)) & np.isnan(slopes).any(axis=1)
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
    at_zero = problem.values(np.clip(0, problem.lower, problem.upper))
    inside, units = _inside_bounds(x, problem.lower, problem.upper, share)
    if is_on_a_cusp.any():  # as the root of a quadratic form is at 0
        aside = x + share * is_on_a_cusp[:, None] * units * irregular(x.shape[1])
        inside = _inside_bounds(aside, problem.lower, problem.upper, share)[0]
    barrier = share * positive_or(np.mean(abs(slopes) * units, axis=1), 1)
    room = _room_at_constraints(problem, inside, units, share)
    of_constraints = np.nan_to_num(barrier[:, None] / room, posinf=0)

    tops, weights = _a_little_above(problem, inside, of_constraints, share)
    if not (is_convex := problem.convexity.of_constraints).all():
        # A kink between limits on both sides, as the losses of a store are, goes by the convex one.
        others = _a_little_above(problem, inside, of_constraints * is_convex, share)[1]
        weights = np.where((others > 0) & (weights < others / 2), others, weights)
    is_lifted, falls = _roles(problem, weights, _smooth_norms(problem, inside, of_constraints))
    if falls.any():
        is_lifted &= ~(_inner_kinks_apart(problem, values) & problem.owners.spread(falls))
    lifted = Lifted(problem, is_lifted)
    if any(stage.operation in (MAXIMUM, NORM) and not stage.is_lifted for stage in lifted.stages):
        tops = _a_little_above(problem, inside, of_constraints, share, only=is_lifted)[0]
    point = lifted.at(tops[lifted.columns])
    slack, multipliers = -point.rows, np.zeros(lifted.size)
    rooms = room.ravel()[lifted.constraint_places[: slack[lifted.ineq].size]]
    slack[lifted.ineq], slack[lifted.tails.stop :] = np.fmax(slack[lifted.ineq], rooms), 0
    rest = slice(lifted.ineq.start, lifted.bounds.stop)
    multipliers[rest] = lifted.of_rows[rest].spread(barrier) / slack[rest]
    for stage, rows in lifted.slices.items():
        own, at = weights[stage.columns], point.values.inputs[lifted.stages.index(stage)]
        shares = 1 if stage.operation is CARRY else _shares(stage, at, tops[stage.columns])
        multipliers[rows] = (
            stage.groups.spread(own) * shares * (-1 if stage.operation is NORM else 1)
        )
    multipliers[lifted.heads] = weights[lifted.norms]

    # What another solver leaves of a 0 is no size. Taken for one, it would hold that unknown fast.
    effects, fun = abs(slopes * inside), positive_or(abs(problem.objective(values.columns)), 0)
    slight = np.maximum(EPS**0.5 * effects.max(axis=1), EPS**0.8 * fun)[:, None]
    is_dust = (abs(inside) <= EPS**0.5 * units) & (effects <= slight)
    guesses, extents = positive_or(abs(tops), 1), abs(tops)
    for stage in lifted.slices:  # a top is as small as its pieces are
        guesses[stage.columns] = guesses[stage.columns] if stage.operation is CARRY else _TINY
    guesses[: x.size] = _balanced(problem, np.minimum(units, 1), at_zero).ravel()
    extents[: x.size] = np.where(is_dust, 0, abs(inside)).ravel()
    least = EPS**1.5 * np.minimum(
        barrier * x.shape[1], positive_or(fun + effects.sum(axis=1), np.inf)
    )
    depth = positive_or(abs(problem.objective(at_zero.columns)), np.inf)
    least = np.minimum(least, EPS**1.5 * depth)
    floors = Floors(np.minimum(guesses[lifted.columns], 1), extents[lifted.columns], least)
    return Start(lifted, point._replace(slack=slack), multipliers, floors, falls, depth)


def _balanced(problem: Problem, units: np.ndarray, at_zero: Values) -> np.ndarray:
    """A start of all ones says nothing of an unknown that multiplies a timestamp. In a convex
    problem, a far steeper slope at 0 shows a far smaller unknown."""
    slopes = problem.adjoints(at_zero).sizes[: units.size].reshape(units.shape)
    effects = positive_or(units * slopes, np.inf)
    shares = positive_or(effects.min(axis=1, keepdims=True) / effects / COARSE, 1)
    return units * np.where(problem.convexity.of_problem[:, None], np.minimum(shares, 1), 1)


def _is_as_good_as_zero(problem: Problem, x: np.ndarray) -> Vector:
    """A small x that the functions cannot tell from 0 shows no size."""
    largest = abs(x).max(axis=1)
    if not (is_small := (largest > 0) & (largest < COARSE)).any():
        return is_small
    here, zero = (np.column_stack(problem.outputs(problem.values(at).columns)) for at in (x, 0 * x))
    return is_small & (abs(here - zero) <= EPS**0.7 * abs(here)).all(axis=1)


def _inside_bounds(
    x: np.ndarray, lower: np.ndarray, upper: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """The first x, and its units."""
    largest = abs(x).max(axis=1, keepdims=True)
    units = np.where(abs(x) > EPS**0.5 * largest, abs(x), positive_or(largest, 1))
    units = np.minimum(units, positive_or(upper - lower, np.inf))
    room = share / 10 * units
    return np.where(lower == upper, lower, np.clip(x, lower + room, upper - room)), units


def _room_at_constraints(
    problem: Problem, x: np.ndarray, units: np.ndarray, share: float
) -> np.ndarray:
    """The first slack of each; 0 for an equation."""
    room = np.zeros(problem.constraints.shape)
    if problem.inequalities:
        values = problem.values(x)
        slopes = problem.adjoints(values).slopes
        for seed in range(1, 1 + _PROBES):
            (change := np.zeros(values.columns.size))[: x.size] = (
                units * irregular(x.shape[1], seed)
            ).ravel()
            room += problem.changes(tangents(problem.stages, slopes, change)) ** 2 * 2 / _PROBES
        room = np.fmax(abs(problem.outputs(values.columns).constraints), share * room**0.5)
        room = positive_or(room, 1) * (np.arange(room.shape[1]) < problem.inequalities)
    return room


def _a_little_above(
    problem: Problem,
    x: np.ndarray,
    multipliers: np.ndarray,
    share: float,
    of_norms: float = 1,
    only: Vector | None = None,
) -> tuple[Vector, Vector]:
    """The columns with each top a little above its kink, and the Lagrangian's slope by each.

    There every piece has a share in the slope, so a kink within a piece that is losing counts too.
    """
    shares, columns = {}, problem.columns_at(x)

    def top(stage: Stage, at: Inputs) -> Vector | None:
        if stage.operation not in (MAXIMUM, NORM):
            return None
        terms = stage.matrix.times(np.nan_to_num(abs(columns), posinf=0), stage.matrix.sizes)
        sizes = at.groups.max(np.nan_to_num(abs(at.values), posinf=0) + EPS**0.5 * terms)
        members = problem.owners[stage.columns]
        room = share * members.spread(positive_or(members.mean(sizes), 1))
        tops = stage.operation.value(at) + room * (1 if only is None else only[stage.columns])
        shares[stage] = _shares(stage, at, tops)
        return tops * (of_norms if stage.operation is NORM else 1)

    values = forward(problem.stages, columns, top)
    adjoints = problem.adjoints(values, multipliers, lambda stage, _: shares.get(stage))
    return values.columns, adjoints.uncancelled()


def _shares(stage: Stage, at: Inputs, tops: Vector) -> Vector:
    """The slopes by the pieces that the barrier gives at these tops."""
    if stage.operation is NORM:
        return at.values / at.groups.spread(tops)
    inverse = 1 / (at.groups.spread(tops) - at.values)
    return inverse / at.groups.spread(at.groups.sum(inverse))


def _smooth_norms(problem: Problem, x: np.ndarray, multipliers: np.ndarray) -> Vector:
    """The norms that no minimum has at 0: those with a constant piece, such as an arc's length, and
    those that the objective falls with there, such as a spring's. A cone still helps a convex
    problem, but in any other its multiplier may have to change sign."""
    is_smooth = np.zeros(problem.graph.width, bool)
    norms = [stage for stage in problem.stages if stage.operation is NORM]
    if norms and not problem.convexity.of_problem.all():
        tops, weights = _a_little_above(problem, x, multipliers, COARSE, of_norms=COARSE)
        for stage in norms:
            least = stage.groups.max(abs(stage.inputs.offset) * (stage.inputs.counts == 0))
            is_smooth[stage.columns] = (least > tops[stage.columns]) | (weights[stage.columns] < 0)
        is_smooth &= ~problem.owners.spread(problem.convexity.of_problem)
    return is_smooth


def _roles(problem: Problem, weights: Vector, is_smooth: Vector) -> tuple[Vector, Vector]:
    """Which columns are lifted, and which members fall with a maximum."""
    is_lifted, is_in_a_piece, falls = np.zeros((3, weights.size), bool)
    for stage in reversed(problem.stages):
        own = weights[stage.columns]
        if stage.operation in (MAXIMUM, NORM):
            rises = (own > 0) & (own < np.inf) & ~is_smooth[stage.columns]
            is_lifted[stage.columns] = rises
            falls[stage.columns] = (own < 0) & (stage.operation is MAXIMUM)
            entries = np.repeat(rises[stage.groups.index], stage.inputs.counts)
            is_in_a_piece[stage.inputs.columns[entries]] = True
        elif isinstance(stage.operation, Threshold):
            is_lifted[stage.columns] = is_in_a_piece[stage.columns]
        else:
            is_lifted[stage.columns] = stage.operation is CARRY
    return is_lifted, problem.owners.any(falls) & ~problem.convexity.of_problem


def _inner_kinks_apart(problem: Problem, values: Values) -> Vector:
    """The kinks that other operations read, and whose pieces do not meet at this point. Where the
    slope by such a kink can change its sign, as in a network, a top would float away from it."""
    is_apart, is_read = np.zeros((2, values.columns.size), bool)
    sizes, x = np.nan_to_num(abs(values.columns), posinf=0), slice(problem.lower.size)
    sizes[x] = problem.owners[x].spread(problem.owners[x].max(sizes[x]))
    for stage, at in zip(problem.stages, values.inputs, strict=True):
        is_read[stage.inputs.columns] = True
        if isinstance(stage.operation, Nonsmooth):
            reach = problem.graph.rounding**0.4 * stage.matrix.times(sizes, stage.matrix.sizes)
            is_apart[stage.columns] = ~stage.operation.ties(at, reach)
    return is_apart & is_read
