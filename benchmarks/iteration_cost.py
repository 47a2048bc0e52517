"""What an iteration of the r-algorithm costs, beside the same one on NumPy and BLAS."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg.blas import dgemv, dger

import diffopt
from benchmarks.timing import measure
from diffopt._table import table
from diffopt.solvers import RAlgorithm


def weighted_moduli(x, weights):
    return jnp.sum(weights * jnp.abs(x - 1))


def numpy_ralgb5a(weights, max_steps, dilation=4.0, step=10.0, xtol=1e-8, gtol=1e-12):
    """ralgb5a with every matrix operation as one BLAS call, in place. Returns the steps taken."""

    def evaluate(x):
        return weights @ np.abs(x - 1), weights * np.sign(x - 1)

    x, matrix = np.zeros(weights.size), np.eye(weights.size, order="F")
    (best, old), best_x = evaluate(x), x
    for nit in range(1, max_steps + 1):
        seen = dgemv(1.0, matrix, old, trans=1)
        direction = dgemv(1 / np.linalg.norm(seen), matrix, seen)
        distance = 0.0
        for trial in range(1, 502):
            x = x - step * direction
            distance += step
            value, new = evaluate(x)
            if value < best:
                best, best_x = value, x
            if np.linalg.norm(new) < gtol:
                return nit, best_x
            step *= 1.1 if trial % 3 == 0 else 1
            if direction @ new <= 0:
                break
        if distance * np.linalg.norm(direction) < xtol:
            break
        axis = dgemv(1.0, matrix, new - old, trans=1)
        axis /= np.linalg.norm(axis)
        matrix = dger(1 / dilation - 1, dgemv(1.0, matrix, axis), axis, a=matrix, overwrite_a=1)
        old = new
    return nit, best_x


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
        timing = measure(
            functools.partial(numpy_ralgb5a, weights, max_steps), 10 if size == 100 else 1
        )
        peer = timing.warm / timing.value[0]
        for name, (seconds, compiling) in (ours | {"NumPy and BLAS": (peer, 0)}).items():
            numbers = 1e6 * seconds, peer / seconds, seconds / product, compiling
            rows.append([str(size), name, *(f"{number:.2f}" for number in numbers)])
    header = ["n", "method", "us a step", "times NumPy's speed", "BLAS products", "compile s"]
    print(table(header, rows))


if __name__ == "__main__":
    main()
