"""Shrink 10,000 numbers towards 0 with LBFGS, whose memory is linear in their count."""

import jax
import jax.numpy as jnp

import diffopt

jax.config.update("jax_enable_x64", True)
data = jnp.sin(jnp.arange(10_000.0))


def cost(x):
    return jnp.sum((x - data) ** 2) / 2 + jnp.sum(jnp.abs(x)) / 10


result = diffopt.minimize(cost, data, diffopt.solvers.LBFGS(), max_steps=500)
exact = jnp.sign(data) * jnp.maximum(jnp.abs(data) - 0.1, 0)
print(
    f"{result.status} after {result.nit} steps, {result.fun / cost(exact) - 1:.0e} above the least"
)
assert result.fun / cost(exact) < 1 + 1e-4
