"""The ten problems of any size by Haarala, Miettinen and Mäkelä (2004)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt import safe
from diffopt.problems._standard_problem import StandardProblem

# Chained Mifflin 2 has no closed form, and the values printed for n = 50 and 200 have five digits.
_CHAINED_MIFFLIN_2_OPTIMA = {2: -1.0, 1000: -706.546}


def set_a(n: int = 1000) -> dict[str, StandardProblem]:
    """The ten problems by Haarala, Miettinen and Mäkelä with `n` unknowns, by name."""
    if n < 2:
        raise ValueError(f"n must be at least 2, not {n}")
    ones, odd = np.ones(n), np.arange(n) % 2 == 0
    problems = [
        StandardProblem("MAXQ", maxq, signed_ramp(n), 0.0),
        StandardProblem("MXHILB", mxhilb, ones.copy(), 0.0),
        StandardProblem("Chained LQ", chained_lq, -0.5 * ones, -(n - 1) * math.sqrt(2)),
        StandardProblem("Chained CB3 I", chained_cb3_1, 2 * ones, 2.0 * (n - 1)),
        StandardProblem("Chained CB3 II", chained_cb3_2, 2 * ones, 2.0 * (n - 1)),
        StandardProblem("Active faces", active_faces, ones.copy(), 0.0),
        StandardProblem("Brown 2", brown_2, np.where(odd, -1.0, 1.0), 0.0),
        StandardProblem(
            "Chained Mifflin 2", chained_mifflin_2, -ones, _CHAINED_MIFFLIN_2_OPTIMA.get(n)
        ),
        StandardProblem("Chained Crescent I", chained_crescent_1, np.where(odd, -1.5, 2.0), 0.0),
        StandardProblem("Chained Crescent II", chained_crescent_2, np.where(odd, -1.5, 2.0), 0.0),
    ]
    return {problem.name: problem for problem in problems}


def signed_ramp(n: int) -> np.ndarray:
    index = np.arange(1.0, n + 1)
    return np.where(index <= n // 2, index, -index)


def hilbert_times(x: Array) -> Array:
    # The Hilbert matrix is constant along its antidiagonals, so it need not be stored.
    return jnp.correlate(1 / jnp.arange(1, 2 * x.size, dtype=x.dtype), x, mode="valid")


def maxq(x: Array) -> Array:
    return jnp.max(x**2)


def mxhilb(x: Array) -> Array:
    return jnp.max(jnp.abs(hilbert_times(x)))


def chained_lq(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(jnp.maximum(-a - b, -a - b + a**2 + b**2 - 1))


def _cb3_pieces(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.stack([a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)])


def chained_cb3_1(x: Array) -> Array:
    return jnp.sum(jnp.max(_cb3_pieces(x), axis=0))


def chained_cb3_2(x: Array) -> Array:
    return jnp.max(jnp.sum(_cb3_pieces(x), axis=1))


def active_faces(x: Array) -> Array:
    return jnp.log1p(jnp.maximum(jnp.abs(jnp.sum(x)), jnp.max(jnp.abs(x))))


def brown_2(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(safe.power(jnp.abs(a), b**2 + 1) + safe.power(jnp.abs(b), a**2 + 1))


def chained_mifflin_2(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    circle = a**2 + b**2 - 1
    return jnp.sum(-a + 2 * circle + 1.75 * jnp.abs(circle))


def _crescent_pieces(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    circle = a**2 + (b - 1) ** 2 - 1
    return jnp.stack([b + circle, b - circle])


def chained_crescent_1(x: Array) -> Array:
    return jnp.max(jnp.sum(_crescent_pieces(x), axis=1))


def chained_crescent_2(x: Array) -> Array:
    return jnp.sum(jnp.max(_crescent_pieces(x), axis=0))
