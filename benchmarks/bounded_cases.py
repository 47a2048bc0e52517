"""Smooth problems whose minima lie on their bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Case(NamedTuple):
    name: str
    fun: Callable
    x0: np.ndarray
    lower: Any
    upper: Any


def cases(seed=0):
    rng = np.random.default_rng(seed)
    for size in 10, 100, 1000:
        for family in FAMILIES:
            fun, x0, lower, upper = family(size, rng)
            yield Case(f"{family.__name__} {size}", fun, x0, lower, upper)


def nonnegative_fit(size, rng):
    matrix, data = rng.normal(size=(2 * size, size)), rng.normal(size=2 * size)
    return lambda x: jnp.sum((matrix @ x - data) ** 2), np.ones(size), 0, np.inf


def rotated_quadratic(size, rng):
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.logspace(0, 1.5, size)
    centre = rng.normal(size=size)
    return lambda x: jnp.sum(((x - centre) @ axes) ** 2), np.zeros(size), -1, 1


def logistic(size, rng):
    features = rng.normal(size=(3 * size, size))
    signs = np.sign(features @ rng.normal(size=size) + size**0.5 * rng.normal(size=3 * size))
    side = 1.5 / size**0.5
    return lambda x: jnp.logaddexp(0, -signs * (features @ x)).sum(), np.zeros(size), -side, side


def obstacle(size, rng):
    t = np.linspace(0, 1, size + 2)[1:-1]
    floor = 0.3 - 4 * (t - rng.uniform(0.4, 0.6)) ** 2

    def length(x):
        return jnp.sum(jnp.sqrt(jnp.diff(jnp.pad(x, 1)) ** 2 + 1 / (size + 1) ** 2))

    return length, np.maximum(floor, 0), floor, np.inf


def rosenbrock(size, rng):
    def valley(x):
        return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)

    upper = np.full(size, 2.0)
    upper[::4] = rng.uniform(0.3, 0.9, upper[::4].size)
    return valley, np.resize([-1.2, 1.0], size), -2, upper


def poisson(size, rng):
    blur = np.exp(-((np.subtract.outer(np.arange(size), np.arange(size)) / 1.5) ** 2))
    counts = rng.poisson(1 + blur @ (30.0 * (rng.uniform(size=size) < 0.2))).astype(float)

    def misfit(x):
        return jnp.sum(blur @ x + 1 - counts * jnp.log(blur @ x + 1))

    return misfit, np.ones(size), 0, np.inf


def soft_maximum(size, rng):
    matrix, offsets = rng.normal(size=(2 * size, size)), rng.normal(size=2 * size)
    side = 0.5 / size**0.5
    return lambda x: jax.nn.logsumexp(matrix @ x + offsets), np.zeros(size), -side, side


def pendulum(size, rng):
    goal = rng.uniform(1.5, 2.5)

    def cost(torques):
        def step(state, torque):
            speed = state[1] + 5 / size * (torque - jnp.sin(state[0]) - 0.3 * state[1])
            return (state[0] + 5 / size * speed, speed), state[0]

        angles = jax.lax.scan(step, (0.0, 0.0), torques)[1]
        return jnp.mean((angles - goal) ** 2) + 0.1 * jnp.mean(torques**2)

    return cost, np.zeros(size), -1, 1


FAMILIES = (
    nonnegative_fit,
    rotated_quadratic,
    logistic,
    obstacle,
    rosenbrock,
    poisson,
    soft_maximum,
    pendulum,
)
