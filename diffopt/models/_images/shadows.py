"""Light that changes faster than a polynomial follows: soft shadows.

A shadow multiplies the image, has a soft edge, and covers a good part of it. A stain that does all
three cannot be told from one.
"""

import numpy as np
import scipy.linalg
from scipy.interpolate import BSpline
from scipy.ndimage import gaussian_filter

from diffopt.models._images.pixels import Pixels, robust_spread

_SPANS, _MOST_SPANS, _BLOCKS_A_SPAN = 16, 32, 3
"""Of the light's spline along the shorter side, and along any."""
_DEPTH, _AREA = 0.015, 0.08
"""A shadow takes the light this far from a vignette's, over this share of the image."""
_PLAIN = 1.7
"""That is so many times the mottling of the surface itself."""
_STIFFNESSES = 3, 0.3, 0.03, 0.003, 0.003, 0.003
"""The light is led from stiff to supple, so that a flaw stands out before it could follow."""
_STEEP, _HARD = 0.5, 0.25
"""Where the light has this share of its steepest slope, so many misfits show an edge to be hard."""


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
    levels, weights = (
        np.log(np.where(is_seen, sums / np.where(is_seen, totals, 1), 1)),
        totals * is_seen / totals.mean(),
    )
    y, x = (np.indices(grid).reshape(2, -1) + 0.5) / np.reshape(grid, (2, 1)) - 0.5
    vignette = np.array([x**0, x, y, x * x, x * y, y * y]).T

    def is_shadowed(smooth: np.ndarray) -> bool:
        left = smooth - vignette @ np.linalg.lstsq(vignette[is_seen], smooth[is_seen])[0]
        depth = np.quantile(abs(left[is_seen]), 1 - _AREA)
        return bool(depth > max(_DEPTH, _PLAIN * robust_spread((levels - smooth)[is_seen])))

    sums, totals = (
        gaussian_filter(a.reshape(grid), 1.5).ravel() for a in (weights * levels, weights)
    )
    if not is_shadowed(sums / np.maximum(totals, 1e-9)):
        return None
    coefficients, fitted, trust = _robust_spline(levels.reshape(grid), weights.reshape(grid), spans)
    slopes = np.hypot(*np.gradient(fitted))
    is_steep = slopes > _STEEP * np.quantile(slopes, 0.98)
    if not is_shadowed(fitted.ravel()) or np.mean(trust[is_steep] < 0.5) > _HARD:
        return None
    down, across = map(_splines, shape, spans)
    return np.exp(down @ coefficients @ across.T, dtype=np.float32)


def _robust_spline(
    levels: np.ndarray, weights: np.ndarray, spans: list[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its coefficients, its values, and how far each block is trusted. Eilers and Marx's penalty is
    on third differences, which a vignette does not have."""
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
        misses = roots * (levels - (fitted := down @ coefficients @ across.T))
        trust = 1 / (1 + (misses / max(3 * noise, 3 * robust_spread(misses), 1e-3)) ** 4)
    return coefficients, fitted, trust


def _splines(length: int, spans: int) -> np.ndarray:
    """Cubic ones on even knots, a column each, at the centres of so many steps."""
    places = (np.arange(length) + 0.5) * spans / length
    return BSpline.design_matrix(places, np.arange(-3.0, spans + 4), 3).toarray()
