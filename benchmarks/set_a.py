"""First calls of default `minimize` on set A at n = 1000, and on set C.

NonOpt is not run here. With its default settings on a 2-core Xeon it solved four of set A to 1e-6,
in about 57,000 BLAS products of a 1000 x 1000 matrix with a vector.
"""

import functools

import jax

import diffopt
from benchmarks.iteration_cost import blas_product_seconds
from benchmarks.limits import Limits
from benchmarks.minimax_set import set_c
from benchmarks.timing import measure
from diffopt._base.display import table


def main():
    jax.config.update("jax_enable_x64", True)
    product, limits, found = blas_product_seconds(), Limits(), {}
    set_a = diffopt.problems.set_a(1000)
    for name, problem in (set_a | set_c(1000)).items():
        timing = measure(functools.partial(diffopt.minimize, problem.fun, problem.x0), repeats=0)
        found[name] = timing.value, problem.error(timing.value.fun), timing.warm
    rows = [
        [
            name,
            str(result.status),
            str(result.certified),
            f"{error:.0e}",
            f"{s:.2f}",
            f"{s / product:.0f}",
        ]
        for name, (result, error, s) in found.items()
    ]
    print(table(["problem", "status", "certified", "error", "s", "products"], rows))
    limits.at_least("solved of set A", sum(found[name][1] <= 1e-6 for name in set_a), len(set_a))
    limits.at_most("its BLAS products", sum(found[name][2] for name in set_a) / product, 20_000)
    limits.enforce()


if __name__ == "__main__":
    main()
