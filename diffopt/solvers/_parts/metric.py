"""The n x n matrix of a dense method, changed by updates of low rank."""

import dataclasses
import math
import os
from pathlib import Path

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from diffopt._base.control import when
from diffopt._base.linalg import dot

# Rewriting the matrix costs more than reading it, so updates are held back and applied together: a
# few in one loop, and where the matrix outgrows the processor's cache, many as a matrix product.
_FEW_HELD, _MANY_HELD = 8, 48
_LARGE_FROM_SIZE = 320
CARRY_FROM_SIZE = 64
"""From this size on, updates are held and a product with the matrix may be carried from step to
step. A smaller matrix shrinks faster than the rounding errors of either die out."""
_COPIES = 4
"""How many of the matrix are alive at the peak: input, output and working space."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Metric:
    """`matrix + left.T @ right`, where the two thin factors are the updates held back.

    XLA copies a matrix that one step reads and then writes. So a method keeps its latest update
    aside, and begins the next step by adding it.
    """

    matrix: Array
    left: Array
    right: Array
    held: Array
    mesh: Mesh | None = dataclasses.field(metadata={"static": True})

    @classmethod
    def identity(cls, like: Array, mesh: Mesh | None = None) -> "Metric":
        _require_memory(like, 1 if mesh is None else mesh.size)
        factor = jnp.zeros((updates_held(like.size), like.size), like.dtype)
        matrix = _by_rows(jnp.eye(like.size, dtype=like.dtype), mesh)
        return cls(matrix, factor, factor, jnp.asarray(0, int), mesh)

    @property
    def _is_large(self) -> bool:
        return len(self.matrix) >= _LARGE_FROM_SIZE

    def times(self, vector: Array) -> Array:
        if self._is_large:
            bands = self._bands()
            copies = jnp.broadcast_to(vector[:, None], (len(bands), vector.size, 1))
            product = dot(bands, copies).ravel()
        else:
            product = dot(self.matrix, vector)
        return product + dot(dot(self.right, vector), self.left) if self.left.size else product

    def transpose_times(self, vector: Array) -> Array:
        if self._is_large:
            bands = self._bands()
            product = dot(vector.reshape(len(bands), 1, -1), bands).sum((0, 1))
        else:
            product = dot(vector, self.matrix)
        return product + dot(dot(self.left, vector), self.right) if self.left.size else product

    def _bands(self) -> Array:
        """Of rows, so that a core or device meets the same ones in both products. On a CPU that is
        a fifth quicker."""
        size = len(self.matrix)
        count = math.gcd(size, 2 if self.mesh is None else self.mesh.size)
        return self.matrix.reshape(count, -1, size)

    def plus(self, *pairs: tuple[Array, Array]) -> "Metric":
        """With the outer product of each pair added."""
        if not self.left.size:
            matrix = sum((jnp.outer(*pair) for pair in pairs), self.matrix)
            return dataclasses.replace(self, matrix=_by_rows(matrix, self.mesh))
        left, right = (jnp.stack(rows) for rows in zip(*pairs, strict=True))
        grown = dataclasses.replace(
            self,
            left=lax.dynamic_update_slice_in_dim(self.left, left, self.held, 0),
            right=lax.dynamic_update_slice_in_dim(self.right, right, self.held, 0),
            held=self.held + len(pairs),
        )
        return when(grown.held == len(self.left), Metric._flushed, grown)

    def _flushed(self) -> "Metric":
        if self._is_large:
            matrix = self.matrix + dot(self.left.T, self.right)
        else:  # a single kernel has no matrix product
            matrix = sum(map(jnp.outer, self.left, self.right), self.matrix)
        matrix = _by_rows(matrix, self.mesh)
        return dataclasses.replace(self, matrix=matrix, left=0 * self.left, held=0 * self.held)


def updates_held(size: int) -> int:
    return _MANY_HELD if size >= _LARGE_FROM_SIZE else _FEW_HELD * (size >= CARRY_FROM_SIZE)


def _by_rows(matrix: Array, mesh: Mesh | None) -> Array:
    if mesh is None:
        return matrix
    return lax.with_sharding_constraint(matrix, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))


def _require_memory(like: Array, shares: int) -> None:
    needed = _COPIES * like.size**2 * like.dtype.itemsize
    if needed > 2**28 and needed > (available := _memory_for(shares)):
        raise ValueError(
            f"This solver keeps an n x n matrix, and for n = {like.size} needs about "
            f"{needed / 2**30:.0f} GiB of the {available / 2**30:.0f} GiB at hand. Use "
            "diffopt.solvers.LBFGS(), whose memory is linear in n, or leave out the solver."
        )


def _memory_for(shares: int) -> float:
    """Bytes on that many accelerators, or in the machines and containers that hold the CPUs."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return shares * limit
    if not hasattr(os, "sysconf"):
        return float("inf")
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits) * min(shares, jax.process_count())
