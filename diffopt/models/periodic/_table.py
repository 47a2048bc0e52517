"""`lattice` with its series read from a table of one cell, and its slopes by autodiff.

That costs the same for any number of harmonics, and is right to 1% of the highest.
"""

import jax
import jax.numpy as jnp
import numpy as np

from diffopt.models.periodic._basis import Basis
from diffopt.models.periodic._model import cell_table
from diffopt.models.periodic._sample import padded
from diffopt.models.periodic._series import MAX_HARMONIC, as_complex, as_real

_STEPS = 512
table_of = jax.jit(lambda series: cell_table(series, _STEPS))


def render(fields: np.ndarray, series: np.ndarray, basis: Basis) -> np.ndarray:
    """The ideal image at every pixel, from the coefficients of Q1 to Q4."""
    ideal, table = np.empty(basis.shape, np.float32), table_of(as_real(series))
    for band, values in basis.bands(fields):
        levels = looked_up(padded(in_one_cell(values.reshape(4, -1))), table)
        ideal[band] = np.asarray(levels)[: values[0].size].reshape(values[0].shape)
    return ideal


def ideal_and_slopes(fields: np.ndarray, series: np.ndarray) -> np.ndarray:
    """From the values of Q1 to Q4 at some pixels. Each slope is a row, below the ideal."""
    both = _ideal_and_slopes(padded(fields), table_of(as_real(series)))
    return np.asarray(both)[:, : fields.shape[1]]


def series_gradient(
    fields: np.ndarray, weights: np.ndarray, order: int = MAX_HARMONIC
) -> np.ndarray:
    """That of the ideal's weighted sum. The ideal is linear in the series, so any will do."""
    series = np.zeros((2, 2 * order + 1, order + 1), np.float32)
    return as_complex(np.asarray(_series_gradient(series, padded(fields), padded(weights)), float))


def in_one_cell(fields: np.ndarray) -> np.ndarray:
    """In single precision, which would not hold a phase of many turns."""
    fields[1:3] -= 2 * np.pi * np.rint(fields[1:3] / (2 * np.pi))
    return fields.astype(np.float32)


@jax.jit
def looked_up(fields: jax.Array, table: jax.Array) -> jax.Array:
    steps = fields[1:3] * (_STEPS / (2 * np.pi))
    (row, column), (down, across) = jnp.floor(steps).astype(int) % _STEPS, steps - jnp.floor(steps)
    upper, lower = (
        table[at, column] * (1 - across) + table[at, column + 1] * across for at in (row, row + 1)
    )
    return fields[0] + (upper * (1 - down) + lower * down) * fields[3]


@jax.jit
def _ideal_and_slopes(fields: jax.Array, table: jax.Array) -> jax.Array:
    # Pixels are independent, so one backward pass gives the slopes of them all.
    ideal, pull_back = jax.vjp(lambda fields: looked_up(fields, table), fields)
    return jnp.vstack([ideal, *pull_back(jnp.ones_like(ideal))])


@jax.jit
@jax.grad
def _series_gradient(series: jax.Array, fields: jax.Array, weights: jax.Array) -> jax.Array:
    return jnp.sum(weights * looked_up(fields, table_of(series)))
