"""Statistics of an image from a fixed number of its pixels."""

import numpy as np

NOISE_FLOOR = 0.01
"""The least noise that an image is taken to have, as a share of its own spread."""


def choose_pixels(valid: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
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
