"""Several curves, end to end."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from diffopt._base.control import is_traced
from diffopt.models.curves._curve import Curve, compiled_for_each, without_filling
from diffopt.models.curves._nearest import Nearest


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Contour:
    """A chain of curves with the methods of `Curve`, for s from the start of the first.

    A joint belongs to the piece that starts there.
    """

    _stack: Curve
    """The pieces as a batch."""

    @property
    def pieces(self) -> tuple[Curve, ...]:
        lengths, axis = self._stack.length, self.length.ndim
        leaves = jax.tree.leaves(self._stack)
        if is_traced(leaves):
            columns = [list(jnp.unstack(leaf, axis=axis)) for leaf in leaves]
        else:  # JAX would compile a function with an output for each piece
            columns = jax.device_put([list(np.moveaxis(np.asarray(a), axis, 0)) for a in leaves])
        structure = jax.tree.structure(self._stack)
        return tuple(
            jax.tree.unflatten(structure, [column[i] for column in columns])
            for i in range(lengths.shape[-1])
        )

    @property
    def length(self) -> Array:
        return jnp.sum(self._stack.length, axis=-1)

    @property
    def joints(self) -> Array:
        """The arc lengths at which the pieces start, and the whole length."""
        return jnp.cumulative_sum(self._stack.length, axis=-1, include_initial=True)

    @compiled_for_each
    def point(self, s: ArrayLike) -> Array:
        return self._on_pieces(Curve.point, s)

    @compiled_for_each
    def angle(self, s: ArrayLike) -> Array:
        return self._on_pieces(Curve.angle, s)

    @compiled_for_each
    def curvature(self, s: ArrayLike) -> Array:
        return self._on_pieces(Curve.curvature, s)

    @compiled_for_each
    def curvature_derivative(self, s: ArrayLike) -> Array:
        return self._on_pieces(Curve.curvature_derivative, s)

    @compiled_for_each
    def nearest(self, query: ArrayLike) -> Nearest:
        found = self._stack.nearest(query)
        piece = jnp.argmin(found.distance, axis=0)
        places = jnp.indices(piece.shape, sparse=True)
        best = jax.tree.map(lambda values: values[piece, *places], found)
        return dataclasses.replace(best, s=best.s + self.joints[piece])

    @property
    def max_curvature(self) -> Array:
        return jnp.max(self._stack.max_curvature, axis=-1)

    @property
    def inflections(self) -> Array:
        """As for `Curve`, joints included. The NaN filling makes four entries a piece."""
        return without_filling(self._inflections())

    @property
    def is_s_shaped(self) -> Array:
        return jnp.count_nonzero(~jnp.isnan(self._inflections()), axis=-1) == 1

    def _on_pieces(self, method: Callable[[Curve, Array], Array], s: ArrayLike) -> Array:
        def at(s: Array) -> Array:
            index = jnp.searchsorted(self.joints[1:-1], s, side="right")
            piece = jax.tree.map(lambda rows: rows[index], self._stack)
            return method(piece, s - self.joints[index])

        values = jax.vmap(at)(jnp.ravel(s))
        return values.reshape(jnp.shape(s) + values.shape[1:])

    @compiled_for_each
    def _inflections(self) -> Array:
        starts, signs = jax.vmap(_stretches_of_one_sign)(self._stack)
        starts, signs = (starts + self.joints[:-1, None]).ravel(), signs.ravel()
        last_signed = lax.cummax(jnp.where(signs != 0, jnp.arange(signs.size), 0))
        changes = jnp.append(False, signs[1:] * signs[last_signed[:-1]] < 0)
        return jnp.sort(jnp.where(changes, starts, jnp.nan))


def _stretches_of_one_sign(piece: Curve) -> tuple[Array, Array]:
    """The starts of four stretches and the sign of k on each; 0 if it is empty or straight."""
    inner = piece._inflections()
    ends = jnp.append(jnp.where(jnp.isnan(inner), piece.length, inner), piece.length)
    starts = jnp.append(jnp.zeros_like(piece.length), ends[:-1])
    turns = piece.angle(ends) - piece.angle(starts)
    curved = jnp.abs(turns) > piece._negligible_rate * (ends - starts) / piece.length / 10
    return starts, jnp.where(curved, jnp.sign(turns), 0)
