"""Problems solved and time taken on set B, beside SciPy, Optimistix and Optax."""

import warnings
from functools import partial

import jax
import numpy as np
import optax
import optimistix

import diffopt
from benchmarks import peers
from benchmarks.limits import Limits
from benchmarks.timing import measure
from diffopt._base.display import table

METHODS = {
    "diffopt, default": peers.with_diffopt,
    "diffopt, RAlgorithm": partial(peers.with_diffopt, solver=diffopt.solvers.RAlgorithm()),
    "diffopt, BFGS": partial(peers.with_diffopt, solver=diffopt.solvers.BFGS()),
    "SciPy BFGS": partial(peers.with_scipy, method="BFGS"),
    "SciPy L-BFGS-B": partial(peers.with_scipy, method="L-BFGS-B"),
    "SciPy Nelder-Mead": partial(peers.with_scipy, method="Nelder-Mead"),
    "Optimistix BFGS": partial(peers.with_optimistix, kind=optimistix.BFGS, max_steps=20_000),
    "Optax L-BFGS": partial(peers.with_optax, optimizer=optax.lbfgs(), steps=1000),
    "Optax Adam": partial(
        peers.with_optax,
        optimizer=optax.adam(optax.exponential_decay(0.3, 2000, 0.1)),
        steps=20_000,
    ),
}


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    problems, rows = diffopt.problems.set_b().values(), []
    for name, prepare in METHODS.items():
        timings = [measure(prepare(problem), repeats=1) for problem in problems]
        errors = [p.error(p.fun(timing.value)) for p, timing in zip(problems, timings, strict=True)]
        warm = 1e3 * np.array([timing.warm for timing in timings])
        first = np.median([timing.compile + timing.warm for timing in timings])
        solved = str(sum(error <= 1e-6 for error in errors))
        rows.append([name, solved, f"{first:.3f}", f"{np.median(warm):.1f}", f"{warm.sum():.0f}"])
    print(table(["method", "solved of 25", "median first s", "median warm ms", "total ms"], rows))
    ours, limits = rows[0], Limits()
    limits.at_least("solved by the default", int(ours[1]), len(problems))
    limits.at_most("its median first solve, s", float(ours[2]), 0.1)
    limits.enforce()


if __name__ == "__main__":
    main()
