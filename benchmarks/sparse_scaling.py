"""Default `minimize` on Chained LQ to its own stop, from 1,000 to 1,000,000 unknowns."""

import functools
import multiprocessing
import resource
import sys

import jax

import diffopt
from benchmarks.timing import measure
from diffopt._base.display import table

RUNS = [*((10**power, None) for power in range(3, 7)), (10**5, diffopt.solvers.LBFGS())]


def run(size, solver):
    jax.config.update("jax_enable_x64", True)
    problem = diffopt.problems.set_a(size)["Chained LQ"]
    timing = measure(functools.partial(diffopt.minimize, problem.fun, problem.x0, solver), 1)
    result, unit = timing.value, 2**20 if sys.platform == "darwin" else 2**10
    outcome = "certified" if result.certified else str(result.status)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    figures = f"{problem.error(result.fun):.0e}", f"{timing.warm:.2f}", f"{timing.compile:.1f}"
    return [str(size), result.solver, outcome, str(result.nit), *figures, f"{memory:.0f}"]


def main():
    # A fresh process for each row, so that its peak memory is its own.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = [pool.apply(run, arguments) for arguments in RUNS]
    print(table(["n", "solver", "outcome", "steps", "error", "s", "compile s", "MiB"], rows))


if __name__ == "__main__":
    main()
