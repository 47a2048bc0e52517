"""The mesh, with exact integrals of the area along a wall whose u is piecewise constant.

Lengths are in nozzle lengths and areas in barrel areas. The barrel is x < 0.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._tracing.linear_map import linear_map
from diffopt.models.nozzle._elementary import exprel


class Mesh(NamedTuple):
    width: Array
    area: Array
    """At the nodes."""
    narrowness: Array
    """1 / area at the cells' centres, and last at the front."""
    volume: Array
    """The integral of the area over each cell."""
    inertance: Array
    """The integral of 1 / area around each node: from centre to centre, or to an end."""


def tabulate(u: Array) -> Array:
    """For f = area and f = 1 / area: the rate, value and integral of f where each piece starts.

    The result has shape (2, 1 + segments, 3), and piece 0 is the barrel.
    """
    width = 1 / u.size
    rate = jnp.pad(jnp.stack([u, -u]), ((0, 0), (1, 0)))
    value = jnp.exp(width * (jnp.cumsum(rate, axis=1) - rate))
    piece = (value * width * exprel(width * rate)).at[:, 0].set(0)
    # Each integral is measured from the end where its f is small, so differences keep their digits.
    to_exit = jax.lax.cumsum(piece[0], reverse=True)
    from_entry = jnp.pad(jnp.cumsum(piece[1])[:-1], (1, 0))
    return jnp.stack([rate, value, jnp.stack([-to_exit, from_entry])], axis=-1)


def _gather(table: Array, index: Array) -> Array:
    # XLA vectorises a gather of single numbers, but not one of rows.
    columns = [column.at[index].get(mode="clip", wrap_negative_indices=False) for column in table.T]
    return jnp.stack(columns, axis=-1)


def _add_to_rows(shape: tuple[int, ...], index: Array, cotangent: Array) -> Array:
    zeros = jnp.zeros(shape, cotangent.dtype)
    if jax.default_backend() != "cpu":
        return zeros.at[index].add(cotangent)

    def add(point: Array, total: Array) -> Array:
        row = index[point]
        return jax.lax.dynamic_update_index_in_dim(total, total[row] + cotangent[point], row, 0)

    return jax.lax.fori_loop(0, index.size, add, zeros)


_rows = jax.custom_jvp(_gather)


@_rows.defjvp
def _rows_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The usual transpose of `table[index]` is a scatter, which no single CPU kernel can hold."""
    table, index = primals
    add = partial(_add_to_rows, table.shape)
    return _rows(table, index), linear_map(lambda i, t: _gather(t, i), add, index, tangents[0])


def _look_up(table: Array, x: Array) -> tuple[Array, Array]:
    """The values and the integrals: of the area at x[0], and of 1 / area at x[1]."""
    segments = table.shape[1] - 1
    segment = jnp.clip(jnp.floor(jax.lax.stop_gradient(x) * segments), -1, segments - 1)
    offset = x - jnp.maximum(segment, 0) / segments
    row = segment.astype(jnp.int32) + np.array([[1], [2 + segments]], np.int32)
    found = _rows(table.reshape(-1, 3), row.ravel()).reshape(*row.shape, 3)
    rate, value, integral = found[..., 0], found[..., 1], found[..., 2]
    gained = value * offset * exprel(rate * offset)
    return value + rate * gained, integral + gained


def spread(ends: Array, cells: int) -> Array:
    """Interpolate from the piston to the front: at the nodes, and at the centres and the front."""
    nodes = np.arange(cells + 1) / cells
    fractions = np.stack([nodes, np.minimum(nodes + 0.5 / cells, 1)]).astype(ends.dtype)
    return ends[0] + (ends[1] - ends[0]) * fractions


def mesh_between(table: Array, ends: Array, cells: int) -> Mesh:
    (area, narrowness), integrals = _look_up(table, spread(ends, cells))
    volume, inertance = jnp.diff(integrals)
    width = (ends[1] - ends[0]) / cells
    inertance = jnp.pad(inertance, (1, 0)) + jnp.pad(width[None] / 2, (0, cells))
    return Mesh(width, area, narrowness, volume, inertance)
