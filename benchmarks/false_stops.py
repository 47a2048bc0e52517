"""How often the gradient methods report success away from the minimum, on small hard problems.

Each has 4 unknowns and the minimum 0. The kinks are curved and up to 10^4 times steeper than the
floor between them. The units are plain, tiny, or mixed over twelve orders of magnitude.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from diffopt._base.display import table

FAMILIES = {
    "parabolic kink": lambda y, steep: (
        steep * jnp.sum(jnp.abs(y[1::2] - y[::2] ** 2)) + jnp.sum((y[::2] - 1) ** 2)
    ),
    "spherical kink": lambda y, steep: steep * jnp.abs(y @ y - 4) + jnp.sum((y - 1) ** 2),
    "weighted moduli": lambda y, steep: (
        steep ** (jnp.arange(4, dtype=y.dtype) / 2) @ jnp.abs(jnp.cumsum(y - 1))
    ),
    "bell": lambda y, steep: -steep * jnp.expm1(-jnp.mean((y - 1) ** 2)),
}
UNITS = "plain", "tiny, from 0", "mixed", "mixed, from 0"
SOLVERS = {
    "RAlgorithm": (diffopt.solvers.RAlgorithm(), np.float64),
    "BFGS": (diffopt.solvers.BFGS(), np.float64),
    "LBFGS": (diffopt.solvers.LBFGS(), np.float64),
    "RAlgorithm, float32": (diffopt.solvers.RAlgorithm(), np.float32),
}
_SEEDS = 48


def objective(x, family, units, steep):
    return FAMILIES[family](x / units, steep)


def problem(kind, seed, dtype):
    """The start, the units and the steepness. Float32 gets half the orders of magnitude."""
    rng, span = np.random.default_rng(seed), 1 if dtype == np.float64 else 0.5
    start, steep = rng.uniform(0.2, 2, 4), 10 ** (span * rng.uniform(0, 4))
    exponents = rng.uniform(-6, 6, 4) if "mixed" in kind else np.full(4, rng.uniform(-9, -3))
    units = np.ones(4) if kind == "plain" else 10 ** (span * exponents)
    return (start * units * ("0" not in kind)).astype(dtype), units.astype(dtype), dtype(steep)


def outcome(solver, dtype, family, kind, seed):
    start, units, steep = problem(kind, seed, dtype)
    result = diffopt.minimize(objective, start, solver, args=(family, units, steep))
    is_low = result.fun <= (1e-5 if dtype == np.float64 else 1e-2) * steep**0.5
    return "no success" if not result.success else "solved" if is_low else "false success"


def main(names):
    jax.config.update("jax_enable_x64", True)
    columns, rows = ["solved", "no success", "false success"], []
    for name in names or SOLVERS:
        for family in FAMILIES:
            for kind in UNITS:
                found = [outcome(*SOLVERS[name], family, kind, seed) for seed in range(_SEEDS)]
                rows.append([name, family, kind, *(str(found.count(c)) for c in columns)])
    print(table(["solver", "family", "units", *columns], rows))


if __name__ == "__main__":
    main(sys.argv[1:])
