"""Grow the model from the Fourier start until what it leaves is noise."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from diffopt import losses
from diffopt.models.periodic._basis import MAX_DEGREE, Basis
from diffopt.models.periodic._factor import as_product
from diffopt.models.periodic._fit import (
    AMPLITUDE,
    BACKGROUND,
    FIELD_GROUPS,
    PHASES,
    Fit,
    Loss,
    Model,
    evaluate,
    field_jacobian,
    field_step,
    gauss_newton,
)
from diffopt.models.periodic._regions import Regions
from diffopt.models.periodic._sample import Sample
from diffopt.models.periodic._series import ORDERS, add_harmonics, are_resolved
from diffopt.models.periodic._table import series_gradient

# Degrees of Q1 to Q4. The light stays the stiffer, because it could pass for a stain.
_FIRST_DEGREE = 2
_LAST_DEGREES = np.array([6, MAX_DEGREE, MAX_DEGREE, 6])
_WORTHWHILE = 0.03
"""The share of the residual's variance that a richer basis must explain."""

Refine = Callable[[Fit, Sample, Loss], Fit]


def choose_pattern(
    start: Fit, sample: Sample, basis: Basis, loss: Loss, refine: Refine
) -> tuple[Fit, str]:
    """The fit and the name of its model."""
    fit = _grown(start, sample, basis, loss, refine)
    if not (start.model.harmonics.any() and _pattern_matters(fit)):
        return fit, "none"
    if not fit.model.fields[2].any():
        return fit, "stripes"
    product = as_product(fit, sample, loss)
    if product and np.hypot(*basis.frequency(product.model.fields[PHASES]).T).max() <= 0.5:
        return product, "product"  # no period may be under two pixels
    return fit, "lattice"


def _grown(start: Fit, sample: Sample, basis: Basis, loss: Loss, refine: Refine) -> Fit:
    """Fit, test the residual, and retry on a richer basis for as long as the test fails."""
    room = _Room(start.model, basis)
    degrees, wary = room.first_degrees, replace(sample, regions=replace(sample.regions, leniency=1))
    fit = _trimmed_light(start, wary, room.terms(degrees))
    # The convex loss comes first: the others need a start that is near.
    fit = gauss_newton(room.widened(fit, degrees), wary, losses.l1, steps=2)
    fit = evaluate(gauss_newton(fit, wary, loss, steps=3).model, sample, loss)
    while True:
        fit = refine(room.widened(fit, degrees), sample, loss)
        richer = np.minimum(degrees + 2, _LAST_DEGREES)
        lacking = _lacking_fields(fit, sample, room.terms(richer))
        if not lacking.any():
            return refine(room.widened(fit, degrees), sample, loss)
        degrees = np.where(lacking, richer, degrees)


def untrimmed(start: Fit, sample: Sample, basis: Basis) -> Fit:
    """A quick fit that leaves no region out, and so keeps to the pattern in a shadow too."""
    room, whole = _Room(start.model, basis), Regions(0 * sample.rows, (1, 1))
    fit = evaluate(start.model, sample := replace(sample, regions=whole), losses.l2)
    for degrees in np.maximum(room.first_degrees, [[2], [4]]):
        fit = room.widened(fit, degrees)
        fit.model.harmonics[~are_resolved(room.frequencies)] = False  # a moiré could mimic a shadow
        fit = gauss_newton(fit, sample, losses.l1, steps=2)
    return fit


class _Room:
    """The terms and harmonics that a start may grow into."""

    def __init__(self, start: Model, basis: Basis) -> None:
        self.basis, self.frequencies = basis, basis.frequency(start.fields[PHASES])
        self.first_degrees = np.maximum(_FIRST_DEGREE, [basis.degree(f) for f in start.fields])
        # A field that could follow the pattern's own detail could follow a defect too.
        self.finest = max(1.2 * wavelength(start, basis), 8) if start.harmonics.any() else 8

    def terms(self, degrees: np.ndarray) -> np.ndarray:
        in_use = np.array([True, *self.frequencies.any(axis=1), self.frequencies.any()])[:, None]
        return np.array([self.basis.terms(d, finest=self.finest) for d in degrees]) & in_use

    def widened(self, fit: Fit, degrees: np.ndarray) -> Fit:
        gains, model = _harmonic_gains(fit), fit.model
        harmonics = add_harmonics(model.harmonics, gains, self.frequencies, self.basis.shape)
        return replace(fit, model=replace(model, terms=self.terms(degrees), harmonics=harmonics))


def wavelength(model: Model, basis: Basis) -> float:
    """The period that the eye sees, in pixels: that of the strongest harmonics."""
    rates = np.hypot(*np.tensordot(basis.frequency(model.fields[PHASES]).T, ORDERS, axes=1))
    return float(1 / np.average(rates, weights=np.abs(model.series) ** 4))


def first_fit(phases: np.ndarray, sample: Sample, basis: Basis) -> Fit:
    """A flat background and the cell's harmonics, at the phases of the Fourier start."""
    fields = np.zeros((4, basis.size))
    fields[1 : 1 + len(phases)] = phases
    frequencies = basis.frequency(fields[PHASES])
    fields[AMPLITUDE, 0] = 1
    terms = np.zeros(fields.shape, bool)
    terms[BACKGROUND] = basis.terms(1, extra=False)
    none = np.zeros(ORDERS[0].shape, bool)
    model = Model(fields, terms, none.astype(complex), none, _places(frequencies, sample))
    fit = evaluate(model, sample, losses.l2)
    # Least squares keeps thin lines, which a robust loss would drop; wild pixels are left out.
    fit = replace(fit, weights=fit.weights * (np.abs(fit.residual) < 5 * fit.loss_sigma))
    harmonics = add_harmonics(none, _harmonic_gains(fit), frequencies, basis.shape)
    fit = replace(fit, model=replace(model, harmonics=harmonics))
    return gauss_newton(fit, sample, losses.l1, steps=1)


def _places(frequencies: np.ndarray, sample: Sample) -> tuple[int, int]:
    """About a step a pixel, as far as that leaves a dozen samples at each place."""
    rates = np.hypot(*frequencies.T)
    most = (len(sample.values) / 12) ** (1 / 2 if rates.all() else 1)
    first, second = (max(1, round(min(1 / rate, most))) if rate else 1 for rate in rates)
    return first, second


def _trimmed_light(fit: Fit, sample: Sample, terms: np.ndarray) -> Fit:
    """Fit the background and the amplitude to the regions that agree best with each other."""
    light = terms & FIELD_GROUPS[0][:, None]
    fields = fit.model.fields.copy()
    fields[light] += sample.regions.trimmed_fit(field_jacobian(fit, sample, light), fit.residual)[0]
    # Between sparse dots or lines, the regions that agree best are those with no pattern at all.
    faded = np.median(fields[AMPLITUDE] @ sample.terms) < 0.7 * np.median(fit.fields[AMPLITUDE])
    return evaluate(fit.model if faded else replace(fit.model, fields=fields), sample, losses.l1)


def _pattern_matters(fit: Fit) -> bool:
    """Blots and folds can pass for a wave, but then the rest of the image has none."""
    parameters = np.count_nonzero(fit.model.terms[1:]) + 2 * np.count_nonzero(fit.model.harmonics)
    weak, strong = np.quantile(fit.fields[AMPLITUDE][fit.trusted], [0.25, 0.9])
    explained = np.sum(fit.weights * fit.pattern**2) / fit.variance
    return bool(explained > 4 * parameters and weak > 0.2 * strong)


def _harmonic_gains(fit: Fit) -> np.ndarray:
    """What each harmonic would explain, over its price by the Bayesian information criterion."""
    energy = np.sum(fit.weights * fit.fields[AMPLITUDE] ** 2) / 2
    explained = np.abs(series_gradient(fit.fields, fit.weights * fit.residual)) ** 2 / energy
    return explained / (fit.variance * np.log(len(fit.residual)))


def _lacking_fields(fit: Fit, sample: Sample, richer: np.ndarray) -> np.ndarray:
    """The fields whose richer basis explains more of the residual than it would of noise."""
    size = len(fit.residual)
    lacking = np.zeros(4, bool)
    for group in FIELD_GROUPS:
        added = np.count_nonzero(richer[group] & ~fit.model.terms[group])
        if added:
            _, explained = field_step(fit, sample, richer & group[:, None])
            gain = np.sum(fit.weights * explained**2) / fit.variance
            by_chance = 2 * added + 10
            # Any basis explains some of a noise that is itself smooth.
            slope = fit.slopes[np.argmax(group)]
            smoothness = sample.regions.correlation_factor(fit.weights * fit.residual * slope)
            lacking[group] = gain > max(
                by_chance, min(_WORTHWHILE * size, by_chance * smoothness**2)
            )
    return lacking
