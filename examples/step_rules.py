"""Three rules for the length of a gradient step, on one smooth bowl."""

import jax
import jax.numpy as jnp

import diffopt
from diffopt.solvers import AdaptiveStep, FixedStep, SteepestDescent

jax.config.update("jax_enable_x64", True)


def bowl(x):
    return jnp.sum(jnp.array([1.0, 4.0, 20.0]) * (x - 1) ** 2)


# A fixed step must stay below 2 over the largest curvature, which is 40.
comparison = diffopt.compare(
    bowl, jnp.zeros(3), [FixedStep(0.04), SteepestDescent(), AdaptiveStep()]
)
print(comparison)
assert all(jnp.allclose(result.x, 1) for result in comparison.results.values())
