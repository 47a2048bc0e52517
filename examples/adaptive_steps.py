"""Optimise a function on a grid with adaptive steps: a finer grid needs no more of them."""

import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from diffopt.solvers import AdaptiveStep

jax.config.update("jax_enable_x64", True)


def cost(u, x, widths):
    """The integral of (U - sin 6x)^2 + u^2 / 100, where U' = u."""
    return jnp.sum(widths * ((jnp.cumsum(widths * u) - jnp.sin(6 * x)) ** 2 + u**2 / 100))


for cells in 100, 10_000:
    edges = np.linspace(0, 1, cells + 1) ** 2  # an uneven grid
    widths = np.diff(edges)
    solver = AdaptiveStep(weights=widths, initial_step=0.5, xtol=1e-4)
    result = diffopt.minimize(
        cost, np.zeros(cells), solver, args=(edges[1:], widths), bounds=(None, 2), max_steps=100
    )
    print(f"{cells} cells: cost {result.fun:.5f} after {result.nit} steps, {result.status}")
