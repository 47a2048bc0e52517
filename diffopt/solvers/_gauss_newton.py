"""The trust-region Gauss-Newton method of `least_squares`."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import select
from diffopt._base.elimination import eliminated
from diffopt._base.linalg import dot, epsilon, largest, length, positive_or
from diffopt._base.tolerances import COARSE, FEASIBLE, HALF, ROUNDING
from diffopt._problem.problem import Point, Problem
from diffopt._problem.status import Status, first_status
from diffopt.solvers._parts.curvature import curvature_at
from diffopt.solvers._parts.solver import Examination, Report, Solver

_POOR, _GOOD = 0.25, 0.75
"""Shares of the predicted reduction."""
_FIRST_RADIUS = 0.5
"""So the first step changes no sign."""
_GROWTH = 1.5
"""With the usual 2, the terms of a sum of exponentials change places more often."""
_SLACK = 1.1
"""A step may be this many radii long."""
_MAX_DAMPINGS = 20


class _Model(NamedTuple):
    point: Point
    columns: Array
    """Those of the Jacobian there, and last the residual."""


class _State(NamedTuple):
    model: _Model
    sizes: Array
    """Of the unknowns at the start."""
    radius: Array
    has_shrunk: Array
    offset: Array
    """That of the step before."""
    rank: Array
    """The highest that the Jacobian has had."""


class _Measures(NamedTuple):
    slopes: Array
    """The lengths of the Jacobian's columns."""
    misfit: Array
    """That of the residual."""
    rounding: Array
    """Of the residual."""
    noise: Array
    """The rounding of the value."""
    reach: Array
    sizes: Array
    units: Array


class _Step(NamedTuple):
    step: Array
    """In the units of the trust region."""
    reduction: Array
    """What the linear model predicts."""
    is_damped: Array
    offset: Array
    """The part of the residual that a change of the free unknowns could remove."""
    rank: Array


@dataclasses.dataclass(frozen=True, repr=False)
class GaussNewton(Solver):
    """Levenberg and Marquardt's method, with the damping that fits a radius (More, 1978).

    The region is round in units of each unknown's own size, so that the first steps stay in
    proportion. It converges when the residual is at right angles to the Jacobian's free columns,
    and the value does not fall along the direction of least curvature.
    """

    handles_bounds: ClassVar[bool] = True
    _certifies: ClassVar[bool] = True
    _takes_few_steps: ClassVar[bool] = True
    _looks_back: ClassVar[bool] = True

    def default_max_steps(self, size: int) -> int:
        return 2000 + 100 * size

    def init(self, problem: Problem, start: Point) -> _State:
        """The first step only takes the Jacobian, so that this is compiled in one place."""
        shape = jax.eval_shape(functools.partial(_linearised, problem), start.x).columns.shape
        zero = jnp.zeros_like(start.fun)
        return _State(
            _Model(Point(start.x, start.fun, start.grad), jnp.full(shape, zero)),
            sizes=jnp.abs(start.x),
            radius=zero,
            has_shrunk=jnp.asarray(False),
            offset=zero + jnp.inf,
            rank=jnp.asarray(0, int),
        )

    def step(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        old, eps, is_first = state.model.point, epsilon(state.radius), state.radius == 0
        _, misfit, rounding, noise, reach, sizes, units = _measures(state)
        trial, aim, evaluations = _tried(problem, state, units, noise)
        gain = _gain(old, trial.point)
        # Where rounding hides the gain, the offset still shows whether the steps get anywhere.
        is_hidden = aim.reduction <= noise
        moves = (gain > jnp.where(is_hidden, -noise, 0)) | is_first
        is_poor = ~moves | (~is_hidden & (gain < _POOR * aim.reduction))
        may_grow = aim.is_damped & ~state.has_shrunk & ~is_poor
        is_stuck = is_hidden & ~may_grow & ~(aim.offset < 0.9 * state.offset)

        reached = length(aim.step)
        grown = jnp.maximum(state.radius, jnp.where(is_hidden, 16, _GROWTH) * reached)
        shrunk = positive_or(reached / jnp.where(gain > -aim.reduction, 2, 4), state.radius)
        radius = jnp.where(is_hidden | (gain > _GOOD * aim.reduction), grown, state.radius)
        radius = jnp.where(is_first, _FIRST_RADIUS, jnp.where(is_poor, shrunk, radius))

        is_solved = aim.offset <= eps**FEASIBLE * misfit + 4 * rounding
        # If the Jacobian is singular at the minimum, only the gradient vanishes.
        pulls = jnp.where(_pushes_out(_sides(problem, old.x), -old.grad), 0, old.grad)
        is_level = (
            largest(pulls * jnp.minimum(units, reach))
            <= eps**COARSE * misfit**2 + noise / eps**COARSE
        )
        status = first_status(
            (is_first, Status.RUNNING),
            (is_solved | (is_stuck & is_level), Status.CONVERGED),
            (is_stuck & ~trial.point.finite, Status.NON_FINITE),
            (is_stuck, Status.STALLED),
        )
        state = _State(
            select(moves, trial, state.model),
            sizes,
            radius,
            has_shrunk=is_poor | (state.has_shrunk & is_hidden),
            offset=jnp.where(is_first, jnp.inf, aim.offset),
            rank=jnp.maximum(state.rank, aim.rank),
        )
        point, ends = state.model.point, status == Status.CONVERGED.value
        diagnostics = {"radius": radius, "step_length": length(point.x - old.x)}
        return state, Report(point, status, evaluations, diagnostics, _supersedes=ends)

    def _examined(self, problem: Problem, state: _State) -> Examination:
        assert problem._residuals is not None
        (point, columns), eps = state.model, epsilon(state.radius)
        slopes, misfit, rounding, noise, _, sizes, units = _measures(state)
        x, sides, is_exact = point.x, _sides(problem, point.x), misfit <= 4 * rounding
        is_held = (sides[0] & sides[1]) | (_pushes_out(sides, -point.grad) & (point.grad != 0))
        curvature = curvature_at(problem, point, columns, is_held, units, noise, ~is_exact)
        is_singular = state.offset > eps**COARSE * misfit + 4 * rounding
        own = eliminated(columns[:-1], eps**ROUNDING).lengths > 0
        rank, terms = jnp.sum(own | (is_held & (slopes > 0))), dot(slopes, jnp.abs(x))

        # The Jacobian also turns singular at the far end of a valley that falls on to infinity.
        has_run_off = jnp.any((sizes > 0) & (eps**COARSE * jnp.abs(x) > sizes))
        has_run_off |= eps**COARSE * terms > misfit
        in_a_valley = has_run_off & (is_singular | (rank < state.rank))
        # An amplitude that a bound holds at 0 leaves its rate without effect, at a true minimum.
        has_faded = jnp.any(curvature.is_idle & problem._residuals.may_fade())
        has_faded = (has_faded & ~jnp.any(is_held & (x == 0))) | jnp.all(slopes == 0)
        # Terms that are far larger than their sum, as with powers of a year, round the rest away.
        total = misfit + length(dot(x, columns[:-1]))
        cancels = (eps**COARSE * terms > total) & (total > 4 * rounding)
        is_blurred = (rounding > eps**COARSE * total) | (rank < x.size)
        status = first_status(
            (is_blurred & cancels & (misfit > eps**COARSE * total), Status.STALLED),
            (is_exact, Status.CONVERGED),
            (in_a_valley | has_faded, Status.PLATEAU),
            (is_singular & ~curvature.is_strict, Status.STALLED),
            otherwise=Status.CONVERGED,
        )
        certified = (curvature.is_strict | is_exact) & (status == Status.CONVERGED.value)
        return Examination(
            status, certified, curvature.lowest, curvature.is_lower, curvature.evaluations
        )


def _measures(state: _State) -> _Measures:
    (point, columns), eps = state.model, epsilon(state.radius)
    slopes, misfit = jnp.linalg.norm(columns[:-1], axis=1), length(columns[-1])
    rounding = eps * (misfit + dot(slopes, jnp.abs(point.x)))
    noise = 4 * (misfit * rounding + eps * jnp.abs(point.fun))
    # An unknown that is as good as 0 shows no size; its slope shows how far it may have to go.
    reach = positive_or(misfit / slopes, 1)
    sizes = jnp.where(state.sizes < eps**HALF * jnp.minimum(reach, 1), 0, state.sizes)
    sizes = jnp.where(slopes > 0, sizes, state.sizes)
    units = jnp.maximum(jnp.where(sizes > 0, sizes, 2 * reach), jnp.abs(point.x))
    return _Measures(slopes, misfit, rounding, noise, reach, sizes, units)


def _linearised(problem: Problem, x: Array) -> _Model:
    assert problem._residuals is not None
    return _Model(*problem._residuals.linearised(x))


def _gain(old: Point, new: Point) -> Array:
    return jnp.where(new.finite, old.fun - new.fun, -jnp.inf)


def _tried(
    problem: Problem, state: _State, units: Array, noise: Array
) -> tuple[_Model, _Step, Array]:
    """Where a step ends, what it aimed at, and the evaluations.

    A poor step has most often climbed the side of a curved valley. Then a short second one leads
    back to the floor: Fletcher's second-order correction.
    """
    start = state.model.point

    def attempt(carry: Any) -> Any:
        model, aim, evaluations, _ = carry
        is_correction = evaluations > 0
        radius = jnp.where(is_correction, length(aim.step) / 4, state.radius)
        found = _within(radius, model, units, _sides(problem, model.point.x))
        aim = select(is_correction, aim, found)
        trial = _linearised(problem, problem.project(model.point.x + units * found.step))
        trial = select(is_correction & ~(_gain(model.point, trial.point) > 0), model, trial)
        is_poor = (_gain(start, trial.point) < _POOR * aim.reduction) & (aim.reduction > noise)
        return trial, aim, evaluations + 1, is_poor & trial.point.finite & ~is_correction

    zero, count, no = jnp.zeros_like(noise), jnp.asarray(0, int), jnp.asarray(False)
    first = state.model, _Step(zero * units, zero, no, zero, count), count, ~no
    return lax.while_loop(lambda carry: carry[3], attempt, first)[:3]


def _sides(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Which unknowns are on their lower bound, and which on their upper one."""
    lower, upper = problem.bounds or (-jnp.inf, jnp.inf)
    return x <= lower, x >= upper


def _pushes_out(sides: tuple[Array, Array], direction: Array) -> Array:
    return (sides[0] & (direction <= 0)) | (sides[1] & (direction >= 0))


def _within(radius: Array, model: _Model, units: Array, sides: tuple[Array, Array]) -> _Step:
    """The least-squares step of at most this length, by Newton's method on the damping."""
    size, zero, count = units.size, jnp.zeros_like(radius), jnp.asarray(0, int)
    columns = model.columns * jnp.pad(units, (0, 1), constant_values=1)[:, None]
    identity = jnp.eye(size + 1, size, dtype=columns.dtype)

    def attempt(carry: tuple[Array, Array, Array, _Step]) -> tuple[Array, Array, Array, _Step]:
        count, damping, is_free, found = carry
        damped = jnp.hstack([columns, jnp.sqrt(damping) * identity])
        damped = jnp.where(jnp.append(is_free, True)[:, None], damped, 0)
        factors = eliminated(damped, epsilon(radius) ** ROUNDING)
        step = factors.weights[-1, :-1]
        rank = jnp.sum((factors.lengths[:-1] > 0) | ~is_free & jnp.any(columns[:-1] != 0, axis=1))
        undamped = length(factors.overlaps[:-1, -1]), rank
        found = _Step(step, zero, damping > 0, *select(count == 0, undamped, found[-2:]))
        reached, leaves = length(step), is_free & _pushes_out(sides, step)
        slope = length(dot(factors.inverse()[:-1, :-1], step / reached))
        is_long = (reached > _SLACK * radius) & ~jnp.any(leaves)
        damping += jnp.where(is_long, positive_or((reached / radius - 1) / slope**2, 0), 0)
        goes_on = (is_long | jnp.any(leaves)) & (count < _MAX_DAMPINGS)
        return jnp.where(goes_on, count + 1, -1), damping, is_free & ~leaves, found

    is_free = ~_pushes_out(sides, -model.point.grad)
    first = count, zero, is_free, _Step(zero * units, zero, jnp.asarray(False), zero, count)
    found = lax.while_loop(lambda carry: carry[0] >= 0, attempt, first)[3]
    step = jnp.nan_to_num(found.step / jnp.maximum(length(found.step) / (_SLACK * radius), 1))
    change = dot(step, columns[:-1])
    return found._replace(step=step, reduction=-dot(change, 2 * columns[-1] + change))
