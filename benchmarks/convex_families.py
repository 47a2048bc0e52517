"""Verdicts on 2,000 seeded convex problems, each built around a known minimiser.

A problem is f(A (x - c) + b) - g (x - c), where g is a subgradient of the first term at c, plus
what the multipliers of its constraints add. A is rotated and has a condition of 1 or 1,000, and
the objective and the unknowns are scaled by up to 10^4 and 10^5.
"""

import collections
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from diffopt._base.display import table


def _shares(b, u):
    weights = (np.abs(b) == 1) * np.abs(u)
    return np.sign(b) * weights / weights.sum()


def _directions(b, u):
    lengths = np.tile(np.hypot(*b.reshape(2, -1)), 2)
    return np.where(lengths > 0, b / np.where(lengths > 0, lengths, 1), u / 1.5)


_MODULI = lambda r: jnp.sum(jnp.abs(r)), lambda b, u: np.where(b == 0, u, np.sign(b))
# Each function, and a subgradient of it at b, which numbers u in (-1, 1) select.
FAMILIES = {
    "largest modulus": (lambda r: jnp.max(jnp.abs(r)), _shares),
    "largest square": (lambda r: jnp.max(r**2), lambda b, u: 2 * _shares(b, u)),
    "sum of moduli": _MODULI,
    "hinges and squares": (
        lambda r: jnp.sum(jax.nn.relu(r) + r**2 / 10),
        lambda b, u: np.where(b == 0, np.abs(u), b > 0) + b / 5,
    ),
    "exponential pieces": (
        lambda r: jnp.sum(jnp.maximum(jnp.expm1(r), -r)),
        lambda b, u: np.where(b == 0, u, np.where(b > 0, np.exp(b), -1)),
    ),
    "sum of norms": (lambda r: jnp.sum(diffopt.safe.norm(r.reshape(2, -1), axis=0)), _directions),
    "moduli in a box": _MODULI,
    "moduli on planes": _MODULI,
    "moduli in balls": _MODULI,
}
SEEDS = {
    "read": {2: 48, 12: 48, 40: 32, 120: 8, 300: 3},
    "looped": {2: 48, 12: 32, 40: 4, 120: 2, 300: 1},
}


class Data(NamedTuple):
    function: Callable[[Any], Any]
    matrix: np.ndarray
    centre: np.ndarray
    offsets: np.ndarray
    tilt: np.ndarray
    weight: float
    normals: np.ndarray


def objective(x, data):
    shift = x - data.centre
    return data.weight * (data.function(data.matrix @ shift + data.offsets) - data.tilt @ shift)


def looped(x, data):
    """The same, with its kinks in the body of a loop."""
    return jax.lax.map(lambda x: objective(x, data), x[None])[0]


def planes(x, data):
    return data.normals @ (x - data.centre)


def balls(x, data):
    """Every second one is active."""
    squares = jnp.mean((data.matrix @ (x - data.centre)) ** 2)
    return planes(x, data) + squares - np.arange(len(data.normals)) % 2.0


def problem(family, size, seed):
    """The start, the data, and the further options of `minimize`."""
    rng, rows = np.random.default_rng([size, seed]), 4 * size
    units = 10 ** (rng.uniform(-3, 3) + rng.uniform(-2, 2, size) * (seed % 4 > 1))
    spectrum = np.geomspace(1, 1e-3 if seed % 2 else 1, size)
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    matrix = (rng.normal(size=(rows, size)) * spectrum / size**0.5) @ rotation / units
    reach = 1 if family == "exponential pieces" else 10 ** rng.uniform(-1, 1.5)
    centre, offsets = rng.normal(size=size) * units * reach, rng.uniform(-1, 1, rows)
    kinks = [size // 2, size, 2 * size, rows][seed // 4 % 4]  # the last two are degenerate
    if family == "sum of norms":
        offsets.reshape(2, -1)[:, : kinks // 2] = 0
    else:
        offsets[:kinks] = np.sign(offsets[:kinks]) * family.startswith("largest")
    function, subgradient = FAMILIES[family]
    tilt, options = subgradient(offsets, rng.uniform(-1, 1, rows)) @ matrix, {}
    normals = rng.normal(size=(size // 2, size)) / units
    multipliers = rng.uniform(size=size // 2) * 10 ** rng.uniform(-2, 1)
    if family == "moduli on planes":
        tilt, options = tilt + multipliers @ normals, {"eq": planes}
    if family == "moduli in balls":
        tilt, options = tilt + multipliers[::2] @ normals[::2], {"ineq": balls}
    if family == "moduli in a box":
        is_held, is_open = np.arange(size) % 3 == 0, np.arange(size) % 2 == 1
        tilt = tilt - is_held * rng.uniform(size=size) / units
        lower = np.where(is_held, centre, centre - 5 * units)
        options = {"bounds": (lower, np.where(is_open, np.inf, centre + units))}
    start = np.zeros(size) if seed % 3 else rng.normal(size=size) * units
    data = Data(function, matrix, centre, offsets, tilt, 10 ** rng.uniform(-4, 4), normals)
    return start, data, options


def error_of(result, data):
    """Of the value, as a share of the size of its terms."""
    return abs(float(result.fun - objective(data.centre, data))) / (data.weight * data.centre.size)


def main(families):
    jax.config.update("jax_enable_x64", True)
    columns = "solved", "certified", "no success", "false success", "false gap"
    counts = collections.defaultdict(collections.Counter)
    for family in families or FAMILIES:
        for route, seeds in SEEDS.items():
            for size, seed in ((size, seed) for size, n in seeds.items() for seed in range(n)):
                start, data, options = problem(family, size, seed)
                fun = objective if route == "read" else looped
                result = diffopt.minimize(fun, start, args=(data,), **options)
                is_low, success = error_of(result, data) <= 1e-6, bool(result.success)
                certified = bool(result.certified)
                found = is_low and success, certified, not success, success and not is_low
                is_gap_false = abs(result.fun - objective(data.centre, data)) > result.gap
                counts[route].update(dict(zip(columns, (*found, bool(is_gap_false)), strict=True)))
                counts[route].update(problems=1, evaluations=int(result.nfev))
                if is_gap_false or not (is_low and success):
                    error = error_of(result, data)
                    print(f"{family}, {route}, n={size}, seed {seed}: {result.status}, {error:.0e}")
            jax.clear_caches()
    header = ["problems", *columns, "evaluations"]
    rows = [[route, *(str(int(count[name])) for name in header)] for route, count in counts.items()]
    print(table(["kinks", *header], rows))


if __name__ == "__main__":
    main(sys.argv[1:])
