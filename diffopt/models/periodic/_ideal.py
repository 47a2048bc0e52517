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
from diffopt.models.periodic._select import Refine, choose_model
from diffopt.models.periodic._start import find_phases
from diffopt.models.periodic._table import render
from diffopt.models.periodic._wrapping import Circle, find_circle, unwrap


class Ideal(NamedTuple):
    standard: Standardised
    """The image that it is the ideal of: unwrapped, if that is a phase map."""
    image: np.ndarray
    pattern: str
    periods: tuple[float, ...]
    wavelength: float | None
    circle: Circle | None
    fit: Fit
    sample: Sample
    is_shadowed: bool = False

    def misfit(self, sample: Sample) -> float:
        return float(np.mean(np.abs(sample.values - self.image[sample.rows, sample.columns])))


def fit_ideal(
    standard: Standardised, valid: np.ndarray, basis: Basis, loss: Loss, refine: Refine
) -> Ideal:
    """That of the whole image, from the pixels in `valid`."""
    sample = draw_sample(standard.image, valid, basis)
    phases = find_phases(standard.image, valid, sample, basis)
    choice = choose_model(phases, sample, basis, loss, refine)
    circle = None if choice.wavelength else find_circle(standard.image, valid, sample)
    if circle:
        unwrapped = unwrap(standard.image, valid, sample, basis, circle)
        standard = replace(standard, image=unwrapped)
        sample = replace(sample, values=unwrapped[sample.rows, sample.columns])
        choice = choose_model(phases[:0], sample, basis, loss, refine)
    model = choice.fit.model
    fitted = model.fields[PHASES][: len(phases) if choice.wavelength else 0]
    periods = tuple(sorted(1 / float(np.hypot(*basis.frequency(phase))) for phase in fitted))
    image = render(model.fields, model.series, basis)
    if (bend := background_bend(standard.image - image, valid, model, basis)) is not None:
        for band, field in basis.bands(bend):
            image[band] += field
    return Ideal(
        standard, image, choice.pattern, periods, choice.wavelength, circle, choice.fit, sample
    )


def with_shadows(ideal: Ideal, basis: Basis, loss: Loss, refine: Refine) -> Ideal:
    """If the image has any, the pattern is fitted again with their light divided out."""
    standard, fit, sample = ideal.standard, ideal.fit, ideal.sample
    black, pixels = -standard.offset / standard.scale, (sample.rows, sample.columns)
    if ideal.wavelength is None:
        return ideal
    # The pattern under an even light, in which its mean keeps in proportion to its amplitude.
    mean = np.median(((fit.fields[BACKGROUND] - black) / fit.fields[AMPLITUDE])[fit.trusted])
    even = mean + fit.slopes[AMPLITUDE]
    if not np.quantile(even, 0.05) > 0:  # these grey levels are no amounts of light
        return ideal
    light = shadowed_light((sample.values - black) / even, even**2, pixels, standard.valid.shape)
    if light is None:
        return ideal
    light /= np.median(light[pixels])
    lit = replace(standard, image=((standard.image - black) / light + black) * standard.valid)
    again = fit_ideal(lit, standard.valid, basis, loss, refine)
    image = (again.image - black) * light + black
    return (
        again._replace(standard=standard, image=image, is_shadowed=True)
        if again.wavelength
        else ideal
    )
