"""What an iteration of the r-algorithm costs, beside the same one on NumPy and BLAS."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from benchmarks.numpy_ralgb5a import ralgb5a
from benchmarks.timing import measure
from diffopt._base.display import table
from diffopt.solvers import RAlgorithm


def weighted_moduli(x, weights):
    return jnp.sum(weights * jnp.abs(x - 1))


def on_numpy(weights, max_steps):
    def evaluate(x):
        return weights @ np.abs(x - 1), weights * np.sign(x - 1)

    return ralgb5a(evaluate, weights.size, max_steps)


def blas_product_seconds(size=1000):
    matrix, vector = np.random.default_rng(0).normal(size=(size, size)), np.ones(size)
    seconds = measure(lambda: [matrix @ vector for _ in range(200)]).warm / 200
    time.sleep(0.3)  # BLAS threads spin for a while, and would slow what is timed next
    return seconds


def main():
    jax.config.update("jax_enable_x64", True)
    rows = []
    for size, growth, max_steps in [(100, 1.2, 5000), (1000, 1.01, 1600)]:
        weights, product = growth ** np.arange(size), blas_product_seconds(size)
        ours = {}
        for name, solver in [("classic", RAlgorithm.classic()), ("default", RAlgorithm())]:
            options = {"args": (weights,), "max_steps": max_steps}
            solve = functools.partial(
                diffopt.minimize, weighted_moduli, np.zeros(size), solver, **options
            )
            timing = measure(solve, repeats=20 if size == 100 else 3)
            ours[name] = timing.warm / int(timing.value.nit), timing.compile
        timing = measure(functools.partial(on_numpy, weights, max_steps), 10 if size == 100 else 1)
        peer = timing.warm / timing.value[1]
        for name, (seconds, compiling) in (ours | {"NumPy and BLAS": (peer, 0)}).items():
            numbers = 1e6 * seconds, peer / seconds, seconds / product, compiling
            rows.append([str(size), name, *(f"{number:.2f}" for number in numbers)])
    header = ["n", "method", "us a step", "times NumPy's speed", "BLAS products", "compile s"]
    print(table(header, rows))


if __name__ == "__main__":
    main()
