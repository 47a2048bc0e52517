"""First calls of default `minimize` on two chains, from 1,000 to 1,000,000 unknowns."""

import functools
import multiprocessing
import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from benchmarks.limits import Limits
from benchmarks.timing import measure
from diffopt._base.display import table


def chained_lq(size):
    problem = diffopt.problems.set_a(size)["Chained LQ"]
    return problem.fun, problem.x0


def total_variation(size):
    rng = np.random.default_rng(0)
    y = np.repeat(rng.normal(size=size // 1000), 1000) + 0.3 * rng.normal(size=size)
    return lambda x: jnp.sum((x - y) ** 2) / 2 + 2 * jnp.sum(jnp.abs(jnp.diff(x))), y


def run(make, size):
    """The steps, or 0 without a certificate; the seconds; and the peak MiB."""
    jax.config.update("jax_enable_x64", True)
    diffopt.minimize(jnp.abs, 1.0)
    timing = measure(functools.partial(diffopt.minimize, *make(size)), repeats=0)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return int(timing.value.nit) * bool(timing.value.certified), timing.warm, memory / unit


def main():
    limits, rows = Limits(), []
    # A fresh process for each row, so that its peak memory is its own.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for make in chained_lq, total_variation:
            found = np.array([pool.apply(run, (make, 10**power)) for power in range(3, 7)])
            rows += [
                [make.__name__, f"1e{power}", f"{steps:.0f}", f"{seconds:.2f}", f"{memory:.0f}"]
                for power, (steps, seconds, memory) in enumerate(found, 3)
            ]
            limits.at_least(
                f"{make.__name__}, certified", np.count_nonzero(found[:, 0]), len(found)
            )
            limits.at_most("its growth from n to 10 n", (found[1:, 1:] / found[:-1, 1:]).max(), 15)
    print(table(["problem", "n", "steps", "s", "MiB"], rows))
    limits.at_most("total variation of 1e6 values, s", found[-1, 1], 20)
    limits.at_most("and its MiB", found[-1, 2], 1430)
    limits.enforce()


if __name__ == "__main__":
    main()
