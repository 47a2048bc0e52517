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
_PLAIN = 4.0
"""That is so many times the mottling of the surface itself, at half the shadow's scale."""
_STIFFNESSES = 3, 0.3, 0.03, 0.003, 0.003, 0.003
"""The light is led from stiff to supple, so that a flaw stands out before it could follow."""
_BLUR, _HARD = 3, 2.6
"""An edge is hard if a blur over so many blocks lowers its slope so many times. One that rises
over less than a fourteenth of the image is."""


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

    levels, weights = levels.reshape(grid), weights.reshape(grid)

    def blurred(values: np.ndarray, width: float) -> np.ndarray:
        return gaussian_filter(weights * values, width) / (gaussian_filter(weights, width) + 1e-9)

    def is_shadowed(values: np.ndarray) -> bool:
        left = blurred(values, 2).ravel()[is_seen]
        left -= vignette[is_seen] @ np.linalg.lstsq(vignette[is_seen], left)[0]
        return bool(np.quantile(abs(left), 1 - _AREA) > max(_DEPTH, _PLAIN * mottling))

    mottling = robust_spread((blurred(levels, 1) - blurred(levels, 2))[weights > 0])
    if not is_shadowed(levels):
        return None
    coefficients, fitted = _robust_spline(levels, weights, spans)
    if not is_shadowed(fitted) or _has_a_hard_edge(np.where(weights > 0, levels, fitted), fitted):
        return None
    down, across = map(_splines, shape, spans)
    return np.exp(down @ coefficients @ across.T, dtype=np.float32)


def _has_a_hard_edge(levels: np.ndarray, fitted: np.ndarray) -> bool:
    """The spline shows where the edge is, since a flaw's own edges do not sway it."""
    inner = np.s_[:, _BLUR:-_BLUR, _BLUR:-_BLUR]
    sharp, smooth, soft = (
        np.array(np.gradient(values))[inner]
        for values in (levels, fitted, gaussian_filter(fitted, _BLUR, mode="nearest"))
    )
    is_edge = np.hypot(*smooth) >= np.quantile(np.hypot(*smooth), 0.98)
    return bool(np.sum((sharp * soft)[:, is_edge]) > _HARD * np.sum(soft[:, is_edge] ** 2))


def _robust_spline(
    levels: np.ndarray, weights: np.ndarray, spans: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Its coefficients and its values. Eilers and Marx's penalty is on third differences,
    which a vignette does not have."""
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
    return coefficients, fitted


def _splines(length: int, spans: int) -> np.ndarray:
    """Cubic ones on even knots, a column each, at the centres of so many steps."""
    places = (np.arange(length) + 0.5) * spans / length
    return BSpline.design_matrix(places, np.arange(-3.0, spans + 4), 3).toarray()
