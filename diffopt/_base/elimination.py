"""Linear least squares by modified Gram-Schmidt, which is stable if the right side goes along.

Each column is judged against its own length, so the rank does not depend on units. It is plain
arithmetic, which for a batch of small problems is far faster than calls to LAPACK. A matrix is
given as `columns`, one a row.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.linalg import dot

_FEW_COLUMNS = 12


class Eliminated(NamedTuple):
    weights: Array
    """Row i weighs the columns up to i so that the sum is at right angles to those before."""
    lengths: Array
    """Of these sums; 0 for a column that depends on those before."""
    overlaps: Array
    """The triangle R of a QR factorisation."""

    def inverse(self) -> Array:
        """That of R, transposed, with rows of 0 for the dependent columns."""
        return self.weights * _reciprocal(self.lengths)[:, None]


def eliminated(columns: Array, dependent: float = 0.0) -> Eliminated:
    """A column is `dependent` if no more than this share of its length is its own."""
    count = len(columns)
    least, index = dependent**2 * jnp.sum(columns**2, axis=1), jnp.arange(count)

    def eliminate(carry: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
        columns, weights = carry
        products = dot(columns, columns[i])
        square = jnp.where(products[i] > least[i], products[i], 0)
        shares = jnp.where(index > i, products, 0) * _reciprocal(square)
        rest = columns - jnp.outer(shares, columns[i]), weights - jnp.outer(shares, weights[i])
        return rest, _root(square) * jnp.where(index == i, 1, shares)

    first = columns, jnp.eye(count, dtype=columns.dtype)
    (_, weights), overlaps = lax.scan(eliminate, first, index)
    return Eliminated(weights, jnp.diagonal(overlaps), overlaps)


def compressed(columns: Array) -> Array:
    """Columns with the same inner products, and no more entries than there are columns."""
    if columns.shape[1] <= len(columns):
        return columns
    if len(columns) <= _FEW_COLUMNS:
        return _triangle(columns)
    return jnp.linalg.qr(columns.T, mode="r").T


def _triangle(columns: Array) -> Array:
    """R, transposed. Each column is dropped once it is done, which halves the work."""
    rows = []
    for done in range(len(columns)):
        products = dot(columns, columns[0])
        shares = products * _reciprocal(products[0])
        rows.append(jnp.pad(shares * _root(products[0]), (done, 0)))
        columns = columns[1:] - shares[1:, None] * columns[:1]
    return jnp.stack(rows, axis=1)


def _root(square: Array) -> Array:
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


def _reciprocal(values: Array) -> Array:
    return jnp.where(values > 0, 1 / jnp.where(values > 0, values, 1), 0)
