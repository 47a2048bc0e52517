"""Statistics of an image from a fixed number of its pixels."""

import numpy as np

from diffopt.models._images.filters import resized, widened

NOISE_FLOOR = 0.01
"""The least noise that an image is taken to have, as a share of its own spread."""
_CORE = 0.4
"""The share of a sample that surely belongs to the sound part."""
_CORE_WIDTH = 1.049
"""What that share of a normal sample spans, in standard deviations."""
_CUT, _CUT_SPREAD = 2.5, 0.9546
"""Where a sample is cut, and the standard deviation of a normal one that is cut there."""
_REGIONS = 12

Pixels = tuple[np.ndarray, np.ndarray]


def choose_pixels(valid: np.ndarray, count: int) -> Pixels:
    """Up to `count` valid pixels, the same ones however the image is turned or mirrored.

    They are scattered at random, because a regular choice would beat against the pattern.
    """
    available = np.count_nonzero(valid)
    if available <= count:
        rows, columns = np.nonzero(valid)
        return rows, columns
    short, long = sorted(valid.shape)
    quarter = (short + 1) // 2, (long + 1) // 2
    copies = 8 if short == long else 4
    population = quarter[0] * quarter[1]
    draws = min(population, int(count * valid.size / available) // copies)
    near, far = np.unravel_index(
        np.random.default_rng(0).choice(population, draws, replace=False), quarter
    )
    if short == long:
        near, far = np.concatenate([near, far]), np.concatenate([far, near])
    rows, columns = (near, far) if valid.shape[0] == short else (far, near)
    height, width = valid.shape
    mirrored = [
        r * width + c for r in (rows, height - 1 - rows) for c in (columns, width - 1 - columns)
    ]
    chosen = np.unique(np.concatenate(mirrored))
    rows, columns = np.divmod(chosen[valid.ravel()[chosen]], width)
    return rows, columns


def robust_spread(deviations: np.ndarray) -> float:
    """The standard deviation of a normal sample about 0, from its median magnitude."""
    return 1.4826 * float(np.median(np.abs(deviations)))


def centre_and_spread(values: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation of the densest cluster, even if that is only half of all."""
    ordered = np.sort(values).astype(float)
    count = int(_CORE * len(ordered))
    widths = ordered[count:] - ordered[: len(ordered) - count]
    start = int(np.argmin(widths))
    centre, spread = ordered[start + count // 2], widths[start] / _CORE_WIDTH
    sums, squares = (np.cumsum(np.append(0, power)) for power in (ordered, ordered**2))
    for _ in range(30):
        low, high = ordered.searchsorted((centre - _CUT * spread, centre + _CUT * spread))
        if high - low < 2:
            break
        centre = (sums[high] - sums[low]) / (high - low)
        variance = (squares[high] - squares[low]) / (high - low) - centre**2
        previous, spread = spread, np.sqrt(max(variance, 0)) / _CUT_SPREAD
        if abs(spread - previous) < 1e-3 * spread:
            break
    return float(centre), float(spread)


def regional_means(values: np.ndarray, pixels: Pixels, reach: int = 0) -> np.ndarray:
    """The mean about each of these pixels, on a coarse grid: the highest within `reach` cells."""
    grid = tuple(min(length, _REGIONS) for length in values.shape)
    rows, columns = (
        at * n // length for at, n, length in zip(pixels, grid, values.shape, strict=True)
    )
    return widened(resized(values, grid), reach)[rows, columns]


def neighbour_steps(values: np.ndarray, pixels: Pixels) -> np.ndarray:
    """The changes from these pixels to the next ones towards the centre: down, then across."""
    rows, columns = pixels
    row, column = (
        np.where(2 * index < length - 1, index + 1, index - 1)
        for index, length in zip(pixels, values.shape, strict=True)
    )
    return np.array([values[row, columns], values[rows, column]]) - values[pixels]
