"""Whether a sum of products of affine factors is a semidefinite form."""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack

from diffopt._lifted.affine import Affine
from diffopt._lifted.patterns import MAX_ENTRIES, Vector

_DENSE_SHARE = 0.05
_TINY = 1e-300


def form_of(left: Affine, right: Affine, weights: Vector) -> tuple[Any, Vector] | None:
    """The symmetric matrix of `weights @ (left * right)` in the columns that it reads and a last
    one that is 1; and the sizes of the terms on its diagonal. None if it is too large."""
    columns = np.union1d(left.columns, right.columns)
    if min(left.counts.astype(float) @ right.counts, columns.size**2) > MAX_ENTRIES:
        return None

    def rows(side: Affine) -> Any:
        parts = side.weights, np.searchsorted(columns, side.columns), side.starts
        own = sparse.csr_array(parts, (side.size, columns.size))
        whole = sparse.hstack([own, side.offset[:, None]], "csr")
        return whole.toarray() if whole.nnz > _DENSE_SHARE * np.prod(whole.shape) else whole

    a, b = rows(left) * weights[:, None], rows(right)
    return sparse.csc_array(a.T @ b + b.T @ a) / 2, abs(a * b).sum(axis=0)


def is_semidefinite(matrix: Any, sizes: Vector, eps: float) -> bool:
    """To the rounding of its entries."""
    size = sizes.size
    shifted = matrix + sparse.diags_array(4 * eps * (size + 10) ** 0.5 * sizes + _TINY)
    if not (shifted.diagonal() > 0).all():
        return False
    if shifted.nnz > _DENSE_SHARE * size**2:
        return lapack.dpotrf(shifted.toarray())[1] == 0
    try:
        return bool((qdldl.Solver(sparse.csc_matrix(shifted)).factors()[1] > 0).all())
    except RuntimeError:  # a pivot is 0
        return False
