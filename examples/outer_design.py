"""Tune an outer design through an inner solve.

The inner problem is the best uniform fit of a line to y = t^p on [0, 1]. The outer one looks for
the p at which that line's offset is -1/8. For p = 2 the fit is t - 1/8.
"""

import jax
import jax.numpy as jnp

import diffopt

jax.config.update("jax_enable_x64", True)

t = jnp.linspace(0, 1, 21)


def worst_error(line, power):
    return jnp.max(jnp.abs(line[0] * t + line[1] - diffopt.safe.power(t, power)))


def miss(power):
    line = diffopt.minimize(worst_error, jnp.zeros(2), args=(power,)).x
    return (line[1] + 1 / 8) ** 2


design = diffopt.minimize(miss, 3.0, diffopt.solvers.BFGS(xtol=1e-8))
print(design)
assert abs(design.x - 2) < 1e-6
