"""Is a point at which a fit's gradient vanishes a minimum, and if not, where is it lower?"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.control import select, when
from diffopt._base.elimination import eliminated
from diffopt._base.linalg import dot, epsilon, irregular, largest, length, positive_or
from diffopt._base.tolerances import COARSE, FEASIBLE, HALF
from diffopt._problem.problem import Point, Problem

_SQUARINGS = 20
_LOOKS = np.outer(4.0 ** -np.arange(12), [1, -1]).ravel()
"""How far to look along a direction, in shares of the way that may change the whole value."""


class Curvature(NamedTuple):
    lowest: Point
    is_lower: Array
    is_strict: Array
    """Whether it is a strict minimum in the unknowns that no bound holds: the Hessian is positive
    definite, and Newton's step would gain no more than rounding hides."""
    is_idle: Array
    """For each free unknown, whether it has as good as no effect."""
    evaluations: Array


def curvature_at(
    problem: Problem,
    point: Point,
    columns: Array,
    is_held: Array,
    units: Array,
    noise: Array,
    is_wanted: Array,
) -> Curvature:
    """`columns` are the Jacobian's, and last the residual. Unless it `is_wanted`, no look is taken.

    The Hessian is taken in a basis in which those are orthogonal, so that it keeps its digits
    however nearly they depend on each other.
    """
    assert problem._residuals is not None
    eps, misfit, is_free = epsilon(units), length(columns[-1]), ~is_held
    norms = jnp.linalg.norm(columns[:-1], axis=1)
    steps = _steps(problem, point.x, units, misfit / norms)
    rest = problem._residuals.curvature(point.x, jnp.where(is_free, steps, 0))
    factors = eliminated(jnp.where(is_free[:, None], columns[:-1], 0), eps**FEASIBLE)
    basis, squares = jnp.where(is_free[:, None], factors.weights, 0), 2 * factors.lengths**2
    rest = jnp.where(is_free[:, None] & is_free[None], (rest + rest.T) / 2, 0)
    effects = (2 * norms**2 + jnp.abs(jnp.diagonal(rest))) * units**2
    is_idle = is_free & (effects <= eps**HALF * misfit**2)
    rest = dot(dot(basis, rest), basis.T)
    squares_or_like = jnp.where(
        squares > 0, squares, misfit**2 * jnp.sum((basis / units[None]) ** 2, 1)
    )
    scales = lax.rsqrt(positive_or(squares_or_like + jnp.abs(jnp.diagonal(rest)), 1))
    hessian = (rest + jnp.diag(jnp.where(is_free, squares, 1))) * jnp.outer(scales, scales)

    def look(found: Curvature) -> Curvature:
        way = misfit * dot(softest * balance * scales, basis)
        way /= jnp.maximum(largest(jnp.where(point.x == 0, 0, way / units)), 1)
        lowest = _lowest_along(problem, point, way)
        is_lower = lowest.fun < point.fun - noise / eps**COARSE
        evaluations = found.evaluations + _LOOKS.size
        return found._replace(lowest=lowest, is_lower=is_lower, evaluations=evaluations)

    # An unknown at 0 with no slope has no unit but that which its curvature shows.
    has_no_slope = is_free & (squares == 0)
    bending = largest(jnp.where(has_no_slope[:, None] & has_no_slope[None], hessian, 0))
    balance = jnp.where(has_no_slope, lax.rsqrt(positive_or(bending, 1)), 1)
    balanced, diagonal = hessian * jnp.outer(balance, balance), jnp.diagonal(hessian)
    # Gershgorin's circles are enough for most fits.
    is_plain = jnp.all(2 * diagonal - jnp.sum(jnp.abs(hessian), 1) > eps**COARSE)
    softest = when(is_wanted & ~is_plain, lambda _: _least_eigenvector(balanced), 0 * diagonal)
    is_positive = is_plain | (dot(softest, dot(balanced, softest)) > eps**COARSE)
    slopes = scales * dot(basis, 2 * dot(columns[:-1], columns[-1]))
    is_strict = is_positive & jnp.all((diagonal > eps**COARSE) & ~is_idle)
    is_strict &= dot(slopes, slopes) <= 16 * noise
    found = Curvature(
        point, jnp.asarray(False), is_strict, is_idle, jnp.asarray(units.size + 1, int)
    )
    return when(is_wanted & ~is_strict, look, found)


def _steps(problem: Problem, x: Array, units: Array, reach: Array) -> Array:
    """For differences, within the bounds. Over its `reach` an unknown changes the residuals by
    their own size."""
    steps = units * jnp.sqrt(epsilon(x) * jnp.clip(jnp.nan_to_num(reach / units), epsilon(x), 1))
    up, down = (problem.project(x + side * 2 * steps) - x for side in (1, -1))
    return jnp.where(up >= -down, up, down)


def _least_eigenvector(matrix: Array) -> Array:
    """By squaring, which for a batch of small matrices is far faster than LAPACK. Where the least
    eigenvalue is not simple, it is an irregular mixture."""

    def squared(power: Array, _: None) -> tuple[Array, None]:
        power /= positive_or(largest(power), 1)
        return dot(power, power), None

    shift = 1 + largest(jnp.sum(jnp.abs(matrix), axis=1))
    first = shift * jnp.eye(len(matrix), dtype=matrix.dtype) - matrix
    vector = dot(lax.scan(squared, first, length=_SQUARINGS)[0], irregular(matrix[0]))
    return vector / length(vector)


def _lowest_along(problem: Problem, point: Point, way: Array) -> Point:
    def look(lowest: Point, share: Array) -> tuple[Point, None]:
        trial = problem.evaluate(problem.project(point.x + share * jnp.nan_to_num(way)))
        is_lower = trial.finite & (trial.fun < lowest.fun)
        return select(is_lower, Point(trial.x, trial.fun, trial.grad), lowest), None

    return lax.scan(look, point, jnp.asarray(_LOOKS, way.dtype))[0]
