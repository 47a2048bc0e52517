"""The first solve by `RAlgorithm()` of new functions of 20 unknowns, in a warm process.

The unit is the first call of the function's compiled value and gradient.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from benchmarks.limits import Limits
from benchmarks.timing import measure
from diffopt._base.display import table

SIZE = 20
MATRIX, DATA = (np.random.default_rng(0).normal(size=shape) for shape in [(60, SIZE), 60])
FUNCTIONS = {
    "least moduli": lambda x: jnp.sum(jnp.abs(MATRIX @ x - DATA)),
    "worst tenth": lambda x: jnp.sum(jnp.sort(jnp.abs(MATRIX @ x - DATA))[-6:]),
    "sparse logistic": lambda x: jnp.logaddexp(0, MATRIX @ x - DATA).sum() + jnp.abs(x).sum(),
    "Rosenbrock": lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
}


def main():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    solve = partial(diffopt.minimize, solver=diffopt.solvers.RAlgorithm())
    cold = measure(lambda: solve(lambda x: abs(x - 1).sum(), np.zeros(2)), repeats=0)
    print(f"the first solve of the process: {cold.warm:.1f} s")
    problems = {name: (fun, np.zeros(SIZE)) for name, fun in FUNCTIONS.items()}
    problems |= {name: (p.fun, p.x0) for name, p in diffopt.problems.set_a(SIZE).items()}
    rows, ratios = [], []
    for name, (fun, x0) in problems.items():
        unit = measure(partial(jax.jit(jax.value_and_grad(lambda x, f=fun: f(x))), x0), 0).warm
        timing = measure(partial(solve, fun, x0), repeats=2)
        ratios.append((first := timing.warm + timing.compile) / unit)
        numbers = f"{unit:.2f}", f"{first:.2f}", f"{ratios[-1]:.1f}", f"{1e3 * timing.warm:.0f}"
        rows.append([name, str(timing.value.status), *numbers])
    print(table(["function", "status", "unit, s", "first, s", "in units", "later, ms"], rows))
    limits = Limits()
    limits.at_most("the first solve in units, median", np.median(ratios), 15)
    limits.enforce()


if __name__ == "__main__":
    main()
