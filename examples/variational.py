"""Move a robot from rest to rest with little jerk, while it keeps away from an obstacle."""

import jax
import jax.numpy as jnp

from diffopt.models import variational
from diffopt.plots.variational import path as plot_path

jax.config.update("jax_enable_x64", True)


def cost(t, position, velocity, acceleration, jerk, obstacle):
    nearness = jnp.exp(-jnp.sum((position - obstacle) ** 2))
    return jnp.sum(jerk**2) + 200 * nearness


solution = variational.solve(
    cost,
    start=([0, 0], 0, 0),
    end=([4, 0], 0, None),  # the last acceleration is free
    interval=(0, 3),
    args=(jnp.array([2.0, -0.3]),),
)
print(solution)
print("position at half time:", solution(1.5))
plot_path(solution).savefig("variational.png")
