"""The memory of L-BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import when
from diffopt._base.linalg import dot, epsilon
from diffopt._base.tolerances import HALF

_FEW_UNKNOWNS = 32


class Pairs(NamedTuple):
    """A ring of steps s, each with its change y of the gradient, seen in the free unknowns."""

    shifts: Array
    changes: Array
    curvatures: Array
    """s . y for each pair."""
    inverse: Array
    """The inverse of the triangular matrix of s_i . y_j, for pair i no newer than pair j."""
    count: Array  # type: ignore[assignment]
    free: Array

    @classmethod
    def none(cls, memory: int, like: Array) -> "Pairs":
        rows, square = (jnp.zeros((memory, size), like.dtype) for size in (like.size, memory))
        return cls(rows, rows, square[0], square, jnp.asarray(0, int), jnp.ones(like.size, bool))

    def with_pair(self, shift: Array, change: Array) -> "Pairs":
        slot = self.count % self.curvatures.size
        grown = self._replace(
            shifts=lax.dynamic_update_index_in_dim(self.shifts, shift, slot, 0),
            changes=lax.dynamic_update_index_in_dim(self.changes, change, slot, 0),
            count=self.count + 1,
        )
        overlaps = dot(grown.shifts, jnp.where(self.free, change, 0))
        return grown._with_column(slot, overlaps, 0)

    def in_unknowns(self, free: Array) -> "Pairs":
        """The same pairs with other unknowns free. One that shows no curvature there is idle."""

        def rebuilt(pairs: Pairs) -> Pairs:
            overlaps = _overlaps(jnp.where(free[None], pairs.changes, 0), pairs.shifts)
            wholes = jnp.sum(pairs.shifts * pairs.changes, axis=1)

            def add(age: Array, part: Pairs) -> Pairs:
                slot = (pairs.count + age) % wholes.size
                column, whole = (
                    lax.dynamic_index_in_dim(a, slot, 0, False) for a in (overlaps, wholes)
                )
                return part._with_column(slot, column, epsilon(wholes) ** HALF * jnp.abs(whole))

            return lax.fori_loop(
                0, wholes.size, add, pairs._replace(inverse=0 * pairs.inverse, free=free)
            )

        return when(jnp.any(free != self.free), rebuilt, self)

    def _with_column(self, slot: Array, overlaps: Array, least: Array | float) -> "Pairs":
        """The oldest pair takes its row and column of the inverse along; a new one adds its own."""
        is_new = jnp.arange(self.curvatures.size) == slot
        curvature = lax.dynamic_index_in_dim(overlaps, slot, keepdims=False)
        kept = jnp.where(is_new[:, None] | is_new[None], 0, self.inverse)
        column = (is_new.astype(kept.dtype) - dot(kept, overlaps)) / curvature
        column = jnp.where(curvature > least, column, 0)
        return self._replace(
            curvatures=jnp.where(is_new, curvature, self.curvatures),
            inverse=jnp.where(is_new[None], column[:, None], kept),
        )

    def inverse_hessian_times(self, gradient: Array, scale: Array) -> Array:
        """The two-loop recursion, with each loop as one product. `scale` is the first matrix."""
        gradient = jnp.where(self.free, gradient, 0)
        first = dot(self.inverse, dot(self.shifts, gradient))
        middle = jnp.where(self.free, scale * (gradient - dot(first, self.changes)), 0)
        second = dot(self.curvatures * first - dot(self.changes, middle), self.inverse)
        return jnp.where(self.free, middle + dot(second, self.shifts), 0)


def _overlaps(changes: Array, shifts: Array) -> Array:
    """A small solve is compiled as a single kernel, which has no product of two matrices."""
    if shifts.shape[1] > _FEW_UNKNOWNS:
        return dot(changes, shifts.T)
    return lax.map(lambda change: dot(shifts, change), changes)
