"""Evaluations on smooth problems with active bounds: `LBFGS()` beside SciPy's L-BFGS-B.

python -m benchmarks.bounded [SEED]
"""

import sys

import jax
import numpy as np
from scipy import optimize

import diffopt
from benchmarks.bounded_cases import cases
from benchmarks.limits import Limits
from diffopt._base.display import table


def compared(case):
    """L-BFGS-B's evaluations, ours until its value and until the stop, and our result."""
    bounds = case.lower, case.upper
    peer = optimize.minimize(
        jax.jit(jax.value_and_grad(case.fun)),
        case.x0,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(*bounds),
    )
    found = diffopt.minimize(
        case.fun, case.x0, diffopt.solvers.LBFGS(), bounds=bounds, history=True
    )
    has_reached = np.asarray(found.history.best) <= peer.fun + 1e-14 * abs(peer.fun)
    reached = int(found.history.nfev[has_reached.argmax()]) if has_reached.any() else np.inf
    return peer.nfev, reached, int(found.nfev) if found.success else np.inf, found


def main():
    jax.config.update("jax_enable_x64", True)
    rows, ratios = [], []
    for case in cases(*map(int, sys.argv[1:])):
        *counts, found = compared(case)
        active = np.sum((found.x == case.lower) | (found.x == case.upper))
        rows.append([case.name, *map(str, [active, *counts, found.status])])
        ratios.append(np.divide(counts[1:], counts[0]))
    print(table(["problem", "on a bound", "L-BFGS-B", "to its value", "to the stop", ""], rows))
    to_its_value, to_the_stop = np.median(ratios, axis=0)
    limits = Limits()
    limits.at_most("median evaluations to L-BFGS-B's value, over its own", to_its_value, 1.5)
    limits.at_most("median evaluations to a success, over L-BFGS-B's", to_the_stop, 3)
    limits.enforce()


if __name__ == "__main__":
    main()
