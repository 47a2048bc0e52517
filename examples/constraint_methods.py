"""One linear program by three ways of handling constraints. The optimum is -12 at (0, 0, 4)."""

import jax
import jax.numpy as jnp

import diffopt
from diffopt.solvers import ExactPenalty, InteriorLagrangian, SwitchingField

jax.config.update("jax_enable_x64", True)


def cost(x):
    return -x[0] - 2 * x[1] - 3 * x[2]


def limits(x):
    return [x[0] - 2, jnp.sum(x) - 4]


for solver in (ExactPenalty(), InteriorLagrangian(), SwitchingField()):
    result = diffopt.minimize(cost, [3.0, 3.0, 3.0], solver, ineq=limits, bounds=(0, None))
    print(f"{result.solver:22} {result.fun:.8f}  multipliers {result.multipliers.ineq.round(4)}")
    assert abs(result.fun + 12) < 1e-6
