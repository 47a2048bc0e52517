"""The 25 small problems by Lukšan and Vlček (2000)."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt import safe
from diffopt.problems import _set_a
from diffopt.problems._standard_problem import StandardProblem
from diffopt.problems._tr48 import tr48


def set_b() -> dict[str, StandardProblem]:
    """The 25 problems by Lukšan and Vlček, with 2 to 50 unknowns, by name.

    Colville 1 and HS78 are unbounded below; their optimum is the local one near the start.
    """
    table: list[tuple[str, Callable[[Array], Array], Any, float]] = [
        ("Rosenbrock", _rosenbrock, [-1.2, 1], 0),
        ("Crescent", _set_a.chained_crescent_1, [-1.5, 2], 0),
        ("CB2", _cb2, [1, -0.1], 1.9522245),
        ("CB3", _set_a.chained_cb3_1, [2, 2], 2),
        ("DEM", _dem, [1, 1], -3),
        ("QL", _ql, [-1, 5], 7.2),
        ("LQ", _set_a.chained_lq, [-0.5, -0.5], -math.sqrt(2)),
        ("Mifflin1", _mifflin_1, [0.8, 0.6], -1),
        ("Mifflin2", _set_a.chained_mifflin_2, [-1, -1], -1),
        ("Wolfe", _wolfe, [3, 2], -8),
        ("Rosen-Suzuki", _rosen_suzuki, [0, 0, 0, 0], -44),
        ("Shor", _shor, [0, 0, 0, 0, 1], 22.600162),
        ("Colville 1", _colville_1, [0, 0, 0, 0, 1], -32.348679),
        ("HS78", _hs78, [-2, 1.5, 2, -1, -1], -2.9197004),
        ("El-Attar", _el_attar, [2, 2, 7, 0, -2, 1], 0.5598131),
        ("Maxquad", _maxquad, np.ones(10), -0.8414083),
        ("Gill", _gill, np.full(10, -0.1), 9.7857721),
        ("Steiner 2", _steiner_2, _steiner_2_start(), 16.703838),
        ("Maxq", _set_a.maxq, _set_a.signed_ramp(20), 0),
        ("Maxl", _maxl, _set_a.signed_ramp(20), 0),
        ("TR48", tr48, np.zeros(48), -638565),
        ("Goffin", _goffin, np.arange(1, 51) - 25.5, 0),
        ("MXHILB", _set_a.mxhilb, np.ones(50), 0),
        ("L1HILB", _l1hilb, np.ones(50), 0),
        ("Shell Dual", _shell_dual, np.where(np.arange(15) == 11, 60, 1e-4), 32.348679),
    ]
    return {
        name: StandardProblem(name, fun, np.array(x0, float), float(optimum))
        for name, fun, x0, optimum in table
    }


def _largest(*pieces: Array | float) -> Array:
    return jnp.max(jnp.array(pieces))


def _like(x: Array, *tables: Any) -> list[np.ndarray]:
    return [np.asarray(table, x.dtype) for table in tables]


def _rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _cb2(x: Array) -> Array:
    a, b = x
    return _largest(a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a))


def _dem(x: Array) -> Array:
    a, b = x
    return _largest(5 * a + b, -5 * a + b, a**2 + b**2 + 4 * b)


def _ql(x: Array) -> Array:
    a, b = x
    return a**2 + b**2 + 10 * _largest(0.0, -4 * a - b + 4, -a - 2 * b + 6)


def _mifflin_1(x: Array) -> Array:
    return -x[0] + 20 * jnp.maximum(x @ x - 1, 0)


def _wolfe(x: Array) -> Array:
    a, b = x
    cone = 5 * safe.sqrt(9 * a**2 + 16 * b**2)
    return jnp.where(a > jnp.abs(b), cone, 9 * a + 16 * jnp.abs(b) - jnp.minimum(a, 0) ** 9)


def _rosen_suzuki(x: Array) -> Array:
    a, b, c, d = x
    cost = a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d
    return cost + 10 * _largest(
        0.0,
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    )


def _shor(x: Array) -> Array:
    weights, centres = _like(
        x,
        [1, 5, 10, 2, 4, 3, 1.7, 2.5, 6, 3.5],
        [
            [0, 2, 1, 1, 3, 0, 1, 1, 0, 1],
            [0, 1, 2, 4, 2, 2, 1, 0, 0, 1],
            [0, 1, 1, 1, 1, 1, 1, 1, 2, 2],
            [0, 1, 1, 2, 0, 0, 1, 2, 1, 0],
            [0, 3, 2, 2, 1, 1, 1, 1, 0, 0],
        ],
    )
    return jnp.max(weights * jnp.sum((x[:, None] - centres) ** 2, axis=0))


# A, b, C, d and e of Colville 1 and of its dual.
_COLVILLE = (
    [
        [-16, 2, 0, 1, 0],
        [0, -2, 0, 4, 2],
        [-3.5, 0, 2, 0, 0],
        [0, -2, 0, -4, -1],
        [0, -9, -2, 1, -2.8],
        [2, 0, -4, 0, 0],
        [-1, -1, -1, -1, -1],
        [-1, -2, -3, -2, -1],
        [1, 2, 3, 4, 5],
        [1, 1, 1, 1, 1],
    ],
    [-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1],
    [
        [30, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ],
    [4, 8, 10, 6, 2],
    [-15, -27, -36, -18, -12],
)


def _colville_1(x: Array) -> Array:
    a, b, c, d, e = _like(x, *_COLVILLE)
    return d @ x**3 + x @ c @ x + e @ x + 50 * jnp.max(b - a @ x, initial=0)


def _shell_dual(x: Array) -> Array:
    a, b, c, d, e = _like(x, *_COLVILLE)
    y, z = x[:5], x[5:]
    broken = jnp.concatenate([z @ a - 2 * c @ y - 3 * d * y**2 - e, -x])
    return 2 * jnp.abs(d @ y**3) + y @ c @ y - b @ z + 100 * jnp.sum(jnp.maximum(broken, 0))


def _hs78(x: Array) -> Array:
    a, b, c, d, e = x
    broken = jnp.array([x @ x - 10, b * c - 5 * d * e, a**3 + b**3 + 1])
    return a * b * c * d * e + 10 * jnp.sum(jnp.abs(broken))


def _el_attar(x: Array) -> Array:
    t = np.arange(51) / 10
    y = 0.5 * np.exp(-t) - np.exp(-2 * t) + 0.5 * np.exp(-3 * t)
    y += 1.5 * np.exp(-1.5 * t) * np.sin(7 * t) + np.exp(-2.5 * t) * np.sin(5 * t)
    t, y = _like(x, t, y)
    model = x[0] * jnp.exp(-x[1] * t) * jnp.cos(x[2] * t + x[3]) + x[4] * jnp.exp(-x[5] * t)
    return jnp.sum(jnp.abs(model - y))


def _maxquad(x: Array) -> Array:
    k, i, j = np.ogrid[1:6, 1:11, 1:11]
    off = np.exp(np.minimum(i, j) / np.maximum(i, j)) * np.cos(i * j) * np.sin(k) * (i != j)
    diagonal = i / 10 * np.abs(np.sin(k)) + np.abs(off).sum(axis=2, keepdims=True)
    a, b = _like(x, off + (i == j) * diagonal, (np.exp(i / k) * np.sin(i * k))[..., 0])
    return jnp.max((a @ x - b) @ x)


def _gill(x: Array) -> Array:
    t, degree = np.arange(1, 30)[:, None] / 29, np.arange(10)
    powers, slopes = _like(x, t**degree, degree * t ** (degree - 1.0))
    watson = jnp.sum((slopes @ x - (powers @ x) ** 2 - 1) ** 2)
    return _largest(
        jnp.sum((x - 1) ** 2) + 0.001 * (x @ x - 0.25) ** 2,
        watson + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2,
        jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[1:]) ** 2),
    )


_STEINER_TOWNS = [(0, 2), (2, 3), (3, -1), (4, -0.5), (5, 2), (6, 2)]
_STEINER_END = (5.5, -1)


def _steiner_2(x: Array) -> Array:
    towns, end, spur_costs, road_costs = _like(
        x, _STEINER_TOWNS, [_STEINER_END], [2, 1, 1, 5, 1, 1], [1, 1, 1, 2, 3, 2, 1]
    )
    junctions = x.reshape(2, 6).T
    road = jnp.diff(jnp.concatenate([jnp.zeros_like(end), junctions, end]), axis=0)
    return road_costs @ safe.norm(road, axis=1) + spur_costs @ safe.norm(junctions - towns, axis=1)


def _steiner_2_start() -> np.ndarray:
    places = np.array([*_STEINER_TOWNS, _STEINER_END])
    junctions = [np.zeros(2)]
    for neighbours in places[:-1] + places[1:]:
        junctions.append((junctions[-1] + neighbours) / 3)
    return np.transpose(junctions[1:]).ravel()


def _maxl(x: Array) -> Array:
    return jnp.max(jnp.abs(x))


def _goffin(x: Array) -> Array:
    return x.size * jnp.max(x) - jnp.sum(x)


def _l1hilb(x: Array) -> Array:
    return jnp.sum(jnp.abs(_set_a.hilbert_times(x)))
