"""First calls of default `minimize` beside CVXPY with Clarabel, from the statement to the answer.

Name any of the parts `large`, `spellings`, `matrices` and `batches` to run only those.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from benchmarks import conic_cases, spellings
from benchmarks.limits import Limits
from benchmarks.timing import measure
from diffopt._base.display import table

_HEADER = ["problem", "outcome", "steps", "above CVXPY", "s", "CVXPY s"]


def compared(name, case, limits, share=2, more=0.2, is_jitted=False):
    def solve(x0):
        return diffopt.minimize(case.fun, x0, **case.options)

    if is_jitted:
        name, solve = f"{name}, under jit", jax.jit(solve).lower(case.x0).compile()
    own = measure(functools.partial(solve, case.x0), repeats=0)
    peer = measure(functools.partial(spellings.with_cvxpy, case), repeats=0)
    result, above = own.value, float((own.value.fun - peer.value) / abs(peer.value))
    is_right = result.certified and above < 1e-7
    limits.at_most(name, own.warm if is_right else np.inf, round(share * peer.warm + more, 2))
    outcome = "certified" if result.certified else str(result.status)
    return [name, outcome, str(result.nit), f"{above:.0e}", f"{own.warm:.2f}", f"{peer.warm:.2f}"]


def large(limits):
    rows = [compared(name, case, limits, share, 0) for name, case, share in conic_cases.large()]
    print(table(_HEADER, rows))


def in_many_spellings(limits):
    for is_jitted in False, True:
        cases = ((name, spellings.stated(name)) for name in spellings.CASES)
        print(table(_HEADER, [compared(*case, limits, is_jitted=is_jitted) for case in cases]))


def matrices(limits):
    print(table(_HEADER, [compared(*case, limits) for case in conic_cases.with_matrix_kinks()]))


def batches(limits):
    rng = np.random.default_rng(0)
    starts = rng.uniform(-0.6, 0.6, (50, 4))
    starts[:10, 2] = 2 + rng.random(10)  # too fast to be slowed in a step

    def control(start):
        fun, x0, _, options = spellings.control(start)
        return diffopt.minimize(fun, x0, **options)

    def lasso(a, y):
        return diffopt.minimize(
            lambda x: jnp.sum((a @ x - y) ** 2) / 2 + 2 * abs(x).sum(), 0 * a[0]
        )

    for name, solve, data in (
        ("50 control problems", control, [starts]),
        ("500 lassos", lasso, [rng.normal(size=(500, 30, 10)), rng.normal(size=(500, 30))]),
    ):
        timing = measure(functools.partial(jax.jit(jax.vmap(solve)), *data), repeats=3)
        print(f"{name}: {timing.value.message}")
        limits.at_most(f"{name}, warm", timing.warm, 0.5)
        limits.at_most(f"{name}, at first", timing.warm + timing.compile, 2)


def main():
    jax.config.update("jax_enable_x64", True)
    warming, limits = spellings.stated("norm times itself", seed=1), Limits()
    compared("", warming, Limits())  # both libraries load parts of themselves in a first call
    parts = {
        "large": large,
        "spellings": in_many_spellings,
        "matrices": matrices,
        "batches": batches,
    }
    for name in sys.argv[1:] or parts:
        parts[name](limits)
    limits.enforce()


if __name__ == "__main__":
    main()
