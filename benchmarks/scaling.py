"""Time and memory from n = 10 to 100,000, and performance profiles beside the peers.

Each method gets the same budget of steps. A run counts if it ends within 1e-4 (1 + |f*|).
The profiles are written to the file named by the first argument (default: profiles.png).
"""

import multiprocessing
import resource
import sys
import warnings
from functools import partial

import jax
import numpy as np
import optax
import optimistix
from matplotlib.figure import Figure

import diffopt
from benchmarks import peers
from benchmarks.timing import measure
from diffopt._base.display import table
from diffopt._solve.choice import _default_for

SIZES = (10, 100, 1000, 10_000, 100_000)
PROBLEMS = ("Chained LQ", "Chained CB3 I", "Active faces", "Chained Crescent I")
STEPS, TOLERANCE = 300, 1e-4


def by_gradients(problem):
    """The default for this size, without the InteriorPoint that would go first."""
    return peers.with_diffopt(problem, _default_for(problem.x0.size), max_steps=STEPS)


METHODS = {
    "diffopt": by_gradients,
    "SciPy L-BFGS-B": partial(peers.with_scipy, method="L-BFGS-B", maxiter=STEPS, ftol=0, gtol=0),
    "Optimistix L-BFGS": partial(peers.with_optimistix, kind=optimistix.LBFGS, max_steps=STEPS),
    "Optax L-BFGS": partial(peers.with_optax, optimizer=optax.lbfgs(), steps=STEPS),
}


def run(method, size):
    """Errors, warm and compile seconds for each problem, and the process's peak memory in MiB."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    found = []
    for problem in map(diffopt.problems.set_a(size).get, PROBLEMS):
        timing = measure(METHODS[method](problem), repeats=1)
        found.append((problem.error(problem.fun(timing.value)), timing.warm, timing.compile))
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return np.transpose(found), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def profiles(seconds):
    """Dolan and Moré's: the share of problems that each solves within a factor of the fastest."""
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot(xscale="log", ylim=(0, 1.03), title="Performance profiles")
    axes.set(xlabel="time, as a multiple of the fastest", ylabel="share of problems solved")
    fastest, factors = np.min(list(seconds.values()), axis=0), np.geomspace(1, 100, 400)
    for method, own in seconds.items():
        within = np.isfinite(own) & (own <= factors[:, None] * fastest)
        axes.plot(factors, within.mean(axis=1), label=method)
    axes.legend()
    return figure


def main(picture="profiles.png"):
    rows, seconds = [], {method: [] for method in METHODS}
    # A fresh process for each row, so that its peak memory is its own.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for size in SIZES:
            for method in METHODS:
                (errors, warm, compiling), memory = pool.apply(run, (method, size))
                seconds[method] += list(np.where(errors <= TOLERANCE, warm, np.inf))
                times = f"{warm.sum():.3f}", f"{compiling.sum():.1f}"
                solved = str(np.sum(errors <= TOLERANCE))
                rows.append(
                    [str(size), method, solved, f"{errors[0]:.0e}", *times, f"{memory:.0f}"]
                )
    print(table(["n", "method", "solved of 4", "Chained LQ error", "s", "compile s", "MiB"], rows))
    profiles(seconds).savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
