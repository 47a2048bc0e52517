"""Repeat the published run of ralgb5a: 2046 steps and 2078 evaluations, up to rounding."""

import jax
import jax.numpy as jnp

import diffopt

jax.config.update("jax_enable_x64", True)

weights = 1.2 ** jnp.arange(100.0)
solver = diffopt.solvers.RAlgorithm.classic(dilation=4, initial_step=10, step_shrink=1, xtol=1e-8)
result = diffopt.minimize(lambda x: weights @ jnp.abs(x - 1), jnp.zeros(100), solver)
print(result)
assert result.fun < 1e-6
