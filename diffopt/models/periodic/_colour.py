"""The ideal of an image's colour, whose pattern has the phases of its luminance."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from diffopt import losses
from diffopt.models.periodic._basis import Basis
from diffopt.models.periodic._fit import AMPLITUDE, BACKGROUND, evaluate, gauss_newton
from diffopt.models.periodic._ideal import Ideal
from diffopt.models.periodic._table import render


def colour_residuals(ideal: Ideal, basis: Basis) -> Iterator[np.ndarray]:
    """Of each colour difference over the luminance, which the light leaves as it is."""
    standard, model = ideal.standard, ideal.fit.model
    fields, terms = model.fields.copy(), np.zeros_like(model.terms)
    fields[[BACKGROUND, AMPLITUDE]] = 0
    fields[AMPLITUDE, 0], terms[BACKGROUND] = 1, basis.terms(2)
    for channel in standard.chroma:
        levels = np.abs(standard.image + standard.offset / standard.scale)
        share = channel / (levels + np.median(levels[standard.valid]) / 10 + 0.1)
        sample = ideal.sample.of(share)
        start = replace(model, fields=fields, terms=terms, series=0 * model.series)
        fit = gauss_newton(evaluate(start, sample, losses.l2), sample, losses.l1, steps=4)
        yield (share - render(fit.model.fields, fit.model.series, basis)) * standard.valid
