"""Gradients of the fits (6.7) and (6.8) derived by hand, to check autodiff against.

Each takes `slope`, the derivative of the loss by each pixel's residual M - L, and returns the
gradients of the loss by the model's parameters. Nothing here calls the models.
"""

import numpy as np


def stripes_gradient(
    coefficients: np.ndarray, profile: np.ndarray, basis: np.ndarray, slope: np.ndarray
) -> tuple[np.ndarray, ...]:
    basis, pull = basis.reshape(len(basis), -1), -slope.ravel()
    _, phase, amplitude = coefficients @ basis
    value, derivative, waves = _sum_of_waves(profile, np.arange(profile.shape[1]), phase)
    by_field = np.array([np.ones_like(value), derivative * amplitude, value])
    return (by_field * pull) @ basis.T, waves @ (pull * amplitude)


def product_gradient(
    coefficients: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    basis: np.ndarray,
    slope: np.ndarray,
) -> tuple[np.ndarray, ...]:
    basis, pull = basis.reshape(len(basis), -1), -slope.ravel()
    _, phase_1, phase_2, amplitude = coefficients @ basis
    f, df, f_waves = _sum_of_waves(first, np.arange(first.shape[1]), phase_1)
    g, dg, g_waves = _sum_of_waves(second, np.arange(second.shape[1]), phase_2)
    by_field = np.array([np.ones_like(f), df * g * amplitude, f * dg * amplitude, f * g])
    return (
        (by_field * pull) @ basis.T,
        f_waves @ (pull * g * amplitude),
        g_waves @ (pull * f * amplitude),
    )


def lattice_gradient(
    coefficients: np.ndarray, series: np.ndarray, basis: np.ndarray, slope: np.ndarray
) -> tuple[np.ndarray, ...]:
    basis, pull = basis.reshape(len(basis), -1), -slope.ravel()
    _, phase_1, phase_2, amplitude = coefficients @ basis
    by_field = np.zeros((4, len(pull)))
    by_field[0] = 1
    by_series = np.zeros(series.shape)
    for row, n in np.ndindex(series.shape[1:]):
        m = row - series.shape[1] // 2
        angle = m * phase_1 + n * phase_2
        value, derivative, waves = _sum_of_waves(series[:, row, n, None], np.ones(1), angle)
        by_field[1:] += [m * derivative * amplitude, n * derivative * amplitude, value]
        by_series[:, row, n] = waves[:, 0] @ (pull * amplitude)
    return (by_field * pull) @ basis.T, by_series


def loss_slope(name: str, residual: np.ndarray, sigma: float = 1, p: float = 0.1) -> np.ndarray:
    """The derivative of one of `diffopt.losses` by each residual."""
    if name == "l1":
        return np.sign(residual)
    if name == "mixture":
        normal = (1 - p) * np.exp(-(residual**2) / (2 * sigma**2))
        return residual / sigma**2 * normal / (p + normal)
    largest_kept = {
        "l2": np.inf,
        "capped": sigma * np.sqrt(-2 * np.log(p)),
        "trimmed": np.sort(np.abs(residual), axis=None)[-1 - int(p * residual.size)],
    }[name]
    return np.where(np.abs(residual) <= largest_kept, 2 * residual, 0)


def _sum_of_waves(
    weights: np.ndarray, orders: np.ndarray, phase: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Fourier series, its derivative by the phase, and its derivatives by the weights."""
    cos, sin = np.cos(np.outer(orders, phase)), np.sin(np.outer(orders, phase))
    value = weights[0] @ cos + weights[1] @ sin
    derivative = (orders * weights[1]) @ cos - (orders * weights[0]) @ sin
    return value, derivative, np.array([cos, sin])
