"""Convex problems put together at random from norms, maxima and losses, for `InteriorPoint()`.

They have mixed units, rows of zeros, pinned unknowns, and kinks within kinks and constraints.
Arguments give the count and the first seed.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.nn import logsumexp, relu, softplus
from jax.numpy.linalg import norm
from tqdm import tqdm

import diffopt
from diffopt._base.display import table

ATOMS = [
    lambda e: abs(e).sum(),
    lambda e: abs(e).max(),
    norm,
    lambda e: e @ e,
    lambda e: relu(e).sum(),
    lambda e: (relu(e) ** 2).sum(),
    lambda e: norm(relu(e)),
    lambda e: optax.huber_loss(e).sum(),
    lambda e: jnp.hypot(e, 0.1).sum(),
    lambda e: norm(e.reshape(2, -1), axis=0).sum(),
    lambda e: norm(e.reshape(2, -1), axis=0).max(),
    logsumexp,
    lambda e: softplus(e).sum(),
    lambda e: lax.top_k(abs(e), 2)[0].sum(),
    jnp.ptp,
    lambda e: abs(jnp.diff(e)).sum(),
    lambda e: abs(jnp.cumsum(e)).max(),
    lambda e: relu(abs(e) - 1).sum(),
    lambda e: (abs(e) ** 1.5).sum(),
    lambda e: (e**4).sum(),
    lambda e: norm(e, 3),
    lambda e: abs(e).sum() ** 2,
    lambda e: (e * e).max(),
    jnp.std,
    lambda e: norm(norm(e.reshape(2, -1), axis=1) + 1),
    lambda e: jnp.maximum(norm(e), abs(e).sum() / 2),
    lambda e: jnp.exp(abs(e).max() / 10),
    lambda e: (lax.cummax(e) - e).max(),
    lambda e: norm(abs(e.reshape(2, -1)).sum(0)),
]


class Composition(NamedTuple):
    fun: Callable
    start: np.ndarray
    options: dict
    inside: np.ndarray
    """A point that is feasible, with room in each inequality."""


def composition(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([3, 10, 40]))
    units = 10 ** (rng.uniform(-2, 3) + rng.uniform(-1, 1, size) * rng.choice([0, 2]))
    centre, options = rng.normal(size=size) * rng.choice([1, 5]), {}

    def term():
        atom, shape = ATOMS[rng.integers(len(ATOMS))], (2 * rng.choice([2, size, 3 * size]), size)
        matrix = rng.normal(size=shape) * (rng.random(shape) < rng.choice([0.15, 1]))
        matrix = np.eye(*shape) if rng.random() < 0.15 else matrix
        sides = matrix @ centre + rng.normal(size=shape[0]) * rng.choice([0, 0.1, 3])
        sides *= rng.random() < 0.8
        return lambda x: atom((matrix / units) @ x - sides)

    terms = [(10 ** rng.uniform(-2, 2), term()) for _ in range(rng.integers(1, 4))]
    if rng.random() < 0.5:
        sizes = [(g := term(), float(g(centre * units))) for _ in range(rng.integers(1, 3))]
        limits = [(g, at + (abs(at) + 1) * 10 ** rng.uniform(-2, 0)) for g, at in sizes]
        options["ineq"] = lambda x: [g(x) - limit for g, limit in limits]
    if rng.random() < 0.3:
        rows = rng.normal(size=(max(size // 4, 1), size))
        options["eq"] = lambda x: rows @ (x / units - centre)
    if rng.random() < 0.5:
        rooms = rng.exponential(2, (2, size))
        rooms[:, 0] *= rng.random() < 0.7
        options["bounds"] = (centre - rooms[0]) * units, (centre + rooms[1]) * units
    else:
        terms.append((10 ** rng.uniform(-2, 1), lambda x: abs(x / units).sum()))
    start = [np.zeros(size), np.ones(size), units * rng.normal(size=size)][rng.integers(3)]
    scale = 10 ** rng.uniform(-3, 3)
    return Composition(
        lambda x: scale * sum(weight * g(x) for weight, g in terms), start, options, centre * units
    )


def verdict(seed):
    """With the steps. A success is false if it is infeasible, or if the way to the known feasible
    point, which is feasible throughout, has a value below its gap."""
    fun, start, options, inside = composition(seed)
    result = diffopt.minimize(fun, start, diffopt.solvers.InteriorPoint(), max_steps=120, **options)
    if not result.success:
        return "no success", int(result.nit)
    x, shares = np.asarray(result.x), np.geomspace(1e-9, 1, 19)[:, None]
    values = np.asarray(jax.jit(jax.vmap(fun))(x + shares * (inside - x)))
    rounding = 1e-9 * abs(values).max()
    is_right = result.violation < 1e-6 and values.min() >= result.fun - result.gap - rounding
    return "solved" if is_right else "false success", int(result.nit)


def main(count=1000, first=0):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    seeds = tqdm(range(first, first + count), disable=None, leave=False)
    verdicts, steps = zip(*map(verdict, seeds), strict=True)
    columns, counts = ["solved", "no success", "false success"], Counter(verdicts)
    row = [*(str(counts[name]) for name in columns), f"{np.mean(steps):.1f}"]
    print(table([*columns, "mean steps"], [row]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
