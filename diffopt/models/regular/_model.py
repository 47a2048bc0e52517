"""The problem (5.5)-(5.6) as pure JAX functions of the pair `(rows, columns)`."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from diffopt import safe

Parameters = tuple[ArrayLike, ArrayLike]


def objective(parameters: Parameters, matrix: ArrayLike, p: ArrayLike = 1) -> jax.Array:
    """The Lp norm of `matrix[i, j] - rows[i] - columns[j]`, without the NaN entries (5.5).

    >>> float(objective(([0.0, 1.0], [0.0, 2.0]), [[0, 2], [1, 7]]))
    4.0
    """
    rows, columns = map(jnp.asarray, parameters)
    dtype = jnp.result_type(rows, float)
    matrix, p = jnp.asarray(matrix, dtype), jnp.asarray(p, dtype)
    if rows.ndim != 1 or matrix.shape != rows.shape + columns.shape:
        raise ValueError(
            f"rows of shape {rows.shape} and columns of shape {columns.shape} do not fit a matrix "
            f"of shape {matrix.shape}"
        )
    residual = matrix - rows.astype(dtype)[:, None] - columns.astype(dtype)[None, :]
    size = safe.abs(jnp.where(jnp.isnan(matrix), 0, residual))
    # `safe.norm` needs a fixed order, and p is traced when it comes through `args`.
    return jax.lax.cond(p == 1, jnp.sum, lambda size: _norm(size, p), size)


def imbalance(parameters: Parameters) -> jax.Array:
    """`sum(rows) - sum(columns)`. Making it 0 picks one of the equal fits (5.6)."""
    rows, columns = map(jnp.asarray, parameters)
    return jnp.sum(rows) - jnp.sum(columns)


def _norm(size: jax.Array, p: jax.Array) -> jax.Array:
    return safe.power(jnp.sum(safe.power(size, p)), 1 / p)
