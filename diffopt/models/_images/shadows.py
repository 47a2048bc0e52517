"""Light that changes faster than a polynomial follows: soft shadows.

A shadow multiplies the image, has a soft edge, and covers a good part of it. A stain that does all
three cannot be told from one.
"""

import numpy as np
import scipy.linalg
from scipy.interpolate import BSpline
from scipy.ndimage import gaussian_filter, maximum_filter, median_filter

from diffopt.models._images.pixels import Pixels, robust_spread

_SPANS, _MOST_SPANS, _BLOCKS_A_SPAN = 16, 32, 3
"""Of the light's spline along the shorter side, and along any."""
_DEPTH, _AREA = 0.015, 0.08
"""A shadow takes the light this far from a vignette's, over this share of the image."""
_PLAIN = 4.0
"""That is so many times the mottling of the surface itself, at half the shadow's scale."""
_STIFFNESSES = 3, 0.3, 0.03, 0.003, 0.003, 0.003
"""The light is led from stiff to supple, so that a flaw stands out before it could follow."""
_FLAW = 7
"""Blocks: the width of the median that takes out small flaws."""
_BLUR, _HARD = 3, 2.5
"""An edge is hard if a blur over so many blocks lowers its slope so many times, as it does for
one that rises within a twentieth of the image."""


def shadowed_light(
    gains: np.ndarray, weights: np.ndarray, pixels: Pixels, shape: tuple[int, ...]
) -> np.ndarray | None:
    """The light at every pixel, from its weighted estimates at some; None if it has no shadow."""
    spans = [min(round(_SPANS * length / min(shape)), _MOST_SPANS) for length in shape]
    grid = [_BLOCKS_A_SPAN * count for count in spans]
    rows, columns = (
        ((at + 0.5) * n // length).astype(int)
        for at, n, length in zip(pixels, grid, shape, strict=True)
    )
    totals, sums = (
        np.bincount(rows * grid[1] + columns, a, grid[0] * grid[1])
        for a in (weights, weights * gains)
    )
    is_seen = (totals > 0) & (sums > 0)
    if is_seen.mean() < 0.5:
        return None
    levels = np.log(np.where(is_seen, sums / np.where(is_seen, totals, 1), 1)).reshape(grid)
    weights = (totals * is_seen / totals.mean()).reshape(grid)
    if not _is_a_shadow(levels, weights):
        return None
    coefficients = _robust_spline(levels, weights, spans)
    down, across = map(_splines, shape, spans)
    return np.exp(down @ coefficients @ across.T, dtype=np.float32)


def _is_a_shadow(levels: np.ndarray, weights: np.ndarray) -> bool:
    def blurred(values: np.ndarray, width: float) -> np.ndarray:
        return gaussian_filter(weights * values, width) / (gaussian_filter(weights, width) + 1e-9)

    seen = weights > 0
    mottling = robust_spread((blurred(levels, 1) - blurred(levels, 2))[seen])
    # Without small flaws, whose edges would be the steepest.
    broad = median_filter(np.where(seen, levels, blurred(levels, 2)), _FLAW, mode="nearest")
    y, x = np.nonzero(seen)
    vignette, left = np.array([x**0, x, y, x * x, x * y, y * y], float).T, blurred(broad, 2)[seen]
    left -= vignette @ np.linalg.lstsq(vignette, left)[0]
    if np.quantile(abs(left), 1 - _AREA) <= max(_DEPTH, _PLAIN * mottling):
        return False
    sharp, soft = (np.array(np.gradient(a)) for a in (blurred(levels, 0.7), blurred(broad, _BLUR)))
    trend = np.median(soft, axis=(1, 2), keepdims=True)  # a slope over all the image is no edge
    sharp, soft = sharp - trend, soft - trend
    slopes = np.hypot(*soft) + 1e-12
    ratios = maximum_filter(np.sum(sharp * soft, axis=0) / slopes, 3) / maximum_filter(slopes, 3)
    return bool(np.median(ratios[seen & (slopes >= np.quantile(slopes[seen], 0.95))]) < _HARD)


def _robust_spline(levels: np.ndarray, weights: np.ndarray, spans: list[int]) -> np.ndarray:
    """Its coefficients. Eilers and Marx's penalty is on third differences, which a vignette does
    not have."""
    down, across = map(_splines, levels.shape, spans)
    eyes = [np.eye(basis.shape[1]) for basis in (down, across)]
    bends = [np.diff(eye, 3, axis=0).T @ np.diff(eye, 3, axis=0) for eye in eyes]
    penalty = np.kron(bends[0], eyes[1]) + np.kron(eyes[0], bends[1])
    pairs = [basis[:, :, None] * basis[:, None] for basis in (down, across)]
    roots, trust = np.sqrt(weights), np.ones_like(levels)
    # Neighbours differ by the noise, and hardly by the light.
    noise = robust_spread((np.diff(levels, 2) * roots[:, 1:-1])[weights[:, 1:-1] > 0]) / np.sqrt(6)
    for stiffness in _STIFFNESSES:
        gram = np.tensordot(pairs[0], np.tensordot(weights * trust, pairs[1], 1), (0, 0))
        gram = gram.transpose(0, 2, 1, 3).reshape(penalty.shape) + stiffness * penalty
        right = (down.T @ (weights * trust * levels) @ across).ravel()
        factor = scipy.linalg.cho_factor(gram + 1e-9 * np.eye(len(gram)))
        coefficients = scipy.linalg.cho_solve(factor, right).reshape(len(eyes[0]), -1)
        misses = roots * (levels - down @ coefficients @ across.T)
        trust = 1 / (1 + (misses / max(3 * noise, 3 * robust_spread(misses), 1e-3)) ** 4)
    return coefficients


def _splines(length: int, spans: int) -> np.ndarray:
    """Cubic ones on even knots, a column each, at the centres of so many steps."""
    places = (np.arange(length) + 0.5) * spans / length
    return BSpline.design_matrix(places, np.arange(-3.0, spans + 4), 3).toarray()
