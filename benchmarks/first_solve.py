"""The first solve of a new function in a warm process, beside SciPy and Optimistix.

    python -m benchmarks.first_solve [N]

The unit is the first call of the function's compiled value and gradient. With N, only every Nth
of the Hock-Schittkowski problems is run.
"""

import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import diffopt
from benchmarks import hock_schittkowski, peers
from benchmarks.timing import measure
from diffopt._base.display import table
from diffopt.models import curves, variational

UNCONSTRAINED = {
    "diffopt": peers.with_diffopt,
    "SciPy BFGS": partial(peers.with_scipy, method="BFGS"),
    "Optimistix BFGS": partial(peers.with_optimistix, kind=optimistix.BFGS, max_steps=20_000),
    "check_gradient": lambda problem: partial(diffopt.check_gradient, problem.fun, problem.x0),
}
CONSTRAINED = {
    "diffopt": partial(hock_schittkowski.with_diffopt, solver=None),
    "SciPy SLSQP": hock_schittkowski.with_slsqp,
}


def rows(name, problems, methods):
    units, timings = [], {method: [] for method in methods}
    for problem in problems:
        gradient = jax.jit(jax.value_and_grad(lambda x, problem=problem: problem.fun(x)))
        units.append(measure(partial(gradient, np.asarray(problem.x0)), repeats=0).warm)
        for method, prepare in methods.items():
            timings[method].append(measure(prepare(problem), repeats=1))
    yield f"{name}, {len(units)}", "the unit", f"{np.median(units):.2f}", "", "", ""
    for method, found in timings.items():
        yield "", method, *cells(found, units)


def cells(timings, units=None):
    first = np.array([timing.compile + timing.warm for timing in timings])
    ratio = "" if units is None else f"{np.median(first / units):.1f}"
    later = 1e3 * np.median([timing.warm for timing in timings])
    return f"{np.median(first):.2f}", ratio, str(np.sum(first > 2)), f"{later:.1f}"


def other_calls():
    t = np.linspace(0, 1, 40)
    calls = {
        "least_squares": lambda k: partial(
            diffopt.least_squares, lambda p: p[0] * jnp.exp(-k * p[1] * t) - 1 / (1 + t), [2.0, 2.0]
        ),
        "variational.solve": lambda k: partial(
            variational.solve, lambda t, x, v: v**2 + k * x**4, (0,), (1,)
        ),
    }
    for name, prepare in calls.items():
        timings = [measure(prepare(k), repeats=1) for k in range(1, 6)]
        yield "small ones, 5", name, *cells(timings)
    for case, s in ("40 points", t), ("then 100", np.linspace(0, 1, 100)):
        timing = measure(partial(curves.approximate, np.c_[s, np.sin(2 * s)]), repeats=1)
        yield case, "curves.approximate", *cells([timing])


def main():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore")
    cold = measure(lambda: diffopt.minimize(lambda x: abs(x - 1).sum(), np.zeros(2)), repeats=0)
    print(f"the first solve of the process: {cold.warm:.1f} s")
    every = int(sys.argv[1]) if sys.argv[1:] else 1
    constrained = [case for case in hock_schittkowski.cases() if case.number != 105]
    found = [
        *rows("set B", diffopt.problems.set_b().values(), UNCONSTRAINED),
        *rows("Hock-Schittkowski", constrained[::every], CONSTRAINED),
        *other_calls(),
    ]
    print(table(["problems", "method", "first, s", "in units", "over 2 s", "later, ms"], found))


if __name__ == "__main__":
    main()
