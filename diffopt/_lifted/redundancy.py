"""Equations that follow from the others, to the rounding of their data.

The balances of a flow or of a Markov chain add up to 0. In float32 they add up to noise, which the
method, in float64, would take for one more equation.
"""

import numpy as np
import scipy.linalg
from scipy import sparse

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Graph

_ROUNDINGS = 4
_CLEAR = 100
"""So far the next singular value must be. Those of a fine grid's differences fade by degrees."""
_MOST_WORK = 2000.0**3
"""About a second."""


def without_redundant_equations(graph: Graph) -> Graph:
    """The method itself copes with a dependence that holds in its own precision."""
    eq, tolerance = graph.eq, _ROUNDINGS * graph.rounding
    if not graph.has_narrow_data or eq.shape[1] < 2:
        return graph
    is_alone = np.bincount(eq.columns)[eq.columns] == 1
    has_own_column = np.bincount(eq.pattern.rows[is_alone], minlength=eq.size).reshape(eq.shape) > 0
    shared = eq.indices()[:, ~has_own_column.all(axis=0)]
    members, count = shared.shape
    if not 0 < members * count**3 <= _MOST_WORK or not np.isfinite(eq.weights.sum()):
        return graph

    rows, sides = _equilibrated(eq.take(shared), graph.width)
    entries, grams = (rows @ rows.T).tocoo(), np.zeros((members, count, count))
    grams.reshape(-1, count)[entries.row, entries.col % count] = entries.data
    squares, mixtures = np.linalg.eigh(grams + sides[:, :, None] * sides[:, None])
    is_null, kept = squares <= tolerance**2, np.ones(eq.size)
    is_plain = (is_null | (squares > (_CLEAR * tolerance) ** 2)).all(axis=1)
    for member in np.flatnonzero(is_null.any(axis=1) & is_plain):
        # What is left over falls to the equations that are dropped, so those are the largest.
        shares = mixtures[member][:, is_null[member]].T * (abs(sides[member]) + tolerance**0.5)
        order = scipy.linalg.qr(shares, mode="r", pivoting=True)[1]
        kept[shared[member, order[: len(shares)]]] = 0
    return graph._replace(eq=eq * kept.reshape(eq.shape))


def _equilibrated(rows: Affine, width: int) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix and each member's right sides, with columns and then rows of length 1."""
    matrix, sides = rows.as_sparse(width), np.nan_to_num(rows.offset, posinf=0, neginf=0)
    matrix = matrix @ sparse.diags_array(_inverse_roots((matrix**2).sum(axis=0)))
    sides = sides * _inverse_roots((sides**2).sum(axis=1, keepdims=True))
    scales = _inverse_roots((matrix**2).sum(axis=1) + sides.ravel() ** 2)
    return sparse.diags_array(scales) @ matrix, scales.reshape(sides.shape) * sides


def _inverse_roots(squares: np.ndarray) -> np.ndarray:
    return np.where(squares > 0, squares, 1) ** -0.5
