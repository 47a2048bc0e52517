"""Default `minimize` on set A at n = 1000, against NonOpt's final values, and on set C.

NonOpt is not run here. Its values, and its total time of about 57,000 BLAS products of a
1000 x 1000 matrix with a vector, were measured with its default settings on a 2-core Xeon.
"""

import functools

import jax
import numpy as np

import diffopt
from benchmarks.iteration_cost import blas_product_seconds
from benchmarks.limits import Limits
from benchmarks.minimax_set import set_c
from benchmarks.timing import measure
from diffopt._base.display import table

NONOPT = [2.2e-2, 3.8e-4, -1412.669, 2001.144, 1998.0005, 3.0e-9, 5.9e-8, -706.3199, 2.1e-9, 1.1e-5]
"""The fifth is known as 1998.000, so anything that rounds to that passes."""


def main():
    jax.config.update("jax_enable_x64", True)
    product, rows, totals = blas_product_seconds(), [], np.zeros(3)
    for problem, target in zip(diffopt.problems.set_a(1000).values(), NONOPT, strict=True):
        solve = functools.partial(diffopt.minimize, problem.fun, problem.x0)
        compiling = measure(functools.partial(solve, max_steps=1), repeats=1).compile
        whole = measure(solve, repeats=0)
        # A solve repeats exactly, so a step limit times the way to a value.
        passed, solved = (
            measure(functools.partial(solve, max_steps=_steps_to(solve, value)), repeats=0).warm
            for value in (target, problem.optimum + 1e-6 * (1 + abs(problem.optimum)))
        )
        seconds = np.array([passed, solved, whole.warm])
        totals += seconds
        outcome = _outcome(problem, whole.value)
        rows.append([problem.name, *outcome, *(f"{s:.2f}" for s in (*seconds, compiling))])
    rows.append(["total", "", "", *(f"{s:.2f}" for s in totals), ""])
    rows.append(["in BLAS products", "", "", *(f"{s / product:.0f}" for s in totals), ""])
    for problem in set_c(1000).values():
        whole = measure(functools.partial(diffopt.minimize, problem.fun, problem.x0))
        cost = f"{whole.warm:.2f} = {whole.warm / product:.0f} products", f"{whole.compile:.2f}"
        rows.append([problem.name, *_outcome(problem, whole.value), "", "", *cost])
    print(
        table(
            ["problem", "status", "error", "s to NonOpt", "s to 1e-6", "s in all", "compile s"],
            rows,
        )
    )
    limits = Limits()
    limits.at_most("BLAS products until NonOpt's values are passed", totals[0] / product, 57_000)
    limits.enforce()


def _outcome(problem, result):
    status = "certified" if result.certified else str(result.status)
    return status, f"{problem.error(result.fun):.0e}"


def _steps_to(solve, value):
    """The steps that bring the best value to `value`, or all of them if none do."""
    result = solve(max_steps=0)
    while result.fun > value and result.checkpoint:
        result = solve(max_steps=int(result.nit * 1.05) + 1, resume=result.checkpoint)
    if result.fun > value:
        print(f"missed {value}: the solve ends at {result.fun}")
    return int(result.nit)


if __name__ == "__main__":
    main()
