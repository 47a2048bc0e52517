"""The fit for 1 < p <= 2, by a primal-dual Newton method that ends on a duality gap.

|r|^p has infinite curvature at 0, so it is rounded to (r^2 + smoothing^2)^(p/2), and the smoothing
shrinks as the steps succeed. Keeping r / sqrt(r^2 + smoothing^2) as an unknown of its own (Chan,
Golub and Mulet's device) lets the steps stay long even for p near 1.
"""

import numpy as np
import scipy.linalg

from diffopt.models.regular._least_moduli import polish, residual_of

_MAX_STEPS = 200
_GAP = 1e-11
_ACCEPTABLE_GAP = 1e-7


def least_squares(matrix: np.ndarray) -> np.ndarray:
    """The closed form (5.17), for a matrix without NaN."""
    height, width = matrix.shape
    share = matrix.sum() / (height + width)
    return np.concatenate([(matrix.sum(1) - share) / width, (matrix.sum(0) - share) / height])


def least_powers(matrix: np.ndarray, p: float) -> tuple[np.ndarray, bool]:
    """The rows and the columns in one vector, and whether they are proved optimal."""
    known = ~np.isnan(matrix)
    start = polish(matrix, np.zeros(sum(matrix.shape)))
    left = np.where(known, residual_of(matrix, start), 0)
    unit = float(np.abs(left).sum() / known.sum())
    if np.abs(left).max() <= 8 * np.spacing(np.abs(start).max()):
        return start, True
    residual = left / unit
    effects, dual = np.zeros_like(start), np.zeros_like(residual)
    smoothing, lower, gap = 1.0, 0.0, np.inf
    for _ in range(_MAX_STEPS):
        length = np.sqrt(residual**2 + smoothing**2)
        ratio, weight = residual / length, known * length ** (p - 2)
        slope, curvature = weight * residual, weight * (1 - (2 - p) * dual * ratio)
        step = _newton_step(slope, curvature)
        change = known * np.add.outer(step[: len(matrix)], step[len(matrix) :])

        # What the step leaves of the slopes sums to 0 in every row and column: a dual point.
        balanced = slope - curvature * change
        norm = lp_norm(residual, p)
        if balanced.any():
            lower = max(lower, np.vdot(balanced, residual) / lp_norm(balanced, p / (p - 1)))
        gap = 1 - lower / norm
        if gap < _GAP:
            break

        value, decrease = np.vdot(weight, length**2) / p, np.vdot(slope, change)
        if smoothing < 1e-12 and decrease < 1e-16 * value:
            break
        share = 1.0
        while share > 1e-6:
            trial = np.sum(
                ((residual - share * change) ** 2 + smoothing**2) ** (p / 2), where=known
            )
            if trial / p <= value * (1 + 1e-14) - 0.1 * share * decrease:
                break
            share /= 2
        dual = np.clip(ratio - (1 - dual * ratio) * change / length, -1, 1)
        effects += share * step
        residual -= share * change
        if share == 1:
            smoothing = max(0.2 * smoothing, 1e-13)
    return start + unit * effects, bool(gap < _ACCEPTABLE_GAP)


def lp_norm(values: np.ndarray, p: float) -> float:
    """Without the NaN entries, and without overflow."""
    size = np.abs(values)
    size[np.isnan(size)] = 0
    if p == 1:
        return float(size.sum())
    largest = size.max() or 1.0
    return float(largest * np.sum((size / largest) ** p) ** (1 / p))


def _newton_step(slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Eliminate the longer side, whose block of the Hessian is diagonal, and solve the rest."""
    height, width = slope.shape
    if height > width:
        return np.roll(_newton_step(slope.T, curvature.T), height)
    column_sums, column_slopes = curvature.sum(axis=0), slope.sum(axis=0)
    scaled = curvature / np.sqrt(column_sums)
    # The reduced matrix is a graph's Laplacian. Summing its diagonal anew avoids cancellation.
    reduced = -scaled @ scaled.T
    np.fill_diagonal(reduced, 0)
    diagonal = -reduced.sum(axis=1)
    np.fill_diagonal(reduced, np.where(diagonal > 0, diagonal * (1 + 1e-13), 1))
    target = slope.sum(axis=1) - curvature @ (column_slopes / column_sums)
    rows = scipy.linalg.cho_solve(scipy.linalg.cho_factor(reduced), target)
    return np.concatenate([rows, (column_slopes - rows @ curvature) / column_sums])
