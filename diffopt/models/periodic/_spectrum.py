"""Peaks of the Fourier transform that stand out from the noise at their own frequency."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

MIN_REPEATS = 3.0
"""A pattern repeats at least this often across the image."""
_PEAKS = 16
_CANDIDATES = 50_000
_FAINTEST = 1e-3  # of the strongest peak's power


@dataclass(frozen=True)
class Peak:
    frequency: np.ndarray
    """Cycles a pixel, down and across."""
    prominence: float
    """Its power over the mean power of the noise."""


def power_spectrum(level: np.ndarray) -> np.ndarray:
    """Of an image without its trend, for the frequencies that are positive across."""
    windowed = level * _taper(level.shape[0])[:, None]
    windowed *= _taper(level.shape[1])
    power = np.abs(scipy.fft.rfft2(windowed, overwrite_x=True))
    power *= power
    return power


def find_peaks(power: np.ndarray, image_shape: tuple[int, ...]) -> list[Peak]:
    """The peaks of a `power_spectrum`, the most promising first."""
    shape = np.array(image_shape)
    radii, noise = _noise_by_radius(power, shape)
    # The power of noise is exponential, so its largest value is near log(count) times its mean.
    needed = np.log(power.size) + 4
    found = np.flatnonzero(power > needed * noise.min())
    if len(found) > _CANDIDATES:
        found = found[np.argpartition(power.ravel()[found], -_CANDIDATES)[-_CANDIDATES:]]
    bins = np.stack(np.unravel_index(found, power.shape), axis=1)
    bins[:, 0] = (bins[:, 0] + shape[0] // 2) % shape[0] - shape[0] // 2
    frequency, strength = bins / shape, power.ravel()[found]
    prominence = strength / np.interp(np.hypot(*frequency.T), radii, noise)
    open_ = (prominence > needed) & (np.hypot(*bins.T) >= MIN_REPEATS - 0.5)
    open_ &= np.hypot(*frequency.T) <= 0.5  # a period under two pixels is a harmonic's alias
    open_ &= strength > _FAINTEST * strength[open_].max(initial=0)

    # Thin lines have many harmonics of equal strength, and the lowest is the easiest to follow.
    leading = strength > 0.1 * strength[open_].max(initial=0)
    strength = np.where(leading, strength / (np.sum(frequency**2, axis=1) + 1e-12), strength)

    peaks: list[Peak] = []
    while open_.any() and len(peaks) < _PEAKS:
        frequency, strength, prominence = frequency[open_], strength[open_], prominence[open_]
        best = np.argmax(strength)
        peaks.append(Peak(frequency[best], float(prominence[best])))
        # Perspective smears a peak in proportion to its frequency.
        reach = np.maximum(0.15 * np.hypot(*frequency[best]), 2.1 / shape)
        ahead, behind = (frequency - frequency[best]) / reach, (frequency + frequency[best]) / reach
        open_ = np.minimum(np.hypot(*ahead.T), np.hypot(*behind.T)) > 1
    return peaks


def _taper(length: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(length) + 0.5) / length).astype(np.float32)


def _noise_by_radius(power: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean power of the noise on rings of frequency, from the median of each ring."""
    radii = np.geomspace(2 / shape.max(), 0.7, 40)
    rings = radii[:, None, None] * np.linspace(0.7, 1.3, 13)[:, None]
    angles = (np.arange(64) + 0.5) * np.pi / 64
    down = np.rint(np.clip(rings * np.cos(angles), -0.5, 0.5) * shape[0]).astype(int)
    across = np.minimum(np.rint(rings * np.sin(angles) * shape[1]).astype(int), shape[1] // 2)
    medians = np.median(power[down, across], axis=(1, 2))
    return radii, np.maximum(medians / np.log(2), 1e-12 * power.max() + 1e-30)
