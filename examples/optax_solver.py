"""Run an Optax optimiser, with diffopt's stopping test, statuses and result."""

import jax
import optax

import diffopt

jax.config.update("jax_enable_x64", True)

problem = diffopt.problems.set_b()["Rosenbrock"]
result = diffopt.minimize(problem.fun, problem.x0, diffopt.solvers.Optax(optax.lbfgs()))
print(result)
assert result.success
