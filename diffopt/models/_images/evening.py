"""Noise is not the same everywhere. Even it out, in ways that a defect is too local to sway."""

import numpy as np

from diffopt.models._images.filters import resized, widened
from diffopt.models._images.pixels import (
    NOISE_FLOOR,
    Pixels,
    centre_and_spread,
    neighbour_steps,
    robust_spread,
)

_CONTRAST_STEPS = 8
_EDGE_NOISE = 2.0
"""How many times noisier than usual the pattern's edges are left."""
_NOISE_STEP = 0.3
"""Between the logarithms of a tile's noise and of the smooth field: more is not the light."""
_MOST_NOISE = 4.0


def even_edges(residual: np.ndarray, ideal: np.ndarray, pixels: Pixels) -> None:
    """Scale down, in place, the pattern's edges, if most of them are noisy: hard ones are."""
    contrast = widened(ideal)
    contrast += widened(-ideal)
    contrast *= _CONTRAST_STEPS / max(float(np.quantile(contrast[pixels], 0.99)), 1)
    steps = np.minimum(contrast, _CONTRAST_STEPS - 1, out=contrast).astype(np.uint8)
    sizes, sampled = np.abs(residual[pixels]), steps[pixels]
    present = np.flatnonzero(np.bincount(sampled) >= min(100, len(sizes) / _CONTRAST_STEPS))
    noise = [np.quantile(sizes[sampled == step], 0.6) for step in present]
    allowed = _EDGE_NOISE * max(np.quantile(sizes, 0.6), NOISE_FLOOR)
    if max(noise) > allowed:
        excess = np.interp(np.arange(_CONTRAST_STEPS), present, noise) / allowed
        residual /= np.maximum(excess, 1).astype(np.float32)[steps]


def even_field(residual: np.ndarray, pixels: Pixels) -> None:
    """Scale down, in place, the noise that rises across the image as smoothly as the light.

    Its logarithm is a quadratic, fitted to the differences between neighbours, which a stain
    leaves as they are. The fit spreads from the commonest noise, so it does not cross a step.
    """
    (rows, columns), (height, width) = pixels, residual.shape
    steps = np.maximum(np.abs(neighbour_steps(residual, pixels)).mean(axis=0), NOISE_FLOOR)
    side = int(np.clip(np.sqrt(len(rows) / 100), 1, 12))
    tiles = ((rows + 0.5) * side // height * side + (columns + 0.5) * side // width).astype(int)
    counts = np.bincount(tiles, minlength=side**2)
    seen = counts >= counts.max() / 4
    if np.count_nonzero(seen) < 25:
        return
    levels = np.log(np.bincount(tiles, steps, side**2)[seen] / counts[seen])
    terms, usual = _quadratics(side)[seen], centre_and_spread(levels)[0]
    coefficients = np.append(usual, np.zeros(5))
    for _ in range(12):
        weights = np.maximum(1 - ((levels - terms @ coefficients) / _NOISE_STEP) ** 2, 1e-3)
        coefficients = np.linalg.lstsq(terms * weights[:, None], levels * weights)[0]
    field = np.exp(np.clip(_quadratics(32) @ coefficients - usual, 0, np.log(_MOST_NOISE)))
    residual /= resized(field.reshape(32, 32).astype(np.float32), residual.shape)


def even_frame(residual: np.ndarray, valid: np.ndarray, rim: int) -> None:
    """Scale down, in place, each of the outermost lines that is noisy along most of its length.

    Cropping and filtering leave such a frame. The residual's noise has a spread of 1.
    """
    views = (residual, valid), (residual.T, valid.T)
    excesses = [
        (lines[index], robust_spread(lines[index][counted[index]]))
        for lines, counted in views
        for index in range(-rim, rim)
        if counted[index].any()
    ]
    for line, excess in excesses:
        line /= max(excess, 1)


def _quadratics(side: int) -> np.ndarray:
    y, x = (np.indices((side, side)).reshape(2, -1) + 0.5) * 2 / side - 1
    return np.stack([x**0, x, y, x * x, x * y, y * y], axis=1)
