"""Losses for fitting data that has outliers (Zhydkov, section 6.1).

Each takes a residual of any shape and returns a scalar to minimise.

>>> from diffopt import losses
>>> residual = [0.5, -1.0, 30.0, 0.5]
>>> float(losses.l1(residual)), float(losses.trimmed(residual, outliers=0.25))
(32.0, 1.5)
"""

import numbers

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from diffopt import safe
from diffopt._base.inputs import as_floats

__all__ = ["capped", "l1", "l2", "mixture", "trimmed"]


def l2(residual: ArrayLike) -> jax.Array:
    """The sum of squares. One outlier can move its minimiser without limit."""
    return jnp.sum(_floating(residual) ** 2)


def l1(residual: ArrayLike) -> jax.Array:
    """The sum of absolute values, with slope 0 at a residual of 0."""
    return jnp.sum(safe.abs(_floating(residual)))


def mixture(residual: ArrayLike, *, sigma: ArrayLike = 1.0, outliers: ArrayLike = 0.1) -> jax.Array:
    """The negative log-likelihood of normal noise mixed with outliers of any size.

    It is `-sum log(p + (1 - p) exp(-r^2 / (2 sigma^2)))`, the negative of the paper's (6.2),
    where p is `outliers`, their expected share.
    """
    residual = _floating(residual)
    sigma, outliers = _noise_model(sigma, outliers, residual)
    return -jnp.sum(jnp.log1p((1 - outliers) * jnp.expm1(-0.5 * (residual / sigma) ** 2)))


def capped(residual: ArrayLike, *, sigma: ArrayLike = 1.0, outliers: ArrayLike = 0.1) -> jax.Array:
    """Capped squares, `sum min(r^2, -2 sigma^2 log p)` (6.3), where p is `outliers`."""
    residual = _floating(residual)
    sigma, outliers = _noise_model(sigma, outliers, residual)
    return jnp.sum(jnp.minimum(residual**2, -2 * sigma**2 * jnp.log(outliers)))


def trimmed(residual: ArrayLike, *, outliers: float = 0.1) -> jax.Array:
    """The sum of squares without the largest share `outliers` of them. It needs no noise level.

    The number left out is rounded down. `outliers` fixes a shape, so it cannot be traced.
    """
    if not 0 <= outliers < 1:
        raise ValueError(f"outliers is a share, at least 0 and below 1; got {outliers}")
    squares = _floating(residual).ravel() ** 2
    left_out = int(outliers * squares.size + 1e-9)  # 0.29 * 100 is just below 29
    total = jnp.sum(jnp.sort(squares)[: squares.size - left_out])
    # NaN sorts last, and trimming it would hide a broken model.
    return jnp.where(jnp.isnan(squares).any(), jnp.nan, total)


def _floating(residual: ArrayLike) -> jax.Array:
    residual = as_floats(residual)
    if jnp.iscomplexobj(residual):
        raise TypeError("the residual is complex; pass its absolute value")
    return residual


def _noise_model(
    sigma: ArrayLike, outliers: ArrayLike, residual: jax.Array
) -> tuple[jax.Array, jax.Array]:
    if isinstance(sigma, numbers.Real) and not float(sigma) > 0:
        raise ValueError(f"sigma is the noise's standard deviation, above 0; got {sigma}")
    if isinstance(outliers, numbers.Real) and not 0 < float(outliers) < 1:
        raise ValueError(f"outliers is a share, above 0 and below 1; got {outliers}")
    return jnp.asarray(sigma, residual.dtype), jnp.asarray(outliers, residual.dtype)
