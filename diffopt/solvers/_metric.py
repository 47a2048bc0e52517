"""The matrix B of the r-algorithm, which maps the dilated space to the space of x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diffopt._control import when
from diffopt._linalg import dot, length

# Rewriting B costs more than reading it once it outgrows the processor's cache. From this size
# on, rank-one updates are held back and applied together as one matrix product.
_HOLD_FROM_SIZE = 320
_HELD = 32
# A smaller B shrinks faster than the rounding errors in a carried B B' g die out.
_CARRY_FROM_SIZE = 64


class Metric(NamedTuple):
    """`matrix + left.T @ right`, where the two thin factors are the updates held back."""

    matrix: Array
    left: Array
    right: Array
    held: Array

    @classmethod
    def identity(cls, like: Array) -> "Metric":
        factor = jnp.zeros((_HELD if like.size >= _HOLD_FROM_SIZE else 0, like.size), like.dtype)
        return cls(jnp.eye(like.size, dtype=like.dtype), factor, factor, jnp.asarray(0, int))

    def times(self, vector: Array) -> Array:
        product = dot(self.matrix, vector)
        return product + dot(dot(self.right, vector), self.left) if self.left.size else product

    def transpose_times(self, vector: Array) -> Array:
        product = dot(vector, self.matrix)
        return product + dot(dot(self.left, vector), self.right) if self.left.size else product

    def plus_outer(self, left: Array, right: Array) -> "Metric":
        if not self.left.size:
            return self._replace(matrix=self.matrix + jnp.outer(left, right))
        grown = self._replace(
            left=lax.dynamic_update_index_in_dim(self.left, left, self.held, 0),
            right=lax.dynamic_update_index_in_dim(self.right, right, self.held, 0),
            held=self.held + 1,
        )
        return when(grown.held == _HELD, Metric._flushed, grown)

    def _flushed(self) -> "Metric":
        matrix = self.matrix + dot(self.left.T, self.right)
        return Metric(matrix, jnp.zeros_like(self.left), self.right, jnp.zeros_like(self.held))


class Space(NamedTuple):
    """The dilated space, with the current subgradient g as seen in it."""

    metric: Metric
    pending: tuple[Array, Array]
    """The last update of B. XLA copies a matrix that one step reads and then writes, so each
    step writes the update of the step before and then reads."""
    gradient: Array
    """B' g."""
    ascent: Array
    """B B' g."""

    @classmethod
    def undilated(cls, gradient: Array) -> "Space":
        zero = jnp.zeros_like(gradient)
        return cls(Metric.identity(gradient), (zero, zero), gradient, gradient)

    @property
    def direction(self) -> Array:
        """The step in x for a unit step of steepest descent in the dilated space."""
        return -self.ascent / length(self.gradient)

    def dilated(self, gradient: Array, dilation: float | Array) -> "Space":
        """Move on to a new subgradient, and dilate along its difference from the old one.

        The textbook form multiplies by B four times. Carrying B' g and B B' g from step to step
        leaves two.
        """
        metric = self.metric.plus_outer(*self.pending)
        seen = metric.transpose_times(gradient)
        ascent = metric.times(seen)
        change = seen - self.gradient
        distance = length(change)
        inverse_distance = jnp.where(distance > 0, 1 / distance, 0.0)
        axis = change * inverse_distance
        if gradient.size >= _CARRY_FROM_SIZE:
            image = (ascent - self.ascent) * inverse_distance
        else:
            image = metric.times(axis)
        shrink, along = 1 / dilation, dot(axis, seen)
        return Space(
            metric,
            ((shrink - 1) * image, axis),
            seen + (shrink - 1) * along * axis,
            ascent + (shrink**2 - 1) * along * image,
        )
