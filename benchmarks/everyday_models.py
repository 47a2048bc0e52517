"""Models that laboratories fit, each with true parameters for data of any scale."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np


class Model(NamedTuple):
    function: Callable
    truth: Callable
    """From the unit of t and that of y, for t from `first` to 10 units."""
    first: float = 0.0


def _peak(t, centre, width):
    return jnp.exp(-(((t - centre) / width) ** 2) / 2)


MODELS = {
    "decay": Model(lambda p, t: p[0] * jnp.exp(-p[1] * t), lambda u, v: [3 * v, 0.4 / u]),
    "decay to a level": Model(
        lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2], lambda u, v: [3 * v, 0.6 / u, v]
    ),
    "lifetime": Model(
        lambda p, t: p[0] * jnp.exp(-t / p[1]) + p[2], lambda u, v: [5 * v, 2 * u, 0.3 * v]
    ),
    "two decays": Model(
        lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t),
        lambda u, v: [4 * v, 1.8 / u, 2 * v, 0.2 / u],
    ),
    "stretched decay": Model(
        lambda p, t: p[0] * jnp.exp(-((t / p[1]) ** p[2])), lambda u, v: [2 * v, 3 * u, 0.7], 0.1
    ),
    "growth": Model(
        lambda p, t: p[0] * jnp.exp(p[1] * t) + p[2], lambda u, v: [0.5 * v, 0.3 / u, 2 * v]
    ),
    "charging": Model(
        lambda p, t: p[0] * (1 - jnp.exp(-p[1] * t)) + p[2], lambda u, v: [2 * v, 0.5 / u, v / 2]
    ),
    "Michaelis-Menten": Model(
        lambda p, t: p[0] * t / (p[1] + t), lambda u, v: [4 * v, 1.5 * u], 0.1
    ),
    "Hill": Model(
        lambda p, t: p[0] * t ** p[2] / (p[1] ** p[2] + t ** p[2]),
        lambda u, v: [4 * v, 3 * u, 2.5],
        0.1,
    ),
    "Gaussian": Model(
        lambda p, t: p[0] * _peak(t, p[1], p[2]), lambda u, v: [3 * v, 6 * u, 0.8 * u]
    ),
    "Gaussian on a slope": Model(
        lambda p, t: p[0] * _peak(t, p[1], p[2]) + p[3] + p[4] * t,
        lambda u, v: [3 * v, 7.3 * u, 0.4 * u, v, 0.1 * v / u],
        4,
    ),
    "two Gaussians": Model(
        lambda p, t: p[0] * _peak(t, p[1], p[2]) + p[3] * _peak(t, p[4], p[5]),
        lambda u, v: [3 * v, 3 * u, 0.7 * u, 2 * v, 6.5 * u, u],
    ),
    "Lorentzian": Model(
        lambda p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3],
        lambda u, v: [-2 * v, 4.2 * u, 0.5 * u, 3 * v],
    ),
    "sine": Model(
        lambda p, t: p[0] * jnp.sin(p[1] * t + p[2]) + p[3], lambda u, v: [2 * v, 2.3 / u, 0.7, v]
    ),
    "damped sine": Model(
        lambda p, t: p[0] * jnp.exp(-p[1] * t) * jnp.sin(2 * np.pi * p[2] * t + p[3]),
        lambda u, v: [2 * v, 0.25 / u, 0.6 / u, 1.1],
    ),
    "power law": Model(lambda p, t: p[0] * t ** p[1], lambda u, v: [v / u**1.7, 1.7], 0.5),
    "power law and level": Model(
        lambda p, t: p[0] * t ** p[1] + p[2], lambda u, v: [3 * v * u**0.8, -0.8, v], 0.5
    ),
    "logistic": Model(
        lambda p, t: p[0] / (1 + jnp.exp(-p[1] * (t - p[2]))),
        lambda u, v: [5 * v, 1.2 / u, 5.5 * u],
    ),
    "dose and response": Model(
        lambda p, t: p[0] + (p[1] - p[0]) / (1 + (t / p[2]) ** p[3]),
        lambda u, v: [0.4 * v, 3 * v, 2.5 * u, 2.2],
        0.1,
    ),
    "Gompertz": Model(
        lambda p, t: p[0] * jnp.exp(-p[1] * jnp.exp(-p[2] * t)), lambda u, v: [4 * v, 6, 0.6 / u]
    ),
    "step": Model(
        lambda p, t: p[0] * jnp.tanh((t - p[1]) / p[2]) + p[3],
        lambda u, v: [v, 4 * u, 0.9 * u, 2 * v],
    ),
    "Arrhenius": Model(
        lambda p, t: p[0] * jnp.exp(-p[1] / (8.314 * t)), lambda u, v: [1e4 * v, 700 * u], 7
    ),
    "logarithm": Model(
        lambda p, t: p[0] * jnp.log(1 + p[1] * t) + p[2], lambda u, v: [2 * v, 1.5 / u, v]
    ),
    "rise and fall": Model(
        lambda p, t: p[0] * t * jnp.exp(-p[1] * t), lambda u, v: [3 * v / u, 0.5 / u]
    ),
}
UNITS = [
    *((1, 1), (1e-3, 1e2), (1e-6, 1e-3), (1e-9, 1e6), (30, 1e-9)),
    *((1e3, 1), (1e5, 1e4), (0.1, 1e-12), (6, 1e9), (300, 20)),
]
"""Those of t and of y."""


def data(model, units, seed, points=60):
    """t, y with noise of 2% of its range, and the true parameters."""
    t, truth = np.linspace(model.first, 10, points) * units[0], np.array(model.truth(*units), float)
    clean = np.asarray(model.function(truth, t))
    return t, clean + 0.02 * np.ptp(clean) * np.random.default_rng(seed).normal(size=points), truth
