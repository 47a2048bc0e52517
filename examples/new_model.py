"""Write a new model, check its gradient, and compare solvers on it.

The model places a depot so that its weighted distance to five towns is least.
"""

import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from diffopt import safe, solvers

jax.config.update("jax_enable_x64", True)

towns = np.array([[0.0, 0.0], [4.0, 0.5], [3.0, 3.0], [0.5, 2.5], [2.0, 1.0]])
loads = np.array([1.0, 2.0, 1.0, 1.0, 3.0])


def haulage(depot):
    return loads @ safe.norm(depot[None] - towns, axis=1)


def haulage_gradient(depot):
    offsets = np.asarray(depot) - towns
    return loads / np.linalg.norm(offsets, axis=1) @ offsets


start = jnp.array([3.5, 2.0])
report = diffopt.check_gradient(haulage, start, haulage_gradient)
print(report, end="\n\n")

comparison = diffopt.compare(
    haulage, start, [solvers.RAlgorithm(), solvers.BFGS(), solvers.LBFGS()]
)
print(comparison)
diffopt.plots.convergence(comparison).savefig("depot.png")

# The busiest town outweighs the pull of the others, so the depot lies on its kink.
assert report.ok
assert all(np.allclose(result.x, towns[4]) for result in comparison.results.values())
