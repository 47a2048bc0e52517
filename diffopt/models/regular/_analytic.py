"""The paper's subgradients, to check autodiff against. Nothing here calls the model."""

import numpy as np
from numpy.typing import ArrayLike

Pair = tuple[np.ndarray, np.ndarray]


def gradient(parameters: Pair, matrix: ArrayLike, p: float = 1) -> Pair:
    """The subgradient of `objective` in NumPy: (5.10), which for p = 1 is (5.27)."""
    residual = np.nan_to_num(np.asarray(matrix, float) - np.add.outer(*parameters))
    norm = np.sum(np.abs(residual) ** p) ** (1 / p)
    terms = np.sign(residual) * np.abs(residual) ** (p - 1) * (norm or 1) ** (1 - p)
    return -terms.sum(axis=1), -terms.sum(axis=0)


def squares_gradient(parameters: Pair, matrix: np.ndarray) -> Pair:
    """Of the sum of squares (5.25)."""
    residual = matrix - np.add.outer(*parameters)
    return -2 * residual.sum(axis=1), -2 * residual.sum(axis=0)


def penalty_subgradient(parameters: Pair, q: int) -> Pair:
    """Of |sum rows - sum columns|^q: what (5.26), with q = 2, and (5.28), with q = 1, add."""
    rows, columns = parameters
    excess = np.sum(rows) - np.sum(columns)
    slope = q * np.sign(excess) * abs(excess) ** (q - 1)
    return np.full(len(rows), slope), np.full(len(columns), -slope)
