"""The ideal image: the pattern under its light."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from diffopt.models._images.grey import Standardised
from diffopt.models._images.shadows import shadowed_light
from diffopt.models.periodic._basis import Basis
from diffopt.models.periodic._fit import AMPLITUDE, BACKGROUND, PHASES, Fit, Loss
from diffopt.models.periodic._levelling import background_bend
from diffopt.models.periodic._sample import Sample, draw_sample
from diffopt.models.periodic._select import Refine, choose_pattern, first_fit, untrimmed
from diffopt.models.periodic._start import find_phases
from diffopt.models.periodic._table import render
from diffopt.models.periodic._wrapping import Circle, find_circle, unwrap


class Ideal(NamedTuple):
    standard: Standardised
    """The image that it is the ideal of: unwrapped, if that is a phase map."""
    image: np.ndarray
    unshadowed: np.ndarray
    pattern: str
    periods: tuple[float, ...]
    circle: Circle | None
    start: Fit
    fit: Fit
    sample: Sample
    """With the shadows divided out."""

    def misfit(self, sample: Sample) -> float:
        pixels = sample.rows, sample.columns
        return float(np.mean(np.abs(self.standard.image[pixels] - self.image[pixels])))


def fit_ideal(
    standard: Standardised, valid: np.ndarray, basis: Basis, loss: Loss, refine: Refine
) -> Ideal:
    """That of the whole image, from the pixels in `valid`."""
    sample = draw_sample(standard.image, valid, basis)
    phases = find_phases(standard.image, valid, sample, basis)
    start, black = first_fit(phases, sample, basis), -standard.offset / standard.scale
    lit, pattern, circle = standard.image, "none", None
    if start.model.harmonics.any():
        if (light := _shadows(untrimmed(start, sample, basis), sample, black, basis)) is not None:
            lit = (lit - black) / light + black
            start = first_fit(phases, sample := sample.of(lit), basis)
        fit, pattern = choose_pattern(start, sample, basis, loss, refine)
    if pattern == "none":  # with no pattern to go by, a soft blot is a defect
        if circle := find_circle(standard.image, valid, sample := sample.of(standard.image)):
            standard = replace(standard, image=unwrap(standard.image, valid, sample, basis, circle))
        lit, light, sample = standard.image, None, sample.of(standard.image)
        start = first_fit(phases[:0], sample, basis)
        fit, _ = choose_pattern(start, sample, basis, loss, refine)
    model = fit.model
    rates = np.hypot(*basis.frequency(model.fields[PHASES]).T).tolist()
    periods = tuple(sorted(1 / rate for rate in rates if rate))
    image = render(model.fields, model.series, basis)
    if (bend := background_bend(lit - image, valid, model, basis)) is not None:
        for band, field in basis.bands(bend):
            image[band] += field
    shadowed = image if light is None else (image - black) * light + black
    return Ideal(standard, shadowed, image, pattern, periods, circle, start, fit, sample)


def _shadows(fit: Fit, sample: Sample, black: float, basis: Basis) -> np.ndarray | None:
    """The light, if it has any."""
    # The pattern under an even light, in which its mean keeps in proportion to its amplitude.
    mean = np.median((fit.fields[BACKGROUND] - black) / fit.fields[AMPLITUDE])
    even = mean + fit.slopes[AMPLITUDE]
    if not np.quantile(even, 0.05) > 0:  # these grey levels are no amounts of light
        return None
    pixels = sample.rows, sample.columns
    return shadowed_light((sample.values - black) / even, even**2, pixels, basis.shape)
