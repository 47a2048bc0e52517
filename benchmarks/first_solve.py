"""The first solve of a new function in a warm process, beside SciPy and Optimistix.

    python -m benchmarks.first_solve [N]

The unit is the first call of the function's compiled value and gradient. With N, only every Nth
of the Hock-Schittkowski problems is run.
"""

import sys
import warnings
from functools import partial

import jax
import numpy as np
import optimistix

import diffopt
from benchmarks import hock_schittkowski, peers
from benchmarks.timing import measure
from diffopt._base.display import table

UNCONSTRAINED = {
    "diffopt": peers.with_diffopt,
    "SciPy BFGS": partial(peers.with_scipy, method="BFGS"),
    "Optimistix BFGS": partial(peers.with_optimistix, kind=optimistix.BFGS, max_steps=20_000),
}
CONSTRAINED = {
    "diffopt": partial(hock_schittkowski.with_diffopt, solver=None),
    "SciPy SLSQP": hock_schittkowski.with_slsqp,
}


def first_call(call):
    return measure(call, repeats=0).warm


def rows(name, problems, methods):
    units, seconds = [], {method: [] for method in methods}
    for problem in problems:
        gradient = jax.jit(jax.value_and_grad(lambda x, problem=problem: problem.fun(x)))
        units.append(first_call(partial(gradient, np.asarray(problem.x0))))
        for method, prepare in methods.items():
            seconds[method].append(first_call(prepare(problem)))
    for method, times in seconds.items():
        ratio = np.median(np.divide(times, units))
        yield f"{name}, {len(units)} problems", method, f"{np.median(times):.2f}", f"{ratio:.0f}"


def main():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore")
    diffopt.minimize(lambda x: abs(x - 1).sum(), np.zeros(2))
    every = int(sys.argv[1]) if sys.argv[1:] else 1
    found = [
        *rows("set B", diffopt.problems.set_b().values(), UNCONSTRAINED),
        *rows("Hock-Schittkowski", list(hock_schittkowski.cases())[::every], CONSTRAINED),
    ]
    print(table(["problems", "method", "median seconds", "median ratio"], found))


if __name__ == "__main__":
    main()
