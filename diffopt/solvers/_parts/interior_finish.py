"""From a solution of the lifted problem to a certified minimum of the user's."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import traced_once
from diffopt._base.linalg import dot, epsilon, irregular, largest
from diffopt._base.tolerances import COARSE, HALF
from diffopt._optimality.certificate import Floors
from diffopt._optimality.lifted import Placed
from diffopt._optimality.outline import Outline
from diffopt._problem.problem import Original, Point, Problem, original_of
from diffopt.solvers._parts.interior_start import Roles
from diffopt.solvers._parts.ravine_search import ravine_search
from diffopt.solvers._parts.scaling import stacked, violations


def judged(problem: Problem, x: Array, multipliers: Array, tolerances: Array) -> Point:
    """The point at x, which is feasible if it meets the constraints within these tolerances."""
    point = problem.evaluate(x)
    original = original_of(point)
    if multipliers.size:
        broken = violations(problem, x, stacked(problem, x))
        feasible = jnp.all(broken <= tolerances)
        penalty = jnp.where(feasible, dot(jnp.abs(multipliers), broken), 0)
        original = Original(point.fun, original.violation, feasible, penalty, multipliers)
    return dataclasses.replace(point, _original=original)


def worth(point: Point) -> Array:
    """The value that a point competes with; inf if it is infeasible or undefined."""
    return _worth(point.fun, point._original)


@jax.jit
def _worth(fun: Array, original: Original | None) -> Array:
    if original is not None:
        fun = jnp.where(original.feasible, fun + original.penalty, jnp.inf)
    return jnp.where(jnp.isnan(fun), jnp.inf, fun)


def landed(problem: Problem, x: Array, step: Array, units: Array) -> Array:
    """x after a whole Newton step. What that takes to 0 or to a bound is put exactly there."""
    eps, x = epsilon(x), x + step
    negligible = jnp.maximum(eps**COARSE * jnp.abs(step), eps * units)
    for exact in (jnp.zeros_like(x), *(problem.bounds or ())):
        x = jnp.where(jnp.abs(x - exact) <= negligible, exact, x)
    return problem.project(x)


def frozen_ties(outline: Outline, roles: Roles, placed: Placed, units: Array) -> Array:
    """The rows of frozen kinks that are level with their winner."""
    ties = placed.slack <= epsilon(units) ** HALF * outline.spread(units[outline.size :])
    return roles.is_equation & ~placed.wins & ties


@traced_once
def is_on_a_ridge(
    outline: Outline, roles: Roles, placed: Placed, multipliers: Array, units: Array
) -> Array:
    """Whether pieces tie in a kink that the objective falls with: another may lead downhill."""
    falls = outline.spread(outline.total(multipliers)) < 0
    return jnp.any(falls & frozen_ties(outline, roles, placed, units))


def lowest_beside(problem: Problem, x: Array, step: Array, floors: Floors) -> Array:
    """The lower of two values a little way off, along Newton's step. That step creeps up to a
    point of inflection from one side, and no equation tells it from a minimum."""
    reach = jnp.maximum(epsilon(x) ** COARSE * jnp.abs(x), floors.units)
    size = largest(step / reach)
    offset = jnp.where(size > 0, step / size, reach * irregular(x))
    sides = jnp.stack([x + offset, x - offset])
    return jnp.min(lax.map(lambda side: worth(problem.evaluate(problem.project(side))), sides))


def down_the_ravine(
    problem: Problem, point: Point, floors: Floors, least_gain: Array
) -> tuple[Point, Array, Array]:
    """The lowest point that a ravine search finds, whether that is far off, and the count of
    evaluations. The tolerance of an equation grows with its steepest term, and can hide the slope
    of the floor beside that."""
    units = jnp.maximum(jnp.abs(point.x), floors.sizes)
    lower, upper = problem.bounds or (-jnp.inf, jnp.inf)

    def evaluate(scaled: Array) -> Point:
        trial = problem.evaluate(problem.project(scaled * units))
        is_held = jnp.where(trial.grad > 0, trial.x <= lower, trial.x >= upper)
        # It is kept only if it breaks no constraint at all, and the multipliers still hold for it.
        original = original_of(trial)._replace(multipliers=original_of(point).multipliers)
        trial = dataclasses.replace(trial, _original=original)
        grad = jnp.where(is_held, 0, trial.grad * units)
        return Point(trial.x / units, worth(trial), grad, aux=trial)

    start = Point(point.x / units, worth(point), point.grad * units, aux=point)
    found, evaluations = ravine_search(
        evaluate, start, least_gain, jnp.ones_like(least_gain), patience=2
    )
    return found.aux, largest(found.x - start.x) > epsilon(units) ** COARSE, evaluations
