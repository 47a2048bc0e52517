"""All entries of a sparse symmetric matrix from its products with a few vectors.

Columns that share no row can be added up in one product (Curtis, Powell and Reid, 1974). A dense
column gets a product of its own, which by symmetry gives its row too.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse


class Colouring(NamedTuple):
    colours: np.ndarray
    """For each column, the product that it is part of, or -1."""
    is_dense: np.ndarray

    @classmethod
    def of(cls, pattern: sparse.csr_array, leading: int) -> "Colouring":
        """For a pattern with a diagonal, and no other entries outside its `leading` rows and
        columns."""
        is_dense = dense_columns(pattern)
        colours = np.full(is_dense.size, -1, np.int32)
        rest = np.flatnonzero(~is_dense)
        colours[rest] = _distance_two(pattern[rest][:, rest], rest < leading)
        colours[is_dense] = colours.max() + 1 + np.arange(is_dense.sum())
        return cls(colours, is_dense)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The product, and the place in it, of each entry of the upper triangle."""
        by_column = self.is_dense[columns]
        source, place = np.where(by_column, columns, rows), np.where(by_column, rows, columns)
        return np.maximum(self.colours[source], 0), place


def dense_columns(pattern: sparse.csr_array) -> np.ndarray:
    """Those whose own products leave about the fewest in all."""
    counts, ones = np.diff(pattern.indptr), pattern.astype(np.float32)

    def products(is_dense: np.ndarray) -> float:
        remaining = ones @ (~is_dense).astype(np.float32)
        return is_dense.sum() + 2 * remaining[~is_dense].max(initial=0)

    limits = np.unique(np.ceil(2 * np.log2(counts)))
    return min((counts > 2 ** (limit / 2) + 0.5 for limit in [*limits[::-1], -4]), key=products)


def _distance_two(pattern: sparse.csr_array, wanted: np.ndarray) -> np.ndarray:
    """Each colour is a maximal set of columns that share no row, by Luby's random priorities."""

    def largest_within_two(values: np.ndarray) -> np.ndarray:
        for _ in range(2):
            values = np.maximum.reduceat(values[pattern.indices], pattern.indptr[:-1])
        return values

    colours = np.full(wanted.size, -1, np.int32)
    priority = np.random.default_rng(0).permutation(wanted.size).astype(np.int32) + 1
    while (free := wanted & (colours < 0)).any():
        colour = colours.max() + 1
        while free.any():
            chosen = free & (priority == largest_within_two(priority * free))
            colours[chosen] = colour
            free &= ~(pattern @ (pattern @ chosen))
    return colours
