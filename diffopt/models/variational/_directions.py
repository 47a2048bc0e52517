"""The shortest subgradient and the shortest hypogradient of an exact penalty.

The penalty is f + weight * sum |misses|, where the misses are affine and their gradients are the
rows of `normals`. Equation numbers are Tamasyan's.
"""

import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.linalg import dot

_PASSES_PER_UNKNOWN = 10
_Carry = tuple[Array, Array, Array, Array]


def shortest_subgradient(gradient: Array, normals: Array, misses: Array, weight: Array) -> Array:
    """(62): a condition that is missed has its full multiplier, and one that is met has any."""
    lower, upper = jnp.where(misses > 0, weight, -weight), jnp.where(misses < 0, -weight, weight)
    multipliers = least_in_box(_gram(normals), -dot(normals, gradient), lower, upper)
    return gradient + dot(multipliers, normals)


def shortest_hypogradient(gradient: Array, normals: Array, misses: Array, weight: Array) -> Array:
    """(74), as the system (75) within the box: each multiplier counts by how near its kink is."""
    matrix = _gram(normals) + jnp.outer(misses, misses)
    right = weight * jnp.sum(jnp.abs(misses)) * misses - dot(normals, gradient)
    limit = jnp.full_like(misses, weight)
    return gradient + dot(least_in_box(matrix, right, -limit, limit), normals)


def least_in_box(matrix: Array, right: Array, lower: Array, upper: Array) -> Array:
    """Minimise x' matrix x / 2 - right' x between bounds, by the primal active-set method."""
    index = jnp.arange(right.size)

    def take_pass(carry: _Carry) -> _Carry:
        x, held, passes, _ = carry
        system = jnp.where(held[:, None] | held[None], jnp.eye(x.size, dtype=x.dtype), matrix)
        move = _solve_definite(system, jnp.where(held, 0, right - dot(matrix, x)))
        bound = jnp.where(move > 0, upper, lower)
        room = jnp.where(move == 0, jnp.inf, (bound - x) / move)
        blocked = jnp.min(room) < 1
        stopped = blocked & (index == jnp.argmin(room))
        x = jnp.where(stopped, bound, x + jnp.minimum(jnp.min(room), 1) * move)
        force = right - dot(matrix, x)
        inward = jnp.where(held & (lower < upper), jnp.where(x == upper, -force, force), 0)
        released = ~blocked & (inward > 0) & (index == jnp.argmax(inward))
        return x, (held | stopped) & ~released, passes + 1, blocked | jnp.any(released)

    first = (lower + upper) / 2, lower == upper, jnp.asarray(0, int), jnp.asarray(True)
    limit = _PASSES_PER_UNKNOWN * right.size
    return lax.while_loop(lambda carry: carry[3] & (carry[2] < limit), take_pass, first)[0]


# With a matrix product or a LAPACK call in it, the solver's loop cannot become a single kernel.
def _gram(rows: Array) -> Array:
    return lax.map(lambda row: dot(rows, row), rows)


def _solve_definite(matrix: Array, right: Array) -> Array:
    def eliminate(k: Array, rows: Array) -> Array:
        is_pivot = jnp.arange(right.size) == k
        pivot = jnp.sum(jnp.where(is_pivot[:, None], rows, 0), axis=0)
        column = jnp.sum(jnp.where(is_pivot[None], rows[:, :-1], 0), axis=1)
        pivot /= jnp.sum(jnp.where(is_pivot, column, 0))
        return jnp.where(is_pivot[:, None], pivot[None], rows - jnp.outer(column, pivot))

    return lax.fori_loop(0, right.size, eliminate, jnp.column_stack([matrix, right]))[:, -1]
