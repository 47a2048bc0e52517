"""The verdict on an image, given its ideal."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import erf

from diffopt.models._images.filters import halved, resized, widened
from diffopt.models._images.flaws import Box, Defect, list_defects
from diffopt.models._images.grey import MIN_SIDE, Standardised
from diffopt.models._images.pixels import NOISE_FLOOR, choose_pixels, robust_spread
from diffopt.models._images.reference import Reference, SoundSample
from diffopt.models._images.score import ALARM, FALSE_ALARMS, Scan, by_own_noise, scan

_NORMAL_WITHIN = 0.1
"""The paper's p: how far the residual's distribution may be from the normal one."""
_CROWDED = 0.8
"""The share of the rest that lies within a period of an outlier, when no sound part is left."""
_TOO_CROWDED_FOR_CLEAN = 0.3
"""The same share, when the outliers may be heavy-tailed noise, but as well many faint flaws."""
_COLOUR_LEVEL = 1.2
_LEAST_GRAINS = 40
"""Independent values of the residual. Noise cannot be told from a defect with fewer."""


@dataclass(frozen=True, eq=False)
class Detection:
    """What `detect` found. The maps are NumPy arrays of the image's height and width."""

    ideal: np.ndarray
    """The image as it would be without defects and noise, in its own grey levels."""
    score: np.ndarray
    """How far each place stands out from the noise: about 1 where all is well, 2.5 at 99%."""
    probability: np.ndarray
    """The chance that an image with this noise and no defect stays below this pixel everywhere."""
    mask: np.ndarray
    """Where the probability is above the threshold."""
    defects: list[Defect]
    """The flaws in the mask, highest score first. An image that is not checked has one entry
    for all of it, with an area and a probability of 0, so that it cannot be taken for clean."""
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
    reason: str = ""
    """Why the image is not checked; empty if it is."""

    @property
    def verdict(self) -> str:
        """One of "clean", "defective" and "not checked"."""
        return "not checked" if self.reason else "defective" if self.defects else "clean"


@dataclass(frozen=True)
class Criterion:
    """When a score is a defect."""

    threshold: float
    reference: Reference | None = None

    @classmethod
    def of(cls, threshold: float, reference: Iterable[Detection] | None = None) -> "Criterion":
        if not 0 < threshold < 1:
            raise ValueError(f"threshold is a probability, above 0 and below 1; got {threshold}")
        if reference is None:
            return cls(threshold)
        samples = [reference] if isinstance(reference, Detection) else reference
        return cls(threshold, Reference([_sound_sample(*each) for each in enumerate(samples)]))

    def probability(self, score: np.ndarray) -> np.ndarray:
        chance = self.reference.probability(score) if self.reference else by_own_noise(score)
        return chance * (score > 0)


def _sound_sample(index: int, found: Detection) -> SoundSample:
    if not isinstance(found, Detection):
        raise TypeError(
            f"reference holds what detect returns for each sound sample; got {type(found).__name__}"
        )
    if found.reason:
        raise ValueError(f"reference[{index}] was not checked: {found.reason}")
    return SoundSample(float(found.score.max()), found.noise, found.pattern != "none")


def compare(
    standard: Standardised,
    ideal: np.ndarray,
    criterion: Criterion,
    pattern: str,
    periods: tuple[float, ...] = (),
    colours: Iterable[np.ndarray] = (),
) -> Detection:
    """Judge an image against `ideal`, which is in the same standard grey levels. `colours` are the
    residuals of its colour differences."""
    valid = standard.valid
    residual = np.where(valid, standard.image - ideal, 0).astype(np.float32, copy=False)
    pixels = choose_pixels(valid, 1 << 15)
    rest = residual[pixels]
    seen = scan(
        residual, ideal.astype(np.float32, copy=False), valid, periods, 1 - criterion.threshold
    )
    del residual
    for colour in colours:
        colour *= ~widened(seen.score > ALARM, 4)  # the luminance outlines a flaw more sharply
        np.maximum(seen.score, _colour_score(colour, ideal, valid), out=seen.score)
    probability = criterion.probability(seen.score)
    mask = probability > np.float64(criterion.threshold)  # in float32 it could round up to 1
    rest = rest if mask[pixels].all() else rest[~mask[pixels]]
    side = np.sqrt(np.count_nonzero(valid))
    cell = min(max(periods, default=side / 32), side / 6)
    found = Detection(
        ideal=standard.restore(ideal),
        score=seen.score,
        probability=probability,
        mask=mask,
        defects=list_defects(mask, probability, seen.score, max(cell / 2, side / 32)),
        pattern=pattern,
        periods=periods,
        noise=robust_spread(rest) * standard.scale,
        residual_is_noise=_is_normal(rest),
    )
    # Sound samples vouch for marks like their own.
    is_vouched_for = bool(criterion.reference and seen.score.max() > ALARM)
    doubt = _doubt(seen, valid, cell, bool(found.defects) or is_vouched_for)
    if criterion.reference and not (doubt or found.defects):
        doubt = criterion.reference.unlike(found.noise, pattern != "none")
    return withheld(found, doubt)


def _colour_score(residual: np.ndarray, ideal: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """At half the resolution, which is all that cameras and JPEG give colour. The three channels
    share their false alarms, hence the higher level."""
    small = [np.array(halved(image)) for image in (residual, ideal)]
    if min(small[0].shape) < MIN_SIDE:
        return np.zeros(valid.shape, np.float32)
    score = scan(small[0], small[1], halved(valid) > 0.75, (), FALSE_ALARMS).score
    return resized(score / _COLOUR_LEVEL, valid.shape) * valid


def withheld(found: Detection, reason: str) -> Detection:
    """With a reason, no verdict: the probabilities mean nothing if the model does not hold."""
    if not reason:
        return found
    probability, mask = np.zeros_like(found.probability), np.zeros_like(found.mask)
    whole = Defect(Box(0, 0, *mask.shape), 0, 0.0, float(found.score.max()))
    return replace(found, probability=probability, mask=mask, defects=[whole], reason=reason)


def _doubt(seen: Scan, valid: np.ndarray, cell: float, stands_out: bool) -> str:
    """Why the residual cannot serve as the measure of its own noise, if it cannot."""
    if seen.grains < _LEAST_GRAINS:
        return "what the model leaves is too coarse to be told from a defect"
    if seen.is_patchy and not stands_out:
        return "the image is patchy all over, and no part of it is plainly the sound one"
    rest = valid & ~seen.outlying
    near = np.count_nonzero(widened(seen.outlying, round(cell)) & rest)
    crowded = _CROWDED if stands_out else _TOO_CROWDED_FOR_CLEAN
    if near >= crowded * np.count_nonzero(rest):
        return (
            "the image departs from the model nearly everywhere: it is irregular, or badly damaged"
        )
    return ""


def _is_normal(residual: np.ndarray) -> bool:
    """The paper's test: the residual is distributed as normal noise, but for a share p."""
    spread = robust_spread(residual)
    if spread <= NOISE_FLOOR:
        return True
    normal = (1 + erf(np.sort(residual) / (spread * np.sqrt(2)))) / 2
    distance = np.abs(normal - (np.arange(residual.size) + 0.5) / residual.size)
    # Kolmogorov's distance is half the share of pixels that lie in the wrong tails.
    return bool(2 * distance.max() <= _NORMAL_WITHIN + 2 / np.sqrt(residual.size))
