"""Take the bend out of a background that has followed faint stains.

A stain that is fainter than the noise is no outlier at any pixel, so the fit leans towards it and
ripples elsewhere. In the means of blocks it stands apart, and the sound part is their mode.
"""

import numpy as np

from diffopt.models._images.filters import block_means
from diffopt.models._images.pixels import NOISE_FLOOR, centre_and_spread
from diffopt.models.periodic._basis import Basis
from diffopt.models.periodic._fit import BACKGROUND, Model
from diffopt.models.periodic._regions import weighted_fit

_BLOCKS = (64, 24)
"""Along the side of a square image: for many small stains, and for a few faint ones."""
_LEAST_BLOCK = 3
_LEAST_LEVEL = 0.55
"""The share of the blocks that must come to lie level, within the noise between neighbours."""
_CLEARLY_MORE = 1.04


def background_bend(
    residual: np.ndarray, valid: np.ndarray, model: Model, basis: Basis
) -> np.ndarray | None:
    """What to add to the background's coefficients, if that levels the image and ripples less."""
    background, active = model.fields[BACKGROUND], model.terms[BACKGROUND]
    ripples = ~basis.terms(2)
    for blocks in _BLOCKS:
        block = max(np.sqrt(valid.size) / blocks, _LEAST_BLOCK)
        if (coefficients := _level_blocks(residual, valid, block, active, basis)) is not None:
            bend = np.zeros(basis.size)
            bend[active] = coefficients
            if np.linalg.norm((background + bend)[ripples]) <= np.linalg.norm(background[ripples]):
                return bend
    return None


def _level_blocks(
    residual: np.ndarray, valid: np.ndarray, block: float, active: np.ndarray, basis: Basis
) -> np.ndarray | None:
    shape = tuple(max(2, round(length / block)) for length in valid.shape)
    means = block_means(residual, valid, shape)
    seen = np.isfinite(means)
    steps = np.append(np.diff(means, axis=0), np.diff(means, axis=1))
    steps, means = steps[np.isfinite(steps)], means[seen]
    if len(steps) < 20 * np.count_nonzero(active):
        return None
    # Neighbouring blocks overlap, and share a quarter of their variance.
    noise = max(centre_and_spread(steps)[1] / np.sqrt(1.5), NOISE_FLOOR / 4)
    centre, spread = centre_and_spread(means)

    def level_share(left: np.ndarray) -> float:
        return float(np.sqrt(2) * np.mean(np.exp(-0.5 * (left / noise) ** 2)))

    needed = max(_LEAST_LEVEL, _CLEARLY_MORE * level_share(means - centre))
    if needed > 1:
        return None

    rows, columns = (
        (index + 0.5) * length / count - 0.5
        for index, length, count in zip(np.nonzero(seen), valid.shape, shape, strict=True)
    )
    terms = basis.at(rows, columns)[active]

    def mode(side: int) -> tuple[float, np.ndarray]:
        """From the blocks on one side of the fit, as stains are all dark or all bright."""
        left = means
        for _ in range(4):
            left = means - weighted_fit(terms, means, 0.05 + (side * left > 0)) @ terms
        for width in np.geomspace(max(spread, noise), noise, 12):
            coefficients = weighted_fit(terms, means, 0.002 + np.exp(-0.5 * (left / width) ** 2))
            left = means - coefficients @ terms
        return level_share(left), coefficients

    share, coefficients = max(mode(1), mode(-1), key=lambda trial: trial[0])
    return coefficients if share > needed else None
