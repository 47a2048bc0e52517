"""The Fourier series of the cell: which harmonics it needs, and their least-squares values.

A series is held as complex coefficients `c[M + m, n]`, with `F(s, t) = Re sum c exp(i(m s + n t))`.
"""

import numpy as np
import scipy.linalg

MAX_HARMONIC = 24
_MAX_COUNT = 300

ORDERS = np.mgrid[-MAX_HARMONIC : MAX_HARMONIC + 1, : MAX_HARMONIC + 1]
"""m and n of each coefficient."""


def as_real(series: np.ndarray) -> np.ndarray:
    """The layout that `lattice` takes."""
    return np.stack([series.real, -series.imag], dtype=np.float32)


def as_complex(series: np.ndarray) -> np.ndarray:
    return series[0] - 1j * series[1]


def add_harmonics(
    chosen: np.ndarray, gain: np.ndarray, frequencies: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """Add the harmonics whose `gain` is above 1. A phase that is absent has frequency 0.

    Those finer than the pixels wait their turn, and are dropped if they fold onto a lower one.
    """
    (m, n), has_first, has_second = ORDERS, frequencies[0].any(), frequencies[1].any()
    candidates = ((n == 0) & (m > 0) & has_first) | ((n > 0) & has_second)
    wanted = candidates & ~chosen & (gain > 1)
    resolved, rates = wanted & are_resolved(frequencies), ORDERS.transpose(1, 2, 0) @ frequencies
    folded = rates - np.rint(rates)
    nearest = np.rint(folded @ np.linalg.pinv(frequencies)) @ frequencies
    wanted &= resolved | (np.abs((folded - nearest) * shape).max(axis=2) > 0.5)
    if gain[resolved].sum() > 0.2 * gain[wanted].sum() or not chosen.any():
        wanted = resolved
    room = _MAX_COUNT - np.count_nonzero(chosen)
    if np.count_nonzero(wanted) > room:
        wanted &= gain > np.sort(gain[wanted])[-room - 1]
    return chosen | wanted


def are_resolved(frequencies: np.ndarray) -> np.ndarray:
    return np.abs(ORDERS.transpose(1, 2, 0) @ frequencies).max(axis=2) <= 0.51


def series_step(chosen: np.ndarray, moments: np.ndarray, descent: np.ndarray) -> np.ndarray:
    """The Gauss-Newton step of the chosen harmonics, from minus the gradient, `descent`."""
    step, gram = np.zeros(chosen.shape, complex), _gram(ORDERS[:, chosen], moments)
    solution = scipy.linalg.cho_solve(
        scipy.linalg.cho_factor(gram), as_real(descent[chosen]).ravel()
    )
    step[chosen] = as_complex(solution.reshape(2, -1))
    return step


def _gram(orders: np.ndarray, half: np.ndarray) -> np.ndarray:
    """The normal matrix of the cosines and sines, damped. A product of two waves is a sum of
    waves, so the weights' own harmonics, up to twice the order, hold every entry."""
    moments = np.hstack([half[::-1, :0:-1], half.conj()]).ravel() / 2
    index, origin = orders[0] * len(half) + orders[1], len(moments) // 2
    sums, differences = (moments[origin + index[:, None] + sign * index] for sign in (1, -1))
    mixed = sums.imag - differences.imag
    gram = np.block([[(differences + sums).real, mixed], [mixed.T, (differences - sums).real]])
    # Of harmonics that coincide on the pixels, the damping favours the lowest.
    damping = 2e-3 * np.tile(np.sum(orders**2, axis=0), 2) ** 0.75
    return gram + np.diag(damping * (moments[origin].real + 1e-30))
