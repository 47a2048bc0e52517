"""Signs that the fit has not explained an image, so that it cannot be judged against it."""

from dataclasses import replace

import numpy as np
import scipy.fft

from diffopt.models._images.detection import Detection
from diffopt.models._images.filters import block_means
from diffopt.models._images.grey import Standardised
from diffopt.models._images.pixels import NOISE_FLOOR, choose_pixels
from diffopt.models.periodic._ideal import Ideal
from diffopt.models.periodic._spectrum import MIN_REPEATS, find_peaks, power_spectrum

_FEW_REPEATS = f"the pattern repeats too few times; it needs at least {MIN_REPEATS:.0f}"
_LARGE_MOTIF = "a motif is larger than the pattern that was fitted, and repeats too few times"
_MOTTLED = 0.6
"""Of the pattern's deviation. A stain as strong as the pattern, on one cell, then stays hidden."""
_BARE = 0.15
"""Of the usual roughness. Uneven light does not take it so low."""
_LARGE = 0.2
"""Of the image. A wave in a smaller mask is a defect's own, such as its fringes."""
_WAVE_SHARE = 0.01
"""Of the residual's variance."""
_WAVE_CONTRAST = 4.0
_THUMBNAIL = 32
_ALIKE = 0.7
"""The correlation of an image with itself, a period on."""
_REPEATS_SHARE = 0.15
"""Of the thumbnail's variance, in one wave."""


def missed_pattern(standard: Standardised, background: np.ndarray, found: Detection) -> str:
    """Why the image cannot be judged against its background alone, if it cannot."""
    if _has_few_repeats(standard):
        return _FEW_REPEATS
    valid, mask = standard.valid, found.mask
    if found.verdict == "clean" and _has_bare_part(standard):
        return "a part of the image has lost its texture"
    rest = valid & ~mask if mask.sum() < _LARGE * valid.sum() else valid
    residual = standard.image - background
    limit = 3 * np.quantile(np.abs(residual[choose_pixels(rest, 1 << 15)]), 0.9)
    if limit > 6 * NOISE_FLOOR and _holds_wave(np.clip(residual, -limit, limit) * rest):
        return "a pattern shows, but it is lost or broken over a large part of the image"
    return ""


def weak_pattern(ideal: Ideal, wavelength: float, found: Detection) -> str:
    """Why the pattern is no measure for the image, if it is none."""
    standard, valid, contrast = ideal.standard, ideal.standard.valid, float(ideal.fit.pattern.std())
    if found.periods[-1] * MIN_REPEATS > max(valid.shape):
        return _FEW_REPEATS
    rest = replace(standard, image=standard.image - ideal.unshadowed)
    if found.verdict != "defective" and _has_few_repeats(rest):  # it may have passed for a shadow
        return _LARGE_MOTIF
    if found.verdict == "clean":
        rest = replace(standard, image=standard.image - ideal.image)
        if _holds_a_coarser_wave(rest, wavelength, contrast):
            return _LARGE_MOTIF
        shape = tuple(max(1, round(length / wavelength)) for length in valid.shape)
        if np.nanstd(block_means(rest.image, valid, shape)) > _MOTTLED * contrast:
            return "the brightness of its cells varies so much that a stain would not stand out"
    return ""


def _holds_a_coarser_wave(rest: Standardised, wavelength: float, contrast: float) -> bool:
    shape = tuple(round(length / (1.5 * wavelength)) for length in rest.valid.shape)
    if min(shape) < _THUMBNAIL // 2:
        return False
    means = np.nan_to_num(block_means(rest.image, rest.valid, shape))
    return bool(means.std() > _MOTTLED * contrast / 2) and _holds_wave(means)


def _has_bare_part(standard: Standardised) -> bool:
    """In a coarse texture a tear can be too smooth to stand out, and the background follows it."""
    both = standard.valid[1:, 1:] & standard.valid[:-1, 1:] & standard.valid[1:, :-1]
    inner = standard.image[1:, 1:]
    steps = np.abs(inner - standard.image[:-1, 1:]) + np.abs(inner - standard.image[1:, :-1])
    if not both.any():
        return False
    bare, usual = np.nanquantile(block_means(steps, both, (_THUMBNAIL // 2,) * 2), [0.02, 0.5])
    return bool(usual > 4 * NOISE_FLOOR and bare < _BARE * usual)


def _holds_wave(residual: np.ndarray) -> bool:
    """A scratch or a streak has power all along a ray of frequencies; a pattern has it at one."""
    power, shape = power_spectrum(residual), np.array(residual.shape)

    def power_at(frequency: np.ndarray) -> float:
        centre = np.rint(frequency * shape).astype(int)
        reach = np.ceil(0.08 * np.hypot(*frequency) * shape).astype(int)
        rows, columns = (np.arange(c - r, c + r + 1) for c, r in zip(centre, reach, strict=True))
        columns = columns[(columns >= 0) & (columns < power.shape[1])]
        return float(power[np.ix_(rows % shape[0], columns)].sum())

    least = _WAVE_SHARE * power.sum()
    for peak in find_peaks(power, residual.shape):
        here = power_at(peak.frequency)
        beside = max(power_at(factor * peak.frequency) / factor**2 for factor in (0.65, 1.35))
        if here > max(least, _WAVE_CONTRAST * beside):
            return True
    return False


def _has_few_repeats(standard: Standardised) -> bool:
    """Whether a long wave rules the image, and the image is like itself one wave further on."""
    size = _THUMBNAIL
    means = block_means(standard.image, standard.valid, (size, size))
    seen = np.isfinite(means)
    levels = means[seen]
    plane = np.vstack([np.ones(len(levels)), *np.nonzero(seen)]).T
    thumbnail = np.zeros((size, size))
    thumbnail[seen] = levels - plane @ np.linalg.lstsq(plane, levels)[0]
    variance = np.mean(thumbnail[seen] ** 2)
    if variance < (2 * NOISE_FLOOR) ** 2:
        return False

    padded = (4 * size, 4 * size)
    values, squares, ones = (
        scipy.fft.rfft2(part, padded) for part in (thumbnail, thumbnail**2, seen)
    )
    repeats = size * np.hypot(*np.ix_(scipy.fft.fftfreq(4 * size), scipy.fft.rfftfreq(4 * size)))
    amplitude = np.abs(values[(repeats >= 1.4) & (repeats <= 4.3)]).max() / len(levels)
    if 2 * amplitude**2 < _REPEATS_SHARE * variance:
        return False

    def overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft2(first * second.conj(), padded)

    energy = overlap(squares, ones) * overlap(ones, squares)
    shared = overlap(ones, ones)
    # The parts that overlap must hold their share of the image: two bare margins are alike too.
    likeness = overlap(values, values) / np.sqrt(
        np.maximum(energy, (variance * shared) ** 2) + 1e-9
    )
    shifts = np.argwhere((likeness > _ALIKE) & (shared > 0.28 * len(levels)))
    halfway = ((shifts + 2 * size) % (4 * size) - 2 * size) // 2
    return bool(np.any(likeness[tuple(halfway.T)] < 0))
