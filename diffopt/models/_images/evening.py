"""Noise is not the same everywhere. Even it out, in ways that a defect is too local to sway."""

import itertools

import numpy as np
from scipy.ndimage import maximum_filter1d

from diffopt.models._images.filters import resized, widened
from diffopt.models._images.pixels import (
    NOISE_FLOOR,
    Pixels,
    centre_and_spread,
    neighbour_steps,
    regional_means,
    robust_spread,
)

_WAVER, _LEAST_CELL = 0.4, 10
"""In pixels: the most that each of two steps shifts a cell, and the least side of one."""
_NEIGHBOURS = np.indices((3, 3)).reshape(2, -1) - 1
_HIGH_EDGE, _FEW_GREYS = 5, 0.03
"""In multiples of the noise; and the share of an edge's pixels that noise then makes grey."""
_RINGING = 0.03
_SIZE = 0.8
"""The quantile of the residual's size by which kinds of place are compared."""
_CONTRAST_STEPS, _LEVEL_STEPS = 6, 4
_SLIGHT = 1.2
"""Noise that differs by this factor may be a faint flaw's. The calibration allows for it."""
_QUIETEST = 0.5
"""Of the usual noise. A saturated part has none, and its rounding must not be blown up."""
_NOISE_STEP = 0.3
"""Between the logarithms of a tile's noise and of the smooth field: more is not the light."""
_MOST_NOISE = 4.0
_RIM, _BORDER_ERROR = 3, 0.1


def follow_jagged_edges(residual: np.ndarray, ideal: np.ndarray, pixels: Pixels) -> float:
    """In a drawing with no greys at its edges, the least error of the fit flips a whole pixel.
    There a pixel is held, in place, against the side of the edge that it is nearer to.

    Returns how much the fit rings beside such edges, or 0 for any other image.
    """
    rows, columns = (
        np.clip(at[:, None] + shifts, 0, length - 1)
        for at, shifts, length in zip(pixels, _NEIGHBOURS, ideal.shape, strict=True)
    )
    low, high = (extreme(ideal[rows, columns], axis=1) for extreme in (np.min, np.max))
    step, noise = float(np.nanquantile(high - low, 0.99)), robust_spread(residual[pixels])
    is_edge = high - low > max(step / 2, _HIGH_EDGE * noise)
    shares = (ideal[pixels] + residual[pixels] - low)[is_edge] / (high - low)[is_edge]
    if np.count_nonzero(abs(shares - 0.5) < 0.2) >= _FEW_GREYS * shares.size:
        return 0
    high, low = widened(ideal), -widened(-ideal)
    # Each side must be wider than two pixels, or a gap in a thin line would pass for its edge.
    is_edge = np.minimum(high - low, widened(low, 3) + widened(-high, 3)) > step / 4
    own, seen = residual[is_edge], ideal[is_edge] + residual[is_edge]
    nearer = seen - np.where(seen > (high + low)[is_edge] / 2, high[is_edge], low[is_edge])
    residual[is_edge] = np.where(abs(own) > abs(nearer) + 2 * noise, nearer, own)
    residual[[0, -1]] = residual[:, [0, -1]] = 0  # an edge may lie just beyond the frame
    return _RINGING * step


def follow_wavering(
    residual: np.ndarray, ideal: np.ndarray, valid: np.ndarray, pixels: Pixels, cell: float
) -> None:
    """Take out, in place, what a shift of each cell by a fraction of a pixel explains. Real wires
    and threads waver by that much, and most of all where the fit has one side only to go by."""
    grid = tuple(max(round(length / max(cell, _LEAST_CELL)), 1) for length in residual.shape)
    down, across = (slope * valid for slope in np.gradient(np.nan_to_num(ideal)))
    a, b, c = (resized(x * y, grid) for x, y in [(down, down), (down, across), (across, across)])
    a, c = a + (ridge := np.mean(a + c) / 20 + 1e-12), c + ridge
    noise = max(robust_spread(residual[pixels]), NOISE_FLOOR)
    reach = 2 * _WAVER * np.hypot(down, across) + 3 * noise
    reach *= resized(np.abs(resized(residual, grid)), residual.shape) < 1.5 * noise  # no stain
    for _ in range(2):
        # What no such shift could explain is a defect's, and has no say.
        slight = residual * (np.abs(residual) < reach)
        p, q = resized(down * slight, grid), resized(across * slight, grid)
        for slope, pull in (down, c * p - b * q), (across, a * q - b * p):
            residual -= slope * resized(
                np.clip(pull / (a * c - b * b), -_WAVER, _WAVER), residual.shape
            )


def kinds_of_place(ideal: np.ndarray, pixels: Pixels) -> np.ndarray:
    """A number for each pixel, from the contrast about it and from its level."""
    contrast = widened(ideal)
    contrast += widened(-ideal)
    edges = _ranks(contrast, pixels, _CONTRAST_STEPS) * np.uint8(_LEVEL_STEPS)
    return edges + _ranks(ideal, pixels, _LEVEL_STEPS)


def even_pattern(residual: np.ndarray, kinds: np.ndarray, pixels: Pixels) -> np.ndarray:
    """Scale down, in place, the parts of the pattern that are noisier wherever they recur: bright
    ones by shot noise, and edges by jitter and by JPEG. Returns the noise that each pixel keeps."""
    # A large defect would pass for the noise of the kinds that it covers.
    around = regional_means(np.abs(residual), pixels)
    is_sound = around <= 2 * np.median(around)
    sizes, sampled = np.abs(residual[pixels])[is_sound], kinds[pixels][is_sound]
    counts = np.bincount(sampled, minlength=_CONTRAST_STEPS * _LEVEL_STEPS)
    noise, usual = np.zeros(len(counts), np.float32), max(np.quantile(sizes, _SIZE), NOISE_FLOOR)
    for kind in np.flatnonzero(counts >= min(100, len(sizes) / len(counts))):
        noise[kind] = np.quantile(sizes[sampled == kind], _SIZE)
    table = noise.reshape(_CONTRAST_STEPS, -1)
    table = np.where(table > 0, table, table.max(axis=1, keepdims=True))
    shares = np.where(table > 0, table / usual, 1).astype(np.float32).ravel()
    residual /= np.maximum(shares, 1)[kinds]
    return np.clip(shares * _SLIGHT, _QUIETEST, 1)[kinds]


def _ranks(values: np.ndarray, pixels: Pixels, count: int) -> np.ndarray:
    """In even steps over the range of most of them."""
    low, high = np.quantile(values[pixels], [0.01, 0.99])
    return np.clip((values - low) * np.float32(count / max(high - low, 1)), 0, count - 1).astype(
        np.uint8
    )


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
    field = np.clip(np.exp(_quadratics(32) @ coefficients - usual) / _SLIGHT, 1, _MOST_NOISE)
    residual /= resized(field.reshape(32, 32).astype(np.float32), residual.shape)


def mend_rim(residual: np.ndarray, ideal: np.ndarray, valid: np.ndarray) -> None:
    """Take out, in place, what a filter has done to the outermost lines by inventing what lies
    beyond them. That is a mixture of the pattern's lines beside them and at the far side."""
    for lines, model, counted in (residual, ideal, valid), (residual.T, ideal.T, valid.T):
        for side, index in itertools.product((np.s_[::1], np.s_[::-1]), range(_RIM)):
            line, seen = lines[side][index], counted[side][index]
            terms = np.nan_to_num(model[side][[0, 1, 2, 3, -1]][:, seen])
            if seen.sum() < 10 * len(terms):
                continue
            terms, left = terms - terms.mean(axis=1, keepdims=True), line[seen]
            for _ in range(3):
                roots = 1 / np.hypot(left, 2 * max(robust_spread(left), NOISE_FLOOR))
                left = (
                    line[seen]
                    - np.linalg.lstsq((terms * roots).T, line[seen] * roots, 1e-3)[0] @ terms
                )
            # The mixture is only near the truth, so where it is large, outliers count for less.
            noise = max(robust_spread(left), NOISE_FLOOR)
            doubt = np.maximum(maximum_filter1d(abs(line[seen] - left), 5) / noise, 1)
            usual = np.clip(left, -1.5 * noise, 1.5 * noise)
            line[seen] = usual + (left - usual) / doubt**2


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


def leverage(shape: tuple[int, ...], period: float) -> np.ndarray:
    """How many times the error at the centre a fitted pattern has: more towards the borders, and
    most in the corners, where its fields have few periods to go by."""
    down, across = (np.linspace(-1, 1, length, dtype=np.float32) ** 4 for length in shape)
    return 1 + min(1.5 * period / min(shape), _BORDER_ERROR) * (down[:, None] + across)


def _quadratics(side: int) -> np.ndarray:
    y, x = (np.indices((side, side)).reshape(2, -1) + 0.5) * 2 / side - 1
    return np.stack([x**0, x, y, x * x, x * y, y * y], axis=1)
