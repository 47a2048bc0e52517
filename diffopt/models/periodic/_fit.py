"""The robust fit of an ideal image by reweighted Gauss-Newton, with slopes from autodiff."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from diffopt.models._images.pixels import NOISE_FLOOR, robust_spread
from diffopt.models.periodic._regions import weighted_fit
from diffopt.models.periodic._sample import Sample, padded
from diffopt.models.periodic._series import MAX_HARMONIC, series_step
from diffopt.models.periodic._table import ideal_and_slopes, in_one_cell, series_gradient

Loss = Callable[[jax.Array], jax.Array]

BACKGROUND, PHASES, AMPLITUDE = 0, slice(1, 3), 3
FIELD_GROUPS = np.array([[1, 0, 0, 1], [0, 1, 1, 0]], bool)
"""The light and the phases: a step in one barely changes the best step in the other."""
_LOSS_WIDTH = 2.0
"""The loss's sigma over the noise's. Real noise has long tails, which should keep their say."""


@dataclass(frozen=True)
class Model:
    """A lattice. Stripes are one with no second phase, and a background is one with no series."""

    fields: np.ndarray
    """The coefficients of Q1 to Q4."""
    terms: np.ndarray
    """Which of them are fitted."""
    series: np.ndarray
    harmonics: np.ndarray
    """Which of the series' coefficients are fitted."""
    places: tuple[int, int]
    """Into how many steps each phase is divided when the noise is measured over the cell."""


@dataclass(frozen=True)
class Fit:
    """A model at the sample's pixels."""

    model: Model
    fields: np.ndarray
    residual: np.ndarray
    slopes: np.ndarray
    """The derivative of the ideal image by each field."""
    trusted: np.ndarray
    """False in the regions that are left out as likely defects."""
    noise: float
    loss_sigma: np.ndarray
    weights: np.ndarray

    @property
    def variance(self) -> float:
        """The noise's variance as the weighted sums of squares feel it."""
        return self.noise**2 * float(self.weights.mean())

    @property
    def pattern(self) -> np.ndarray:
        """The ideal image less its background."""
        return self.slopes[AMPLITUDE] * self.fields[AMPLITUDE]


def evaluate(model: Model, sample: Sample, loss: Loss) -> Fit:
    fields = in_one_cell(model.fields @ sample.terms)
    ideal, *slopes = ideal_and_slopes(fields, model.series)
    residual = sample.values - ideal
    noisiness = _noisiness(residual, fields[PHASES], model.places)
    trusted = sample.regions.trusted(residual / noisiness, 3 * NOISE_FLOOR)
    # Not the median: at hard edges a few large residuals are noise, and they alone fix the phase.
    squares = residual[trusted] ** 2
    noise = float(np.sqrt(np.minimum(squares, np.quantile(squares, 0.98)).mean()))
    noise = max(noise, NOISE_FLOOR / 3)
    sigma = _LOSS_WIDTH * max(robust_spread(residual[trusted]), NOISE_FLOOR) * noisiness
    weights = (
        np.asarray(_weights(loss, padded(residual / sigma, "wrap")))[: len(residual)] * trusted
    )
    return Fit(model, fields, residual, np.array(slopes), trusted, noise, sigma, weights)


def gauss_newton(fit: Fit, sample: Sample, loss: Loss, *, steps: int = 5) -> Fit:
    """Improve the fields, then the series, in turn: the two are nearly orthogonal."""
    for _ in range(steps):
        model = fit.model
        change, explained = field_step(fit, sample, model.terms)
        series = model.series
        if model.harmonics.any():
            moments = series_gradient(
                fit.fields, fit.weights * fit.fields[AMPLITUDE], 2 * MAX_HARMONIC
            )
            descent = series_gradient(fit.fields, fit.weights * (fit.residual - explained))
            series = series + series_step(model.harmonics, moments, descent)
        previous = fit
        fit = evaluate(replace(model, fields=model.fields + change, series=series), sample, loss)
        moved = np.average((fit.residual - previous.residual) ** 2, weights=fit.weights + 1e-12)
        if moved < (0.05 * fit.noise) ** 2:
            break
    return fit


def field_step(fit: Fit, sample: Sample, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Newton step of these terms, and the part of the residual that it explains."""
    change = np.zeros(terms.shape)
    explained = np.zeros_like(fit.residual)
    for group in FIELD_GROUPS:
        if terms[group].any():
            jacobian = field_jacobian(fit, sample, terms & group[:, None])
            step = weighted_fit(jacobian, fit.residual - explained, fit.weights)
            explained += step.astype(np.float32) @ jacobian
            change[terms & group[:, None]] = step
    return change, explained


def _noisiness(residual: np.ndarray, phases: np.ndarray, places: tuple[int, int]) -> np.ndarray:
    """How many times noisier than usual each pixel's place in the cell is; at least 1.

    What recurs in most cells is no defect. It is the jitter of an edge, which alone fixes the
    phase, or a detail that the series has yet to learn.
    """
    counts = np.array(places)[:, None]
    first, second = np.rint(phases * (counts / (2 * np.pi))).astype(int) % counts
    place = first * places[1] + second
    size = np.abs(residual)
    sizes = np.bincount(place)
    order = np.argsort(place + size / (1.0 + size.astype(float)))
    rank = np.minimum(np.cumsum(sizes) - sizes + 0.68 * (sizes - 1) + 0.5, len(size) - 1)
    local = size[order[rank.astype(int)]][place]
    return np.maximum(local / max(robust_spread(residual), NOISE_FLOOR), 1)


def field_jacobian(fit: Fit, sample: Sample, terms: np.ndarray) -> np.ndarray:
    """The derivative of the ideal image by each of these terms' coefficients, one a row."""
    return np.concatenate([sample.single[t] * s for t, s in zip(terms, fit.slopes, strict=True)])


@partial(jax.jit, static_argnums=0)
def _weights(loss: Loss, residual: jax.Array) -> jax.Array:
    """The weights at which a sum of squares has the loss's gradient, scaled to at most 1."""
    away_from_zero = jnp.maximum(jnp.abs(residual), 0.1)
    weights = jax.grad(loss)(away_from_zero) / away_from_zero
    return weights / jnp.max(weights)
