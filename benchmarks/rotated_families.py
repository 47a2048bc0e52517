"""Verdicts of the r-algorithm on seeded convex problems whose minimum is 0."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from diffopt._base.display import table
from diffopt.solvers import RAlgorithm

FAMILIES = {
    "largest modulus": lambda r: jnp.max(jnp.abs(r)),
    "sum of moduli": lambda r: jnp.sum(jnp.abs(r)),
    "largest square": lambda r: jnp.max(r**2),
    "Goffin": lambda r: r.size * jnp.max(r) - jnp.sum(r),
    "groups": lambda r: jnp.sum(jnp.max(jnp.abs(r.reshape(2, -1)), axis=1) ** 2) + r @ r / r.size,
}
SIZES = 4, 30, 120, 200
CONDITIONS = 1, 1e3


def objective(x, family, matrix, centre):
    return family(matrix @ (x - centre))


def problem(size, condition, seed):
    """Rotated, and scaled as a whole. For an odd seed all pieces tie at the start, 0."""
    rng = np.random.default_rng([size, seed])
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    matrix = np.geomspace(1, condition, size)[:, None] * rotation * 10 ** rng.uniform(-3, 3)
    signs = rng.permutation(np.resize([-1, 1], size))
    centre = np.linalg.solve(matrix, signs) if seed % 2 else rng.normal(size=size)
    return matrix, centre / np.abs(centre).max() * 10 ** rng.uniform(-2, 2)


def main(seeds=4):
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, family in FAMILIES.items():
        counts = collections.Counter()
        for size, condition, seed in itertools.product(SIZES, CONDITIONS, range(seeds)):
            args = family, *problem(size, condition, seed)
            result = diffopt.minimize(objective, np.zeros(size), RAlgorithm(), args=args)
            is_low = bool(result.fun <= 1e-6 * objective(np.zeros(size), *args))
            counts[is_low, bool(result.success)] += 1
            counts["evaluations"] += int(result.nfev)
        keys = (True, True), (True, False), (False, False), (False, True), "evaluations"
        rows.append([name, *(str(counts[key]) for key in keys)])
    header = ["family", "solved", "solved, no success", "failed", "false success", "evaluations"]
    print(table(header, rows))


if __name__ == "__main__":
    main()
