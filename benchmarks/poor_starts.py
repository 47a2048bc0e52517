"""Everyday models from all ones and all zeros, beside SciPy's `curve_fit`.

python -m benchmarks.poor_starts [SEED [MODEL ...]]

The least sum is SciPy's from the true parameters. A success above it is false if SciPy goes lower
from beside that point, and a local minimum if not.
"""

import collections
import itertools
import sys
import time
import warnings

import jax
import numpy as np
import scipy.optimize

import diffopt
from benchmarks.everyday_models import MODELS, UNITS, data
from benchmarks.limits import Limits
from diffopt._base.display import table

_OUTCOMES = "least", "local", "failed", "false"


def polished(function, x, t, y):
    """In units of x and y, since SciPy's tests and differences depend on them."""
    sizes = np.where(x == 0, 1, abs(x))
    residual = lambda z: (np.asarray(function(z * sizes, t)) - y) / np.ptp(y)  # noqa: E731
    if not np.isfinite(residual(x / sizes)).all():
        return np.inf
    found = scipy.optimize.least_squares(residual, x / sizes, method="lm", ftol=1e-13, xtol=1e-13)
    return 2 * found.cost * np.ptp(y) ** 2


def outcome(function, x, claims, t, y, least):
    total = np.sum((np.asarray(function(x, t)) - y) ** 2)
    if not claims:
        return "failed"
    if total <= least * (1 + 1e-6):
        return "least"
    beside = x + 1e-3 * np.where(x == 0, 1, x) * np.random.default_rng(0).normal(size=(3, x.size))
    is_lower = any(polished(function, one, t, y) < total * (1 - 1e-4) for one in [x, *beside])
    return "false" if is_lower or not np.isfinite(total) else "local"


def ours(function, start, t, y):
    fit = diffopt.least_squares(lambda p, t, y: function(p, t) - y, start, args=(t, y))
    return np.asarray(fit.x), bool(fit.success)


def curve_fit(function, start, t, y):
    try:
        return scipy.optimize.curve_fit(lambda t, *p: function(np.array(p), t), t, y, start)[
            0
        ], True
    except RuntimeError:
        return start, False


def main(seed="0", *names):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    totals, seconds, rows = collections.Counter(), [], []
    for name in names or MODELS:
        function, counts = jax.jit(MODELS[name].function), collections.Counter()
        for (index, units), fill in itertools.product(enumerate(UNITS), (np.ones, np.zeros)):
            t, y, truth = data(MODELS[name], units, (int(seed), index))
            least = polished(function, truth, t, y)
            for method in ours, curve_fit:
                began = time.perf_counter()
                found = method(function, fill(truth.size), t, y)
                seconds += [time.perf_counter() - began] * (method is ours)
                counts[method, outcome(function, *found, t, y, least)] += 1
        rows.append(
            [name, *(str(counts[key]) for key in itertools.product((ours, curve_fit), _OUTCOMES))]
        )
        totals += counts
    rows.append(
        ["all", *(str(totals[key]) for key in itertools.product((ours, curve_fit), _OUTCOMES))]
    )
    print(table(["diffopt, then curve_fit", *_OUTCOMES, *_OUTCOMES], rows))
    firsts = seconds[:: 2 * len(UNITS)]
    print(f"Median seconds: {np.median(seconds):.3f}, and {np.median(firsts):.2f} for a new model")
    limits = Limits()
    limits.at_most("false successes", totals[ours, "false"], 0)
    limits.at_least("share that reach the least sum", totals[ours, "least"] / len(seconds), 0.9)
    limits.enforce()


if __name__ == "__main__":
    main(*sys.argv[1:])
