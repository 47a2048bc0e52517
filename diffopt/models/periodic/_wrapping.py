"""Phase maps, whose grey levels are angles: their smooth background jumps from white to black."""

from dataclasses import dataclass

import numpy as np

from diffopt.models._images.pixels import neighbour_steps
from diffopt.models.periodic._basis import Basis
from diffopt.models.periodic._regions import weighted_fit
from diffopt.models.periodic._sample import Sample


@dataclass(frozen=True)
class Circle:
    """The grey levels from `low` to `low + turn`, with the two ends the same."""

    low: float
    turn: float

    def shortest(self, difference: np.ndarray) -> np.ndarray:
        return difference - self.turn * np.rint(difference / self.turn)

    def wrap(self, levels: np.ndarray) -> np.ndarray:
        return (levels - self.low) % self.turn + self.low


def find_circle(image: np.ndarray, valid: np.ndarray, sample: Sample) -> Circle | None:
    """A phase map takes every grey level, yet its only large steps span the whole range."""
    low, high = float(sample.values.min()), float(sample.values.max())
    if low == high or np.histogram(sample.values, 8)[0].min() < 0.01 * len(sample.values):
        return None
    steps = neighbour_steps(np.where(valid, image, np.nan), (sample.rows, sample.columns))
    whole, large = (np.count_nonzero(abs(steps) > share * (high - low)) for share in (0.8, 0.3))
    return Circle(low, high - low) if whole >= max(0.8 * large, 16) else None


def unwrap(
    image: np.ndarray, valid: np.ndarray, sample: Sample, basis: Basis, circle: Circle
) -> np.ndarray:
    """The image with each pixel moved by whole turns to lie near a smooth background."""
    # Slopes do not see the jumps, so they give the background but for a constant.
    lag, starts = max(1, min(image.shape) // 64), np.array([sample.rows, sample.columns])
    beyond = np.hstack([starts + np.array(step)[:, None] for step in ((lag, 0), (0, lag))])
    ends, active = tuple(np.minimum(beyond, np.array(image.shape)[:, None] - 1)), basis.terms(4)
    steps = circle.shortest(image[ends] - np.tile(sample.values, 2))
    slopes = (basis.at(*ends)[active] - np.tile(sample.terms[active], 2)) * valid[ends]
    background = np.zeros(basis.size)
    radians = 2 * np.pi / circle.turn
    background[active] = weighted_fit(slopes, steps, np.cos(radians * steps / 2) ** 2)
    offsets = radians * (sample.values - background @ sample.terms)
    background[0] = np.angle(np.mean(np.exp(1j * offsets))) / radians
    for _ in range(5):
        left = circle.shortest(sample.values - background @ sample.terms)
        weights = np.cos(radians * left / 2) ** 4
        background[active] += weighted_fit(sample.terms[active], left, weights)

    unwrapped = np.empty_like(image)
    for band, field in basis.bands(background):
        unwrapped[band] = field + circle.shortest(image[band] - field)
    return unwrapped
