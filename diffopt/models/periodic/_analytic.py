"""Gradients of the fits (6.7) and (6.8) derived by hand. Nothing here calls the models."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from diffopt import losses

_Pull = Callable[[np.ndarray], np.ndarray]
"""From the ideal image to the derivative of the loss by each of its pixels."""
_LOSSES = losses.l2, losses.l1, losses.mixture, losses.capped, losses.trimmed


def gradient(
    parameters: Sequence[ArrayLike],
    image: ArrayLike,
    basis: ArrayLike,
    loss: Callable[..., Any] = losses.l2,
) -> Sequence[np.ndarray]:
    """That of `objective`, in NumPy. `loss` is one of `diffopt.losses`, or a `partial` of one."""
    function, options = (
        (loss.func, loss.keywords) if isinstance(loss, functools.partial) else (loss, {})
    )
    if function not in _LOSSES:
        raise ValueError(
            f"There are formulas only for the functions of diffopt.losses, not {loss!r}"
        )
    arrays, terms = [np.asarray(a, float) for a in parameters], np.asarray(basis, float)
    model: Any = _product if len(arrays) == 3 else _stripes if arrays[1].ndim == 2 else _lattice

    def pull(ideal: np.ndarray) -> np.ndarray:
        return -_loss_slope(function.__name__, np.ravel(image) - ideal, **options)

    slopes = model(*arrays, terms.reshape(len(terms), -1), pull)
    return list(slopes) if isinstance(parameters, list) else slopes


def _stripes(
    coefficients: np.ndarray, profile: np.ndarray, basis: np.ndarray, pull_of: _Pull
) -> tuple[np.ndarray, ...]:
    """A product whose second profile is 1."""
    slopes = _product(coefficients[[0, 1, 1, 2]], profile, np.array([[1.0], [0]]), basis, pull_of)
    return slopes[0][[0, 1, 3]], slopes[1]


def _product(
    coefficients: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    basis: np.ndarray,
    pull_of: _Pull,
) -> tuple[np.ndarray, ...]:
    background, phase_1, phase_2, amplitude = coefficients @ basis
    f, df, f_waves = _sum_of_waves(first, phase_1)
    g, dg, g_waves = _sum_of_waves(second, phase_2)
    pull = pull_of(background + f * g * amplitude)
    by_field = np.array([np.ones_like(f), df * g * amplitude, f * dg * amplitude, f * g])
    return (
        (by_field * pull) @ basis.T,
        f_waves @ (pull * g * amplitude),
        g_waves @ (pull * f * amplitude),
    )


def _lattice(
    coefficients: np.ndarray, series: np.ndarray, basis: np.ndarray, pull_of: _Pull
) -> tuple[np.ndarray, ...]:
    background, phase_1, phase_2, amplitude = coefficients @ basis
    orders = np.indices(series.shape[1:]).reshape(2, -1) - [[series.shape[1] // 2], [0]]
    angles = orders.T @ [phase_1, phase_2]
    waves, (even, odd) = np.array([np.cos(angles), np.sin(angles)]), series.reshape(2, -1)
    value = even @ waves[0] + odd @ waves[1]
    by_phases = (orders * odd) @ waves[0] - (orders * even) @ waves[1]
    pull = pull_of(background + value * amplitude)
    by_field = np.array([np.ones_like(value), *(by_phases * amplitude), value])
    return (by_field * pull) @ basis.T, (waves @ (pull * amplitude)).reshape(series.shape)


def _loss_slope(
    name: str, residual: np.ndarray, sigma: float = 1, outliers: float = 0.1
) -> np.ndarray:
    """The derivative of one of `diffopt.losses` by each residual."""
    if name == "l1":
        return np.sign(residual)
    if name == "mixture":
        normal = (1 - outliers) * np.exp(-(residual**2) / (2 * sigma**2))
        return residual / sigma**2 * normal / (outliers + normal)
    largest_kept = np.inf
    if name == "capped":
        largest_kept = sigma * np.sqrt(-2 * np.log(outliers))
    if name == "trimmed":
        largest_kept = np.sort(np.abs(residual))[-1 - int(outliers * residual.size + 1e-9)]
    return np.where(np.abs(residual) <= largest_kept, 2 * residual, 0)


def _sum_of_waves(weights: np.ndarray, phase: np.ndarray) -> tuple[np.ndarray, ...]:
    """A Fourier series, its derivative by the phase, and its derivatives by the weights."""
    orders = np.arange(weights.shape[1])
    cos, sin = np.cos(np.outer(orders, phase)), np.sin(np.outer(orders, phase))
    value = weights[0] @ cos + weights[1] @ sin
    derivative = (orders * weights[1]) @ cos - (orders * weights[0]) @ sin
    return value, derivative, np.array([cos, sin])
