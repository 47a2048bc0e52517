"""What `history=True` costs, and the memory that stays after solves of new functions."""

import functools
import resource

import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from benchmarks.timing import measure
from diffopt.solvers import RAlgorithm


def weighted_moduli(x):
    return jnp.sum(1.05 ** np.arange(x.size) * jnp.abs(x - 1))


def main():
    jax.config.update("jax_enable_x64", True)
    solve = functools.partial(diffopt.minimize, weighted_moduli, np.zeros(120), RAlgorithm())
    plain, recorded = (measure(functools.partial(solve, history=h), 20).warm for h in (False, True))
    print(f"history: {recorded / plain:.2f} times the {1e3 * plain:.0f} ms of the solve without")
    for count in range(1, 301):
        diffopt.minimize(lambda x, centre=count: jnp.abs(x - centre), 0.0)
        if count in (10, 100, 200, 300):
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(f"after {count} new functions: a peak of {peak:.0f} MiB", flush=True)


if __name__ == "__main__":
    main()
