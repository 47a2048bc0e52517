"""The dilated space of the r-algorithm. Its matrix B maps that space to the space of x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from diffopt._base.linalg import dot, length
from diffopt.solvers._parts.metric import CARRY_FROM_SIZE, Metric


class Space(NamedTuple):
    """B, with the current subgradient g as seen through it."""

    metric: Metric
    pending: tuple[Array, Array]
    """The latest update of B."""
    gradient: Array
    """B' g."""
    ascent: Array
    """B B' g."""

    @classmethod
    def undilated(cls, gradient: Array, mesh: Mesh | None = None) -> "Space":
        zero = jnp.zeros_like(gradient)
        return cls(Metric.identity(gradient, mesh), (zero, zero), gradient, gradient)

    @property
    def direction(self) -> Array:
        """The step in x for a unit step of steepest descent in the dilated space."""
        return -self.ascent / length(self.gradient)

    def dilated(self, gradient: Array, dilation: float) -> "Space":
        """Move on to a new subgradient, and dilate along its difference from the old one.

        The textbook form multiplies by B four times. Carrying B' g and B B' g from step to step
        leaves two.
        """
        metric = self.metric.plus(self.pending)
        seen = metric.transpose_times(gradient)
        ascent = metric.times(seen)
        change = seen - self.gradient
        distance = length(change)
        inverse_distance = jnp.where(distance > 0, 1 / distance, 0.0)
        axis = change * inverse_distance
        if gradient.size >= CARRY_FROM_SIZE:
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
