"""Between a user's pytree and the one flat vector that a solver sees."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.inputs import lists_as_arrays


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the leaves of a pytree lie in one flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(a.shape for a in leaves), tuple(a.dtype for a in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*self.dtypes)

    def ravel(self, tree: Any) -> Array:
        return flatten(tree, self.dtype)

    def ravel_on_host(self, tree: Any) -> np.ndarray:
        """With nothing compiled."""
        return np.concatenate([*map(np.asarray, jax.tree.leaves(tree))], None, dtype=self.dtype)

    def ravel_like(self, tree: Any, name: str) -> Array:
        """`ravel` for a tree that a user's function returned, whose form may be wrong."""
        if self.structure.num_nodes == 1 and isinstance(tree, list | tuple):
            tree = jnp.asarray(tree)
        leaves = jax.tree.leaves(tree := lists_as_arrays(tree))
        structure: Any = jax.tree.structure(tree)
        shapes = tuple(map(jnp.shape, leaves))
        if (structure, shapes) != (self.structure, self.shapes):
            raise ValueError(
                f"{name} must have the form of x, with shapes "
                f"{self.structure.unflatten(self.shapes)}, but has {structure.unflatten(shapes)}"
            )
        return self.ravel(leaves)

    def unravel(self, flat: Array) -> Any:
        """The pytree for `flat`; leading axes of `flat` lead in every leaf."""
        leaves, offset = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            # To trace an index takes as long as a small objective does.
            piece = flat if len(self.shapes) == 1 else flat[..., offset : offset + math.prod(shape)]
            leaves.append(piece.reshape(flat.shape[:-1] + shape).astype(dtype))
            offset += math.prod(shape)
        return self.structure.unflatten(leaves)

    def path_of(self, index: int, name: str) -> str:
        """The Python expression for one entry of the flat vector, such as `x['w'][2, 0]`."""
        positions = self.structure.unflatten(range(len(self.shapes)))
        for path, position in jax.tree.leaves_with_path(positions):
            shape = self.shapes[position]
            if index < math.prod(shape):
                entry = [int(i) for i in np.unravel_index(index, shape)] if shape else ""
                return f"{name}{jax.tree_util.keystr(path)}{entry}"
            index -= math.prod(shape)
        raise IndexError(index)


def flatten(tree: Any, dtype: Any) -> Array:
    """With `lax`, which is quicker to trace."""
    filled = [
        lax.convert_element_type(lax.reshape(leaf, (leaf.size,)), dtype)
        for leaf in map(jnp.asarray, jax.tree.leaves(tree))
        if leaf.size
    ]
    return lax.concatenate(filled, 0) if filled else lax.full((0,), 0, dtype)
