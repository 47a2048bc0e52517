"""An objective that is a loss of residuals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.control import is_real
from diffopt._base.elimination import compressed
from diffopt._base.inputs import as_scalar
from diffopt._base.linalg import dot, positive_or
from diffopt._problem.problem import Point


class Misfit(NamedTuple):
    residual: Any
    loss: Callable[[Array], Array] | None
    """None for the sum of squares."""

    def __call__(self, x: Any, *args: Any) -> Array:
        return self.of(self.residuals(x, *args))

    def residuals(self, x: Any, *args: Any) -> Array:
        """As one real vector. A complex entry counts as two."""
        leaves = [jnp.ravel(jnp.asarray(a)) for a in jax.tree.leaves(self.residual(x, *args))]
        parts = [p for a in leaves for p in ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,))]
        if not sum(part.size for part in parts):
            raise ValueError("The residual function returned no numbers")
        dtype = np.result_type(np.float32, *(part.dtype for part in parts if is_real(part)))
        return jnp.concatenate([part.astype(dtype) for part in parts])

    def of(self, residuals: Array) -> Array:
        if self.loss is None:
            return jnp.sum(residuals**2)
        advice = "It takes the whole vector of residuals, as those of diffopt.losses do."
        return as_scalar(self.loss(residuals), "The loss", advice).astype(residuals.dtype)

    def linearised(self, x: Array, residuals: Array, jacobian: Array) -> tuple[Point, Array]:
        """The point, and the columns of a Jacobian and a residual whose squares have its slope."""
        value, slopes = jax.value_and_grad(self.of)(residuals)
        columns = jnp.vstack([jacobian.T, residuals])
        if self.loss is not None:  # iteratively reweighted least squares
            roots = _roots(slopes, residuals)
            columns = (columns * roots[None]).at[-1].set(slopes / (2 * positive_or(roots, 1)))
        columns = compressed(columns)
        grad = 2 * dot(columns[:-1], columns[-1])
        return Point(x, value, jnp.where(jnp.isfinite(value), grad, jnp.nan)), columns

    def beyond_squares(self, residuals: Array, centre: Array) -> Array:
        """The loss, less the squares whose curvature `linearised` has at these `centre` values."""
        if self.loss is None:
            return 2 * jnp.sum(centre * residuals)
        roots = _roots(jax.grad(self.of)(centre), centre)
        return self.of(residuals) - jnp.sum((roots * (residuals - centre)) ** 2)


def _roots(slopes: Array, residuals: Array) -> Array:
    roots = jnp.sqrt(jnp.abs(slopes / (2 * residuals)))
    return jnp.where(residuals == 0, positive_or(jnp.nanmax(roots), 1), roots)
