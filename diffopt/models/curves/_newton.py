"""Newton's method on the reduced equations."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.linalg import epsilon, largest
from diffopt._base.tolerances import NEARBY
from diffopt.models.curves import _reduced
from diffopt.models.curves._problem import LONGEST, Attempt, Problem
from diffopt.models.curves._quadrature import FINER, Rule

_LONGEST_STEP = 0.7


def newton(
    problem: Problem, shape: Array, rule: Rule, max_steps: int, longest: Array | float = LONGEST
) -> Array:
    """The last iterate. It gives up on a curve that outgrows twice `longest`."""
    eps = epsilon(shape)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shape, steps, _ = carry
        jacobian, misses = _linearised(problem, shape, rule)
        # The start may be a singular solution, as a line or an arc with its control half way is.
        is_exact = (steps == 0) & (largest(misses) <= 32 * eps)
        change = jnp.where(is_exact, 0, _solve(jacobian, misses))
        size = largest(change)
        shape = shape - change * jnp.minimum(1, _LONGEST_STEP / size)
        # Convergence is quadratic, so after a step this short little but rounding is left.
        goes_on = (size > eps**NEARBY) & (steps + 1 < max_steps) & (shape[1] < jnp.log(2 * longest))
        return shape, steps + 1, goes_on

    return lax.while_loop(lambda carry: carry[2], step, (shape, jnp.int32(0), jnp.bool_(True)))[0]


def judged(problem: Problem, shape: Array, rule: Rule = FINER) -> Attempt:
    return problem.judge(_reduced.unknowns_of(problem, shape), _tolerance(shape), rule)


def _tolerance(like: Array) -> float:
    return 1e-10 if like.dtype == jnp.float64 else 1e-4


def _linearised(problem: Problem, shape: Array, rule: Rule) -> tuple[Array, Array]:
    """The Jacobian of the misses, and the misses."""
    return jax.jacfwd(lambda z: (_reduced.misses(problem, z, rule),) * 2, has_aux=True)(shape)


def _solve(matrix: Array, vector: Array) -> Array:
    """Cramer's rule for two or three unknowns, which in a batch is far quicker than LAPACK."""
    if vector.size == 2:
        (a, b), (c, d) = matrix
        u, v = vector
        return jnp.stack([d * u - b * v, a * v - c * u]) / (a * d - b * c)
    adjugate = [jnp.cross(matrix[i - 2], matrix[i - 1]) for i in range(3)]
    scaled = sum(column * entry for column, entry in zip(adjugate, vector, strict=True))
    return scaled / jnp.sum(matrix[0] * adjugate[0])
