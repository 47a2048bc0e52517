"""The published route: the least sum of absolute residuals, (3.16)-(3.19) and (4.7)-(4.9)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from diffopt._base.linalg import dot, epsilon
from diffopt._problem.status import Status
from diffopt._solve.minimize import minimize_as_a_part
from diffopt.models.curves import _reduced
from diffopt.models.curves._polynomial import evaluate, phase_of
from diffopt.models.curves._problem import LONGEST, Attempt, Problem
from diffopt.models.curves._quadrature import Rule
from diffopt.solvers import Solver, SwitchingField

_ANGLE_SAMPLES = 200  # N
_DEFAULT_MAX_LENGTH = 3.0
# The angle limit bounds the turning, so one panel is exact to rounding wherever it holds.
_RULE = Rule(28, adaptive=False)
# A curve answers far more to its lengths than to its coefficients. The solver counts them in these
# units, or its first steps would throw it against the limits and into a false minimum there.
_UNITS = (1 / 4, 1 / 4, 1 / 4, 1 / 128, 1 / 128)
_LEAST_SLOPE = 1e-3
"""At a straight line the control's place may have no effect at all."""


def solve(problem: Problem, solver: Solver, guess: Array | None, max_steps: int | None) -> Attempt:
    """`guess` is (a, b, c, S)."""
    start = _start(problem, guess)
    if not solver.handles_kinks:
        centre, chart = _chart(problem, None if guess is None else start)
        args = problem, centre, chart
        found = minimize_as_a_part(_squares, 0 * start, solver, args=args, max_steps=max_steps)
        return _judged(problem, start, centre + dot(chart, found.x), found._code)
    if solver._follows_fields:
        solver = SwitchingField(solver)
    options: dict[str, Any] = {"args": (problem,), "ineq": _limits, "max_steps": max_steps}
    result = minimize_as_a_part(_misfit, start, solver, **options)
    return _judged(problem, start, result.x, result._code)


@jax.jit
def _start(problem: Problem, guess: Array | None) -> Array:
    start = jnp.array([0, 0, 0, 1], problem.start.dtype) if guess is None else guess
    if problem.control is not None:
        share = problem.control[0] / problem.end[0]  # where the chord passes the control
        start = jnp.append(start, jnp.where((share >= 0) & (share <= 1), share, 0.5))
    return start / _units(start)


def _units(like: Array) -> Array:
    return jnp.array(_UNITS[: like.size], like.dtype)


def _misfit(x: Array, problem: Problem) -> Array:
    return jnp.sum(jnp.abs(problem.residuals(x * _units(x), _RULE)))


@jax.jit
def _chart(problem: Problem, start: Array | None) -> tuple[Array, Array]:
    """A start, by default the solution for small angles, and the changes of it that each move the
    residuals about equally. A gradient method gets nowhere in the coefficients themselves."""
    if start is None:
        unknowns = _reduced.unknowns_of(problem, _reduced.first_shape(problem))
        start = unknowns / _units(unknowns)
    units = _units(start)
    _, slopes, axes = jnp.linalg.svd(jax.jacfwd(problem.residuals)(start * units, _RULE))
    return start, axes.T / jnp.maximum(slopes, _LEAST_SLOPE)[None] / units[:, None]


def _squares(change: Array, problem: Problem, start: Array, chart: Array) -> Array:
    """Of the residuals and of what the limits are exceeded by, which are all 0 at a solution."""
    x = start + dot(chart, change)
    excesses = [jnp.mean(jnp.maximum(limit, 0) ** 2) for limit in _limits(x, problem)]
    return jnp.sum(problem.residuals(x * _units(x), _RULE) ** 2) + sum(excesses)


def _limits(x: Array, problem: Problem) -> list[Array]:
    unknowns = x * _units(x)
    length = unknowns[3]
    shares = jnp.arange(1, _ANGLE_SAMPLES + 1, dtype=length.dtype) / _ANGLE_SAMPLES
    phase = phase_of(problem.curvature(unknowns), length, problem.start[2] - _axis(problem))
    longest = jnp.where(problem.max_length < LONGEST, problem.max_length, _DEFAULT_MAX_LENGTH)
    limits = [
        1 - length,
        problem._replace(max_length=longest).excess(unknowns),
        jnp.abs(evaluate(phase, shares)) - math.pi / 2,
    ]
    if problem.control is not None:
        limits += [jnp.abs(problem.control[0]) - unknowns[4], unknowns[4] - length]
    return limits


def _axis(problem: Problem) -> Array:
    """The x axis, as published; but the chord for ends that no graph y(x) can join."""
    angles = jnp.stack([problem.start[2], problem.end[2], problem.heading])
    return jnp.where(jnp.all(jnp.abs(angles) < math.pi / 2), 0, problem.heading)


@jax.jit
def _judged(problem: Problem, start: Array, x: Array, solver_status: Array) -> Attempt:
    # A straight line is the start itself; a solver would drift from it to gain on rounding errors.
    is_line = (_misfit(start, problem) <= 32 * epsilon(x)) & ~jnp.any(start[:3])
    x = jnp.where(is_line, start, x)
    attempt = problem.judge(x * _units(x), 1e-6 if x.dtype == jnp.float64 else 1e-3)
    gave_up = (solver_status == Status.STEP_LIMIT.value) | (solver_status == Status.STALLED.value)
    is_missed = attempt.status == Status.INFEASIBLE.value
    return attempt._replace(status=jnp.where(is_missed & gave_up, solver_status, attempt.status))
