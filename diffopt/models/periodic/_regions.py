"""Robustness by region. A large defect is many mild outliers in one place, so a loss that
judges pixels one at a time lets a smooth field bend into it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter

_SIDE = 32
_KEPT = 0.55
"""The share that a trimmed fit keeps: defects may cover a fifth, and blur widens them."""
_SEARCH_SIZE = 4096


@dataclass(frozen=True)
class Regions:
    """Scattered pixels, grouped by the cells of a coarse grid over the image."""

    cells: np.ndarray
    grid: tuple[int, int]
    leniency: float = 3.5
    """The most by which a region may fit worse than the good ones, if others lead up to it."""

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]) -> "Regions":
        size = max(np.sqrt(shape[0] * shape[1]) / _SIDE, 2)
        down, across = (max(1, round(length / size)) for length in shape)
        row, column = (rows + 0.5) * down // shape[0], (columns + 0.5) * across // shape[1]
        return cls((row * across + column).astype(int), (down, across))

    def local_mean(self, values: np.ndarray) -> np.ndarray:
        """For each pixel, the mean of `values` over its own cell and the nearest ones."""
        return self._blurred_sums(values)[self.cells] / self._counts

    def trusted(self, residual: np.ndarray, floor: float) -> np.ndarray:
        """The pixels whose surroundings fit about as well as the better part of the image."""
        misfit = self.local_mean(np.abs(residual))
        ordered = np.sort(misfit)
        best, good = ordered[len(ordered) // 10], ordered[3 * len(ordered) // 10]
        limit = max(1.7 * good, good + 8 * (good - best), floor)
        # Uneven noise thins out gradually, where a defect stands apart: admit such a tail.
        for _ in range(4):
            count = int(np.searchsorted(ordered, limit, "right"))
            middle, high = ordered[count // 2], ordered[int(0.85 * count)]
            limit = max(limit, min(middle + 5 * (high - middle), self.leniency * good))
        return misfit <= limit

    def correlation_factor(self, values: np.ndarray) -> float:
        """How many times more the sums over cells vary than they would for white noise."""
        sums, squares = np.bincount(self.cells, values), np.bincount(self.cells, values**2)
        ratios = sums[squares > 0] ** 2 / squares[squares > 0]
        return float(np.median(ratios)) / 0.455 if ratios.size else 1.0  # the median of chi^2

    def trimmed_fit(self, terms: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
        """Least squares on the regions that fit best: the coefficients and the misfit there.

        That has many local minima, so it starts with each part of the image left out in turn.
        """
        stride = len(values) // _SEARCH_SIZE + 1
        few = Regions(self.cells[::stride], self.grid)
        terms, values = terms[:, ::stride].astype(float), values[::stride]
        row, column = np.divmod(few.cells, self.grid[1])
        row, column = (row + 0.5) / self.grid[0], (column + 0.5) / self.grid[1]
        spots = (0.15, 0.5, 0.85)
        starts = [-np.hypot(row - y, column - x) for y in spots for x in spots]
        trials = []
        for misfit in [few.local_mean(np.abs(values)), *starts]:
            for _ in range(3):
                kept = misfit <= np.quantile(misfit, _KEPT)
                coefficients = weighted_fit(terms, values, kept.astype(float))
                misfit = few.local_mean(np.abs(values - coefficients @ terms))
            trials.append(
                (coefficients, float(misfit[misfit <= np.quantile(misfit, _KEPT)].mean()))
            )
        return min(trials, key=lambda trial: trial[1])

    @cached_property
    def _counts(self) -> np.ndarray:
        return self._blurred_sums(np.ones(len(self.cells)))[self.cells]

    def _blurred_sums(self, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(self.cells, values, self.grid[0] * self.grid[1]).reshape(self.grid)
        return gaussian_filter(sums, 0.8, mode="constant").ravel()


def weighted_fit(terms: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Least-squares coefficients of the rows of `terms`; what the data leaves open stays 0."""
    root = np.sqrt(weights).astype(terms.dtype)
    weighted = terms * root
    gram = (weighted @ weighted.T).astype(float)
    ridge = (1e-8 + 100 * np.finfo(terms.dtype).eps) * np.trace(gram) / len(gram) + 1e-30
    return np.linalg.solve(gram + ridge * np.eye(len(gram)), weighted @ (root * values))
