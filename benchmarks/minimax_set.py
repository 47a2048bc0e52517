"""Set C: four minimax problems of any size from Lukšan's TEST29. Each has the minimum 0."""

import jax.numpy as jnp
import numpy as np

from diffopt.problems import StandardProblem


def _neighbours(x, last=0.0):
    return jnp.pad(x[:-1], (1, 0)), jnp.pad(x[1:], (0, 1), constant_values=last)


def c1(x):
    before, after = _neighbours(x)
    return jnp.max(jnp.abs((3 - 2 * x) * x + 1 - before - after))


def c2(x):
    before, after = _neighbours(x)
    return jnp.max(((3 - 2 * x) * x - before - 2 * after + 1) ** 2)


def c3(x):
    (before, after), h = _neighbours(x), 1 / (x.size + 1)
    t = h * np.arange(1, x.size + 1)
    return jnp.max(jnp.abs(2 * x + h**2 * (x + t + 1) ** 3 / 2 - before - after))


def c4(x):
    (before, after), h = _neighbours(x, 1.0), 1 / (x.size + 1)
    return jnp.max(jnp.abs(2 * x + 10 * h**2 * jnp.sinh(10 * x) - before - after))


def set_c(n):
    t = np.arange(1, n + 1) / n
    starts = {c1: -np.ones(n), c2: -np.ones(n), c3: t * (t - 1), c4: np.ones(n)}
    return {
        f.__name__.upper(): StandardProblem(f.__name__.upper(), f, x0, 0.0)
        for f, x0 in starts.items()
    }
