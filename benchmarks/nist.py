"""Fits to NIST's reference data from both starts, beside SciPy and Optimistix.

The argument is a folder of NIST's .dat files. The peers get tolerances of 1e-15, without which
they stop short of six digits. An evaluation is one of the residuals, with or without the Jacobian.
"""

import collections
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import diffopt
from benchmarks.nist_files import datasets
from benchmarks.timing import measure
from diffopt._base.display import table

_TIGHT = 1e-15


def with_least_squares(residual):
    def solve(start):
        fit = diffopt.least_squares(residual, start)
        return fit.x, fit.success, fit.nfev

    return solve


def with_minimize(residual):
    def squares(b):
        return jnp.sum(residual(b) ** 2)

    def solve(start):
        result = diffopt.minimize(squares, start)
        return result.x, result.success, result.nfev

    return solve


def with_scipy(residual):
    fun, jac = jax.jit(residual), jax.jit(jax.jacfwd(residual))
    options = {"ftol": _TIGHT, "xtol": _TIGHT, "gtol": _TIGHT, "max_nfev": 10_000}

    def solve(start):
        found = scipy.optimize.least_squares(
            lambda b: np.asarray(fun(b)), start, lambda b: np.array(jac(b)), **options
        )
        return found.x, found.success, found.nfev

    return solve


def with_optimistix(residual):
    method = optimistix.LevenbergMarquardt(_TIGHT, _TIGHT)

    @jax.jit
    def solve(start):
        found = optimistix.least_squares(
            lambda b, _: residual(b), method, start, max_steps=10_000, throw=False
        )
        return found.value, found.result == optimistix.RESULTS.successful, found.stats["num_steps"]

    return solve


METHODS = {
    "least_squares": with_least_squares,
    "least_squares under jit": lambda residual: jax.jit(with_least_squares(residual)),
    "minimize": with_minimize,
    "SciPy": with_scipy,
    "Optimistix under jit": with_optimistix,
}


def main(folder):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    runs, worst_errors = collections.defaultdict(list), {}
    for data in datasets(folder):
        for name, method in METHODS.items():
            solve, compiling = method(data.residual), 0
            for number, start in enumerate(data.starts, 1):
                timing = measure(lambda solve=solve, start=start: solve(start), repeats=3)
                (x, success, evaluations), compiling = timing.value, max(compiling, timing.compile)
                digits = data.digits(x)
                runs[name].append((digits, bool(success), evaluations, timing.warm, compiling))
                if digits < 6 or not success:
                    print(f"{data.name} {number}, {name}: {digits:.1f} digits, success {success}")
        errors = [diffopt.least_squares(data.residual, start).stderr for start in data.starts]
        worst_errors[data.name] = f"{np.max(np.abs(np.array(errors) / data.errors - 1)):.0e}"
    print("How far the standard errors are from NIST's:", worst_errors)
    rows = []
    for name, found in runs.items():
        digits, claims, evaluations, warm, compiling = np.array(found, float).T
        counts = np.sum(digits >= 6), np.sum((digits < 4) & (claims > 0)), np.median(evaluations)
        times = 1e3 * np.median(warm), 1e3 * warm.sum(), np.median(compiling)
        figures = *(f"{count:.0f}" for count in counts), *(f"{time:.3g}" for time in times)
        rows.append([name, f"{digits.min():.1f}", *figures])
    header = ["method", "fewest digits", "with 6", "claimed, under 4", "median evaluations"]
    print(table([*header, "median ms", "total ms", "compile s"], rows))


if __name__ == "__main__":
    main(sys.argv[1])
