"""From the residual to a score and a probability at each pixel."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter, minimum_filter

from diffopt.models._images.pixels import NOISE_FLOOR, choose_pixels

# The window is a narrow bell, which places a defect, on a wide one, which gathers a period's
# evidence. Their standard deviations are these shares of the period.
_NARROW, _WIDE = 1 / 16, 1 / 2
_NARROW_SHARE = 1 / 4
_LEAST_SCALE = 0.015
"""However even the noise, a rise of a tenth or so is within the error of the fit."""
_HIGH = 4.0
"""A score that real noise seldom reaches."""
_STATISTICS_SIZE = 1 << 17


@dataclass(frozen=True)
class _Gumbel:
    """The law of the highest score of an image without defects."""

    location: float
    scale: float

    def quantile(self, probability: float) -> float:
        return self.location + self.scale * _reduced(probability)

    def probability(self, score: np.ndarray) -> np.ndarray:
        return np.exp(-np.exp(np.clip((self.location - score) / np.float32(self.scale), -30, 4)))


def window_size(residual: np.ndarray, valid: np.ndarray, period: float | None) -> float:
    """The period, or else several grains of the noise; small enough to fit 100 times."""
    size = period or 12 * _grain(residual, valid)
    return max(8.0, min(size, np.sqrt(np.count_nonzero(valid)) / 10))


def judge(
    residual: np.ndarray, valid: np.ndarray, window: float, cell: float
) -> tuple[np.ndarray, np.ndarray]:
    """The score and the probability. Both are 0 where the image is not valid."""
    pixels = choose_pixels(valid, _STATISTICS_SIZE)
    excess = np.maximum(np.abs(residual), 2 * NOISE_FLOOR)
    ceiling = np.quantile(excess[pixels], 0.75)
    usual = np.minimum(excess[pixels], 3 * ceiling).mean()
    excess -= usual
    narrow, wide = _bells(excess, valid, window)
    score = _NARROW_SHARE * narrow + (1 - _NARROW_SHARE) * wide + usual
    del wide
    unit = np.median(score[pixels])
    score /= unit
    score *= valid

    # Maxima are taken over a whole cell, so that what recurs in every cell counts as noise.
    side = _odd(max(window, min(cell, np.sqrt(valid.sum()) / 6)))
    peaks = maximum_filter(score, side)
    whole = tuple(
        np.clip(index, min(side, length) // 2, length - 1 - min(side, length - 1) // 2)
        for index, length in zip(pixels, valid.shape, strict=True)
    )
    law = _law_of_maximum(
        score[pixels], np.maximum(peaks[whole], peaks[pixels]), valid.sum() / side**2
    )
    evidence = score
    level = law.quantile(0.99)
    plain = (score > level) & (narrow > unit * (1 + 2.5 * (level - 1)) - usual)
    if plain.any():
        # A strong defect would light up every window that reaches it. So the pixels round it
        # are judged again without it, and the gaps within it are closed.
        excess[plain] = 0
        plain &= narrow > 0.25 * maximum_filter(narrow, _odd(window / 2))
        narrow, wide = _bells(excess, valid, window)
        evidence = (_NARROW_SHARE * narrow + (1 - _NARROW_SHARE) * wide + usual) / unit
        del wide
        np.copyto(evidence, score, where=plain)
        gap = _odd(2 * window / 3)
        evidence = np.minimum(minimum_filter(maximum_filter(evidence, gap), gap), score)
    del narrow, excess
    probability = law.probability(evidence) * valid

    # Drawing in the flanks of high peaks lets one level outline faint and strong defects alike.
    high = score > _HIGH
    score[high] = _HIGH + (score[high] - _HIGH) * (score[high] / peaks[high]) ** 2
    return score, probability


def _bells(values: np.ndarray, valid: np.ndarray, window: float) -> list[np.ndarray]:
    """The means of the valid values under the narrow bell and under the wide one."""
    widths = (_NARROW * window, _WIDE * window)
    means = _blurred(values * valid, widths)
    # A window that is partly missing, or mirrored at an edge, is noisier: it counts for less.
    if not valid.all():
        for mean, share in zip(means, _blurred(valid.astype(np.float32), widths), strict=True):
            mean /= np.maximum(share, 0.7 * valid.mean(dtype=np.float32))
    for mean, width in zip(means, widths, strict=True):
        for lines in (mean, mean.T):
            inward = np.arange(min(int(3 * width) + 1, len(lines) // 2))
            noisier = np.sqrt(1 + np.exp(-(((inward + 0.5) / width) ** 2)))[:, None]
            lines[inward] /= noisier
            lines[-1 - inward] /= noisier
    return means


def _blurred(values: np.ndarray, widths: tuple[float, ...]) -> list[np.ndarray]:
    """Gaussian blurs with mirrored edges, by the cosine transform: any width costs the same."""
    spectrum = scipy.fft.dctn(values)
    blurs = []
    for width in widths:
        offsets = np.arange(-int(5 * width), int(5 * width) + 1)
        bell = np.exp(-0.5 * (offsets / width) ** 2)
        down, across = (
            (np.cos(np.outer(np.arange(n) * np.pi / n, offsets)) @ bell / bell.sum()).astype("f")
            for n in values.shape
        )
        blurs.append(scipy.fft.idctn(spectrum * down[:, None] * across, overwrite_x=True))
    return blurs


def _law_of_maximum(scores: np.ndarray, maxima: np.ndarray, windows: float) -> _Gumbel:
    """Learn from the image itself how high its noise reaches.

    Real residuals are neither white nor normal, but the maxima of windows follow Gumbel's law
    whatever the noise. The law is fitted to the quietest windows, then to all that it explains.
    """
    maxima = np.sort(maxima)
    quiet = maxima[len(maxima) // 10]
    bound = max(1 + 8 * (1 - np.quantile(scores, 0.16)), quiet)
    for _ in range(8):
        explained = maxima[: np.searchsorted(maxima, min(bound, 2.5 * quiet), "right")]
        low, high = np.quantile(explained, [0.25, 0.75])
        scale = max((high - low) / (_reduced(0.75) - _reduced(0.25)), _LEAST_SCALE)
        location = low - scale * _reduced(0.25)
        bound = location + scale * _reduced(0.997)
    return _Gumbel(float(location + scale * np.log(windows)), float(scale))


def _reduced(probability: float) -> float:
    return float(-np.log(-np.log(probability)))


def _odd(size: float) -> int:
    return int(size) // 2 * 2 + 1


def _grain(residual: np.ndarray, valid: np.ndarray) -> float:
    """The distance at which the signs of two residuals are no longer much alike."""
    rows, columns = choose_pixels(valid, _STATISTICS_SIZE)
    here = np.sign(residual[rows, columns])
    lag = 1.0
    while lag < min(valid.shape) / 8:
        step = round(lag)
        there = np.sign(residual[rows - step, columns]) + np.sign(residual[rows, columns - step])
        if np.mean(here * there) / 2 < 0.25:
            break
        lag *= 1.2
    return lag
