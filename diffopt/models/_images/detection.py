"""The verdict on an image, given its ideal."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import erf

from diffopt.models._images.grey import Standardised
from diffopt.models._images.pixels import NOISE_FLOOR, choose_pixels, robust_spread
from diffopt.models._images.score import judge, window_size

_NORMAL_WITHIN = 0.1
"""The paper's p: how far the residual's distribution may be from the normal one."""


class Box(NamedTuple):
    """The pixels `image[top:bottom, left:right]`."""

    top: int
    left: int
    bottom: int
    right: int


@dataclass(frozen=True)
class Defect:
    """One connected region of the mask."""

    box: Box
    area: int
    """Pixels of the mask."""
    probability: float
    """The highest in the region."""
    score: float
    """The highest in the region. It still ranks defects whose probability rounds to 1."""


@dataclass(frozen=True, eq=False)
class Detection:
    """What `detect` found. The maps are NumPy arrays of the image's height and width."""

    ideal: np.ndarray
    """The image as it would be without defects and noise, in its own grey levels."""
    score: np.ndarray
    """The local mean size of the residual over its usual size: about 1 where all is well."""
    probability: np.ndarray
    """The chance that an image with this noise and no defect stays below this pixel everywhere."""
    mask: np.ndarray
    """Where the probability is above the threshold."""
    defects: list[Defect]
    """The mask's regions, highest score first."""
    pattern: str
    """The chosen model: "stripes", "product", "lattice", "regular", or "none" (a background)."""
    periods: tuple[float, ...]
    """The mean period of each of the pattern's phases, in pixels, shortest first."""
    noise: float
    """The residual's robust standard deviation, in the image's grey levels."""
    residual_is_noise: bool
    """Whether the residual outside the defects passed the test for normal noise."""
    wrapped: bool = False
    """Whether the image was taken for a phase map, in which white goes on as black."""


def check_threshold(threshold: float) -> None:
    if not 0 < threshold < 1:
        raise ValueError(f"threshold is a probability, above 0 and below 1; got {threshold}")


def compare(
    standard: Standardised,
    ideal: np.ndarray,
    threshold: float,
    pattern: str,
    periods: tuple[float, ...] = (),
    wavelength: float | None = None,
) -> Detection:
    """Judge an image against `ideal`, which is in the same standard grey levels."""
    valid = standard.valid
    residual = np.where(valid, standard.image - ideal, 0).astype(np.float32, copy=False)
    window = window_size(residual, valid, wavelength)
    score, probability = judge(residual, valid, window, max(periods, default=0))
    mask = probability > threshold
    pixels = choose_pixels(valid, 1 << 15)
    rest = residual[pixels][~mask[pixels]] if not mask[pixels].all() else residual[pixels]
    del residual
    return Detection(
        ideal=standard.restore(ideal),
        score=score,
        probability=probability,
        mask=mask,
        defects=_list_defects(mask, valid, probability, score),
        pattern=pattern,
        periods=periods,
        noise=robust_spread(rest) * standard.scale,
        residual_is_noise=_is_normal(rest),
    )


def _is_normal(residual: np.ndarray) -> bool:
    """The paper's test: the residual is distributed as normal noise, but for a share p."""
    spread = robust_spread(residual)
    if spread <= NOISE_FLOOR:
        return True
    normal = (1 + erf(np.sort(residual) / (spread * np.sqrt(2)))) / 2
    distance = np.abs(normal - (np.arange(residual.size) + 0.5) / residual.size)
    # Kolmogorov's distance is half the share of pixels that lie in the wrong tails.
    return bool(2 * distance.max() <= _NORMAL_WITHIN + 2 / np.sqrt(residual.size))


def _list_defects(
    mask: np.ndarray, valid: np.ndarray, probability: np.ndarray, score: np.ndarray
) -> list[Defect]:
    """The mask's regions, highest score first."""
    # A few missing pixels do not cut a defect in two.
    joined = mask if valid.all() else mask | (~valid & ndimage.maximum_filter(mask, 3))
    labels = ndimage.label(joined, structure=np.ones((3, 3)))[0] * mask
    defects = []
    for label, (rows, columns) in enumerate(ndimage.find_objects(labels), start=1):
        inside = labels[rows, columns] == label
        defects.append(
            Defect(
                Box(rows.start, columns.start, rows.stop, columns.stop),
                int(inside.sum()),
                float(probability[rows, columns][inside].max()),
                float(score[rows, columns][inside].max()),
            )
        )
    return sorted(defects, key=lambda defect: -defect.score)
