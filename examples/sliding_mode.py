"""Slide along the floor of a narrow valley, and draw the phase plane."""

import jax
import jax.numpy as jnp

import diffopt

jax.config.update("jax_enable_x64", True)


def valley(x):
    return 1e4 * (jnp.sum(x) - 3) ** 2 + jnp.sum(jnp.cosh(x - jnp.arange(3.0)))


result = diffopt.minimize(valley, [4.0, -1.0, 3.0], diffopt.solvers.SlidingMode(), history=True)
print(result)
diffopt.plots.phase_plane(result).savefig("phase_plane.png")
assert jnp.allclose(result.x, jnp.arange(3.0), atol=1e-6)
