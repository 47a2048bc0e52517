"""Seeded batches of small problems for each compiled solver."""

import jax.numpy as jnp
import numpy as np
import optax

import diffopt
from diffopt import solvers

SIZE = 20
_MATRIX = np.eye(SIZE) + np.random.default_rng(0).normal(size=(SIZE, SIZE)) / SIZE

SOLVERS = {
    "RAlgorithm": solvers.RAlgorithm(),
    "classic": solvers.RAlgorithm.classic(2, 1, 0.95, xtol=1e-6),
    "BFGS": solvers.BFGS(),
    "LBFGS": solvers.LBFGS(),
    "AdaptiveStep": solvers.AdaptiveStep(),
    "FixedStep": solvers.FixedStep(0.1),
    "SteepestDescent": solvers.SteepestDescent(),
    "SlidingMode": solvers.SlidingMode(),
    "Optax": solvers.Optax(optax.lbfgs()),
}


def smooth(x, target):
    residual = jnp.matmul(_MATRIX.astype(x.dtype), x, precision="highest") - target
    return jnp.sum(jnp.sqrt(1 + residual**2) + residual**2)


def kinked(x, target):
    return smooth(x, target) + jnp.sum(jnp.abs(x[::4]))


def outside_a_ball(x, target):
    return jnp.sum(x**2) - SIZE / 4


LIMITS = {
    "free": {},
    "bounds": {"bounds": (-0.7, 0.7)},
    "ineq": {"ineq": outside_a_ball},
    "both": {"bounds": (-0.7, 0.7), "ineq": outside_a_ball},
}


def solve(solver, limits, target):
    """The status and the value. The objective has kinks if the solver is made for them."""
    fun = kinked if solver.handles_kinks else smooth
    found = diffopt.minimize(fun, 0 * target, solver, args=(target,), max_steps=20_000, **limits)
    return found.status, found.fun


def targets(count, dtype=np.float64):
    return np.random.default_rng(1).normal(size=(count, SIZE)).astype(dtype)
