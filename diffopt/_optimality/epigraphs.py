"""The rows which say that t is no less than a kink. Arrays here are [row, entry].

Both kinds have the same methods. `is_lifted` is false for an entry that is frozen, whose t equals
its kink; the slack that it wants is 0, and what it is left with tells how far it is from a tie.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from diffopt._base.linalg import epsilon, positive_or

_KEPT_SLACK = 0.5


class Maximum(NamedTuple):
    """Each piece minus t is at most 0."""

    pieces: Array

    def value(self) -> Array:
        return jnp.max(self.pieces, axis=0)

    def rows(self, t: Array, is_lifted: Array | bool = True) -> Array:
        return self.pieces - t[None]

    def shares(self, t: Array) -> Array:
        """The multipliers that the barrier gives at t, if the objective's slope by t is 1."""
        inverse = 1 / (t[None] - self.pieces)
        return inverse / jnp.sum(inverse, axis=0, keepdims=True)

    @jax.jit
    def placed(self, wanted: Array) -> tuple[Array, Array, Array]:
        """The t that leaves about the wanted slack, the slack it leaves, and which row wins."""
        lowest = self.pieces + _KEPT_SLACK * wanted
        floor, counts = jnp.max(lowest, axis=0), wanted > 0
        # Each row has its own wish for t, which the barrier's curvature weighs.
        nearest = jnp.min(jnp.where(counts, wanted, jnp.inf), axis=0, keepdims=True)
        weights = jnp.where(counts, (nearest / wanted) ** 2, 0)
        wishes = jnp.where(counts, weights * (self.pieces + wanted - floor[None]), 0)
        t = floor + jnp.maximum(wishes.sum(axis=0), 0) / positive_or(weights.sum(axis=0), 1)
        wins = jnp.arange(len(lowest))[:, None] == jnp.argmax(lowest, axis=0, keepdims=True)
        return t, jnp.maximum(-self.rows(t), _KEPT_SLACK * wanted), wins


class Norm(NamedTuple):
    """The slack (t, pieces) lies in the second-order cone."""

    pieces: Array

    def value(self) -> Array:
        squares = jnp.sum(self.pieces**2, axis=0)
        return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))

    def rows(self, t: Array, is_lifted: Array | bool = True) -> Array:
        first = jnp.where(is_lifted, 0, self.value()) - t
        return jnp.concatenate([first[None], -self.pieces])

    def shares(self, t: Array) -> Array:
        return jnp.concatenate([t[None], -self.pieces]) / t[None]

    @jax.jit
    def placed(self, wanted: Array) -> tuple[Array, Array, Array]:
        value, is_lifted = self.value(), wanted[0] > 0
        height = jnp.maximum(wanted[0] - Norm(wanted[1:]).value(), inner_margin(value + wanted[0]))
        t = value + jnp.where(is_lifted, height, 0)
        wins = jnp.broadcast_to(jnp.arange(len(wanted))[:, None] == 0, wanted.shape)
        return t, jnp.where(is_lifted[None], -self.rows(t), t[None]), wins


def inner_margin(axis: Array) -> Array:
    """A point of a cone that is closer to its surface than this may be rounded out of it."""
    return 8 * epsilon(axis) * axis


Kink = Maximum | Norm
