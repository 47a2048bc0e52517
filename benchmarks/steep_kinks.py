"""Verdicts where a kink is far steeper than the floor beside it, up to what rounding can show.

Each function has the minimum 0 where every x is 1.
"""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from diffopt._base.display import table

_FACTORS = {"float32": np.float32([1e2, 1e3, 1e4]), "float64": np.float64([1e4, 1e8, 1e10, 1e12])}
_SOLVERS = None, diffopt.solvers.BFGS(), diffopt.solvers.InteriorPoint()
_SIZES, _STARTS = (2, 10), 8


def parabolas(x, steep):
    return steep * jnp.sum(jnp.abs(x[1::2] - x[::2] ** 2)) + jnp.sum((x[::2] - 1) ** 2)


def parabolas_with_a_kinked_floor(x, steep):
    floor = jnp.sum(jnp.abs(x[::2] - 1)) + 3 * jnp.sum(jnp.abs(jnp.diff(x[::2])))
    return steep * jnp.sum(jnp.abs(x[1::2] - x[::2] ** 2)) + floor


def sphere(x, steep):
    return steep * jnp.abs(x @ x - x.size) + jnp.sum((x - 1) ** 2)


def ball(x, steep):
    return steep * jnp.maximum(x @ x - x.size, 0) + jnp.sum(1 - x)


def line(x, steep):
    return steep * jnp.sum(jnp.abs(jnp.diff(x))) + (x[0] - 1) ** 2


def allowance(steep, size):
    """About 100 times what the rounding of x does to the value."""
    return 100 * np.finfo(steep).eps * steep * size


def outcomes(solver, factors):
    functions = parabolas, parabolas_with_a_kinked_floor, sphere, ball, line
    for fun, size, steep in itertools.product(functions, _SIZES, factors):
        for start in np.random.default_rng(1).uniform(-3, 3, (_STARTS, size)):
            result = diffopt.minimize(fun, start.astype(steep.dtype), solver, args=(steep,))
            is_low = result.fun <= allowance(steep, size)
            yield "no success" if not result.success else "solved" if is_low else "false success"


def main():
    jax.config.update("jax_enable_x64", True)
    columns, rows = ["solved", "no success", "false success"], []
    for solver, (precision, factors) in itertools.product(_SOLVERS, _FACTORS.items()):
        counts = collections.Counter(outcomes(solver, factors))
        rows.append([str(solver or "default"), precision, *(str(counts[c]) for c in columns)])
    print(table(["solver", "precision", *columns], rows))


if __name__ == "__main__":
    main()
