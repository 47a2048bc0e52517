"""Seeded convex problems with no feasible point, with no floor, and with matrix kinks.

Each is built around its own proof: Farkas's multipliers, a ray, or a closed form in the spectrum.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from diffopt import Status


class Case(NamedTuple):
    fun: Any
    start: np.ndarray
    options: dict[str, Any]
    status: Status
    least: float = np.nan


def _in_mixed_units(rng, size, fun, status, **constraints):
    units, weight = 10 ** (rng.uniform(-3, 3) + rng.uniform(-1, 1, size)), 10 ** rng.uniform(-3, 3)
    centre = rng.normal(size=size) * rng.choice([0, 1, 100])
    options = {
        name: lambda x, g=g: g(x / units - centre) for name, g in constraints.items() if callable(g)
    }
    if "bounds" in constraints:
        options["bounds"] = tuple((side + centre) * units for side in constraints["bounds"])
    start = units * rng.normal(size=size) * rng.integers(2)
    return Case(lambda x: weight * fun(x / units - centre), start, options, status)


def infeasible(rng):
    size, margin = rng.integers(2, 12), 10 ** rng.uniform(-5, 1)
    matrix, cost, way = rng.normal(size=(size + 4, size)), *rng.normal(size=(2, size))
    way /= np.linalg.norm(way)
    match rng.integers(5):
        case 0:
            pushes, sides = rng.uniform(0.1, 1, size + 3), rng.normal(size=size + 4)
            matrix[-1], sides[-1] = -pushes @ matrix[:-1], -pushes @ sides[:-1] - margin
            limits = {"ineq": lambda u: matrix @ u - sides}
        case 1:
            centres = np.outer([1 + margin, -1], way)
            limits = {"ineq": lambda u: jnp.sum((u[None] - centres) ** 2, axis=1) - 1}
        case 2:
            limits = {
                "ineq": lambda u: jnp.linalg.norm(u) - 1,
                "eq": lambda u: way @ u - 1 - margin,
            }
        case 3:
            limits = {"bounds": (-1, 1), "eq": lambda u: way @ u - abs(way).sum() - margin}
        case _:
            limits = {"ineq": lambda u: jnp.r_[jnp.abs(u).sum() - 1, 1 + margin - u[0]]}
    funs = lambda u: cost @ u, lambda u: jnp.sum((u - cost) ** 2), lambda u: abs(u - cost).sum()
    return _in_mixed_units(rng, size, funs[rng.integers(3)], Status.INFEASIBLE, **limits)


def unbounded(rng):
    size, slope = rng.integers(2, 12), 10 ** rng.uniform(-4, 1)
    matrix, sides, ray = rng.normal(size=(2 * size, size)), rng.random(2 * size), rng.random(size)
    ray /= np.linalg.norm(ray)
    across, inward = matrix - np.outer(matrix @ ray, ray), -np.sign(matrix @ ray)[:, None] * matrix
    fun, limits = [
        (lambda u: (across[0] - slope * ray) @ u, {"ineq": lambda u: inward @ u - sides}),
        (lambda u: jnp.abs(matrix @ u - sides).sum() + (1 + slope) * inward.sum(0) @ u, {}),
        (lambda u: jnp.sum((across @ u - sides) ** 2) - slope * ray @ u, {}),
        (lambda u: jnp.linalg.norm(u - 1) - (1 + slope) * ray @ u, {}),
        (
            lambda u: -slope * u.sum(),
            {"bounds": (0, np.inf), "eq": lambda u: across[: size // 2] @ u},
        ),
    ][rng.integers(5)]
    return _in_mixed_units(rng, size, fun, Status.UNBOUNDED, **limits)


def _capped(values, total):
    """Those that stand out, cut to the level at which they lose this much together."""
    descending = np.sort(values)[::-1]
    return np.minimum(values, max((descending.cumsum() - total) / np.arange(1, values.size + 1)))


def matrix_kink(rng, dtype):
    size, unit, share = rng.integers(2, 7), 10 ** rng.uniform(-3, 3), rng.uniform(0.1, 2)
    kind, data = rng.integers(5), rng.normal(size=(size, size))
    data = [data, data, data + data.T, data + data.T, data @ data.T + np.eye(size) / 10][kind]
    data, weight = (unit * data).astype(dtype), float(dtype(unit * share))
    start, options = (unit * rng.integers(2) * np.eye(size)).astype(dtype), {}
    exact = data.astype(float)
    values = np.linalg.svdvals(exact) if kind < 2 else np.linalg.eigvalsh(exact)
    if kind > 2:
        options["ineq"] = lambda x: -jnp.linalg.eigvalsh(x)
    if kind == 4:
        least, start = size + np.log(values).sum(), (np.eye(size) / unit).astype(dtype)

        def fun(x):
            return jnp.sum(data * x) - jnp.linalg.slogdet((x + x.T) / 2)[1]

        return Case(fun, start, options, Status.CONVERGED, least)
    kink, best, value = [
        (lambda x: jnp.linalg.norm(x, "nuc"), np.maximum(values - weight, 0), np.sum),
        (lambda x: jnp.linalg.norm(x, 2), np.maximum(_capped(values, weight), 0), np.max),
        (lambda x: jnp.linalg.eigvalsh(x)[-1], _capped(values, weight), np.max),
        (lambda x: jnp.trace(x), np.maximum(values - weight, 0), np.sum),
    ][kind]
    least = np.sum((best - values) ** 2) / 2 + weight * value(best)
    return Case(
        lambda x: jnp.sum((x - data) ** 2) / 2 + weight * kink(x),
        *(start, options, Status.CONVERGED, least),
    )
