"""diffopt and its peers behind one call: `prepare(problem)` gives `run() -> x`.

Every peer gets exact, compiled subgradients. The JAX peers run wholly under `jit`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize

import diffopt


def with_diffopt(problem, solver=None, max_steps=None):
    return lambda: diffopt.minimize(problem.fun, problem.x0, solver, max_steps=max_steps).x


def with_scipy(problem, method, **options):
    both = jax.jit(jax.value_and_grad(problem.fun))

    def evaluate(x):
        value, gradient = both(x)
        return float(value), np.array(gradient)

    fun, jac = (
        (evaluate, True) if method != "Nelder-Mead" else (lambda x: float(problem.fun(x)), None)
    )
    return lambda: (
        scipy.optimize.minimize(fun, problem.x0, jac=jac, method=method, options=options).x
    )


def with_optimistix(problem, kind, max_steps):
    solver = optimistix.BestSoFarMinimiser(kind(rtol=1e-12, atol=1e-12))

    @jax.jit
    def run(x0):
        options = {"max_steps": max_steps, "throw": False}
        return optimistix.minimise(lambda x, _: problem.fun(x), solver, x0, **options).value

    return functools.partial(run, problem.x0)


def with_optax(problem, optimizer, steps):
    """Optax has no stopping test, so it takes a fixed number of steps, and keeps the best point."""
    optimizer = optax.with_extra_args_support(optimizer)

    def step(_, carry):
        x, state, best_x, best = carry
        value, grad = jax.value_and_grad(problem.fun)(x)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=problem.fun
        )
        return x + updates, state, jnp.where(value < best, x, best_x), jnp.fmin(value, best)

    @jax.jit
    def run(x0):
        return jax.lax.fori_loop(0, steps, step, (x0, optimizer.init(x0), x0, jnp.inf))[2]

    return functools.partial(run, problem.x0)
