"""The covariance of a fit, from its Jacobian and the scatter of its residuals."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from diffopt._base.elimination import compressed, eliminated
from diffopt._base.linalg import dot, epsilon, positive_or
from diffopt._base.tolerances import COARSE, FEASIBLE, HALF
from diffopt._problem.task import Task
from diffopt._tracing.tapes.playing import taped

_MEDIAN_TO_SIGMA = 1.4826


@taped
def uncertainty(
    task: Task, x: Array, success: Array, is_absolute: bool
) -> tuple[Array, Array, Array, Array]:
    """The residuals, the covariance s^2 (J'J)^-1 of the free parameters, the degrees of freedom,
    and which parameters are held by a bound."""
    (residuals, _), jacobian = task.programs("jacobian", x)
    eps, (lower, upper) = epsilon(x), task.bounds or (-jnp.inf, jnp.inf)
    is_free = (lower < x) & (x < upper) | ~jnp.isfinite(x)
    columns = compressed(jnp.where(is_free[:, None], jacobian.T, 0))
    factors = eliminated(columns, eps**FEASIBLE)
    dof = residuals.size - jnp.sum(factors.lengths > 0)
    variance = _scatter(task.functions.loss, residuals) / jnp.maximum(dof, 1).astype(x.dtype)
    variance = jnp.ones_like(variance) if is_absolute else variance
    covariance = variance * dot(factors.inverse().T, factors.inverse())

    # The weights of a dependent column are a change of x that leaves the residuals as they are.
    slopes = positive_or(jnp.linalg.norm(columns, axis=1), 1)
    takes_part = jnp.abs(factors.weights) * slopes[None] > eps**COARSE * slopes[:, None]
    is_open = jnp.any(takes_part & (factors.lengths == 0)[:, None], axis=0)
    has_faded = eps**HALF * jnp.sqrt(jnp.diagonal(covariance)) > jnp.abs(x)
    is_open |= (has_faded & ~success) | ((dof == 0) & (not is_absolute))
    is_open &= is_free & jnp.all(jnp.isfinite(columns))

    covariance = jnp.where(success & ~is_open[:, None] & ~is_open[None], covariance, jnp.nan)
    covariance = jnp.where(jnp.diag(is_open), jnp.inf, covariance)
    covariance = jnp.where(is_free[:, None] & is_free[None], covariance, 0)
    return residuals, covariance, dof, ~is_free & (lower < upper)


def _scatter(loss: Callable[[Array], Array] | None, residuals: Array) -> Array:
    """The sum of squares, or Huber's sum(psi^2) / mean(psi')^2 for a loss with the slopes psi.

    psi' is a difference over a share of the noise, which also counts the kinks and jumps of psi.
    """
    if loss is None:
        return jnp.sum(residuals**2)
    slopes, sizes = jax.grad(loss), jnp.abs(residuals)
    width = _MEDIAN_TO_SIGMA * jnp.median(sizes) * residuals.size**-0.2
    curvature = jnp.mean(slopes(residuals + width) - slopes(residuals - width)) / (2 * width)
    scatter = jnp.where(curvature > 0, jnp.sum(slopes(residuals) ** 2) / curvature**2, jnp.inf)
    return jnp.where(width > 0, scatter, 0)
