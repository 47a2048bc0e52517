"""What an iteration of the r-algorithm costs, beside the same one on NumPy and BLAS."""

import collections
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from benchmarks.limits import Limits
from benchmarks.numpy_ralgb5a import ralgb5a
from benchmarks.timing import measure
from diffopt._base.display import table
from diffopt.solvers import RAlgorithm

_PEER = "NumPy and BLAS"
_SPINNING = 0.3
"""Seconds for which BLAS threads spin, and would slow what is timed next."""


def weighted_moduli(x, weights):
    return jnp.sum(weights * jnp.abs(x - 1))


def on_numpy(weights, max_steps):
    def evaluate(x):
        return weights @ np.abs(x - 1), weights * np.sign(x - 1)

    return ralgb5a(evaluate, weights.size, max_steps)


def blas_product_seconds(size=1000):
    matrix, vector = np.random.default_rng(0).normal(size=(size, size)), np.ones(size)
    seconds = measure(lambda: [matrix @ vector for _ in range(200)]).warm / 200
    time.sleep(_SPINNING)
    return seconds


def seconds_a_step(size, growth, max_steps):
    """For each method and for a BLAS product, and what compiling takes. They all take turns, so
    that other load on the machine meets each."""
    weights = growth ** np.arange(size)
    options = {"args": (weights,), "max_steps": max_steps}
    solve = functools.partial(diffopt.minimize, weighted_moduli, np.zeros(size), **options)
    turns, compiling = collections.defaultdict(list), {}
    for _ in range(3):
        for name, solver in [("classic", RAlgorithm.classic()), ("default", RAlgorithm())]:
            timing = measure(functools.partial(solve, solver), repeats=20 if size == 100 else 2)
            turns[name].append(timing.warm / int(timing.value.nit))
            compiling.setdefault(name, timing.compile)
        timing = measure(functools.partial(on_numpy, weights, max_steps), 5 if size == 100 else 0)
        turns[_PEER].append(timing.warm / timing.value[1])
        time.sleep(_SPINNING)
        turns["product"].append(blas_product_seconds(size))
    return {name: min(seconds) for name, seconds in turns.items()}, compiling


def main():
    jax.config.update("jax_enable_x64", True)
    rows, found = [], {}
    for size, *problem in [(100, 1.2, 5000), (1000, 1.01, 1600)]:
        found[size], compiling = seconds_a_step(size, *problem)
        peer, product = found[size][_PEER], found[size]["product"]
        for name in "classic", "default", _PEER:
            seconds = found[size][name]
            numbers = 1e6 * seconds, peer / seconds, seconds / product, compiling.get(name, 0)
            rows.append([str(size), name, *(f"{number:.2f}" for number in numbers)])
    header = ["n", "method", "us a step", "times NumPy's speed", "BLAS products", "compile s"]
    print(f"JAX {jax.__version__}", table(header, rows), sep="\n")
    small, large, limits = found[100], found[1000], Limits()
    for name, speed, products in ("classic", 6, 3.5), ("default", 4, 4):
        limits.at_least(
            f"{name} at n = 100, times NumPy's speed", small[_PEER] / small[name], speed
        )
        limits.at_most(f"{name} at n = 1000, in products", large[name] / large["product"], products)
    limits.enforce()


if __name__ == "__main__":
    main()
