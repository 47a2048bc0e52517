"""Whether a fitted lattice is the product of two profiles (6.6), which has fewer parameters."""

from dataclasses import replace

import numpy as np

from diffopt.models.periodic._fit import PHASES, Fit, Loss, evaluate
from diffopt.models.periodic._sample import Sample
from diffopt.models.periodic._series import MAX_HARMONIC, ORDERS

# The profiles' phases in terms of the lattice's. sin s sin t has peaks at s + t and s - t only.
_AXES = np.array(
    [
        [[1, 0], [0, 1]],
        [[1, 0], [1, 1]],
        [[1, 0], [-1, 1]],
        [[0, 1], [1, 1]],
        [[0, 1], [1, -1]],
        [[0.5, 0.5], [0.5, -0.5]],
        [[0.5, 0], [-0.5, 1]],
        [[0.5, 0], [0.5, 1]],
    ]
)


def as_product(fit: Fit, sample: Sample, loss: Loss) -> Fit | None:
    """The nearest product, if the Bayesian information criterion prefers it."""
    model = fit.model
    trials = [(axes, *_nearest_product(model.series, axes)) for axes in _AXES]
    axes, series, _ = min(trials, key=lambda trial: trial[2])
    fields = model.fields.copy()
    fields[PHASES] = axes @ fields[PHASES]
    product = evaluate(replace(model, fields=fields, series=series), sample, loss)

    size = len(fit.residual)
    used = np.abs(ORDERS[:, series != 0])
    saved = int(model.harmonics.sum()) - sum(len(set(orders) - {0}) for orders in used)
    lost = np.sum(fit.weights * (product.residual - fit.residual) ** 2) / fit.variance
    return product if lost <= min(2 * max(saved, 2) * np.log(size), 0.05 * size) else None


def _nearest_product(series: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, float]:
    """The series of the nearest product along `axes`, and the power by which it differs."""
    orders = np.rint(np.linalg.solve(axes.T, ORDERS[:, series != 0])).astype(int)
    values = series[series != 0]
    kept = np.abs(orders).max(axis=0) <= MAX_HARMONIC
    middle = MAX_HARMONIC
    full = np.zeros((2 * middle + 1, 2 * middle + 1), complex)
    full[tuple(middle + orders[:, kept])] = values[kept]
    full += full[::-1, ::-1].conj()

    # The constant term belongs to the background, so the profiles' means come from the axes.
    inner = full.copy()
    inner[middle] = inner[:, middle] = 0
    left, singular, right = np.linalg.svd(inner)
    first, second = left[:, 0], right[0]
    nearest = singular[0] * np.outer(first, second)
    if singular[0] > 0:
        nearest[middle] = second * np.vdot(second, full[middle])
        nearest[:, middle] = first * np.vdot(first, full[:, middle])
    nearest[np.abs(nearest) < 1e-9] = 0
    misfit = np.sum(np.abs(full - nearest) ** 2) / 2 + np.sum(np.abs(values[~kept]) ** 2)
    half = nearest[:, middle:]
    half[: middle + 1, 0] = 0
    return half, float(misfit)
