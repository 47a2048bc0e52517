"""Whether a sum of products of affine factors is a semidefinite form."""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Node, inputs_of
from diffopt._lifted.operations import PRODUCT, SQUARE
from diffopt._lifted.patterns import MAX_ENTRIES, Vector

_DENSE_SHARE = 0.05
_SMALL = 10_000
_TINY = 1e-300


def products_among(nodes: list[Node], columns: Vector) -> tuple[Affine, Affine, Vector]:
    """The two factors of each column that is a square or a product, and its place among them."""
    roots, of_squares = inputs_of(nodes, columns, SQUARE)
    factors, of_products = inputs_of(nodes, columns, PRODUCT)
    left, right = (
        Affine.joined([roots, factors.take(np.arange(k, factors.size, 2))]) for k in (0, 1)
    )
    return left, right, np.r_[of_squares, of_products[::2]]


def form_of(left: Affine, right: Affine, weights: Vector) -> tuple[Any, Vector] | None:
    """The symmetric matrix of `weights @ (left * right)` in the columns that it reads and a last
    one that is 1; and the sizes of the terms on its diagonal. None if it is too large."""
    columns = np.union1d(left.columns, right.columns)
    products = left.counts.astype(float) @ right.counts
    if min(products, columns.size**2) > MAX_ENTRIES:
        return None

    is_dense = (
        left.size * columns.size <= _SMALL + (left.columns.size + right.columns.size) / _DENSE_SHARE
    )
    is_dense &= columns.size**2 <= _SMALL + products / _DENSE_SHARE

    def rows(side: Affine) -> Any:
        places = np.searchsorted(columns, side.columns)
        if is_dense:
            table = np.c_[np.zeros((side.size, columns.size)), side.offset]
            np.add.at(table, (side.pattern.rows, places), side.weights)
            return table
        own = sparse.csr_array((side.weights, places, side.starts), (side.size, columns.size))
        return sparse.hstack([own, side.offset[:, None]], "csr")

    a, b = rows(left) * weights[:, None], rows(right)
    matrix = (a.T @ b + b.T @ a) / 2
    return matrix if is_dense else sparse.csc_array(matrix), abs(a * b).sum(axis=0)


def is_semidefinite(matrix: Any, sizes: Vector, eps: float) -> bool:
    """To the rounding of its entries."""
    shift = 4 * eps * (sizes.size + 10) ** 0.5 * sizes + _TINY
    if isinstance(matrix, np.ndarray):
        return lapack.dpotrf(matrix + np.diag(shift))[1] == 0
    if not ((shifted := matrix + sparse.diags_array(shift)).diagonal() > 0).all():
        return False
    try:
        return bool((qdldl.Solver(sparse.csc_matrix(shifted)).factors()[1] > 0).all())
    except RuntimeError:  # a pivot is 0
        return False
