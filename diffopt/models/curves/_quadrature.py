"""Integrals of the cosine and sine of a polynomial, which give a curve its points."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.linalg import dot
from diffopt.models.curves._polynomial import derivative, evaluate

_RADIANS_PER_PANEL = 20
_MAX_PANELS = 1000


class Rule(NamedTuple):
    """Gauss-Legendre quadrature."""

    nodes: int
    adaptive: bool = True
    """Whether to take as many panels as the turning angle needs, or just one."""


ACCURATE = Rule(24)
FINER = Rule(32)


def mean_direction(phase: Array, rule: Rule = ACCURATE) -> Array:
    """The means of cos(phase(t)) and sin(phase(t)) over [0, 1]."""
    return _moments(phase, 1, rule)[:, 0]


def displacement(phase: Array, share: Array, rule: Rule = ACCURATE) -> Array:
    """The integrals of cos(phase(t)) and sin(phase(t)) from 0 to `share`."""
    degree = phase.size - 1
    shortened = jnp.stack([term * share ** (degree - i) for i, term in enumerate(phase)])
    return share * mean_direction(shortened, rule)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _moments(phase: Array, count: int, rule: Rule) -> Array:
    """The integrals of t^j cos(phase(t)) and t^j sin(phase(t)) over [0, 1], for j < count."""
    nodes, weights = (part.astype(phase.dtype) for part in gauss(rule.nodes))

    def integrate(t: Any, weights: Any) -> Array:
        weighted = jnp.stack([weights * t**power for power in range(count)], axis=1)
        return jnp.stack([dot(wave, weighted) for wave in _cos_and_sin(evaluate(phase, t))])

    if not rule.adaptive:
        return integrate(nodes, weights)
    rate = jnp.max(jnp.abs(evaluate(derivative(phase), jnp.linspace(0, 1, 9, dtype=phase.dtype))))
    needed = jnp.floor(rate / _RADIANS_PER_PANEL + 1.5)
    panels = jnp.where(needed <= _MAX_PANELS, needed, 0)

    def add_panel(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, total = carry
        return done + 1, total + integrate((done + nodes) / panels, weights / panels)

    empty = jnp.zeros_like(panels), jnp.zeros((2, count), phase.dtype)
    total = lax.while_loop(lambda carry: carry[0] < panels, add_panel, empty)[1]
    return jnp.where(panels > 0, total, jnp.nan)


@_moments.defjvp
def _moments_jvp(count: int, rule: Rule, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # A moment's derivatives are higher moments, so the loop over panels is never differentiated.
    (phase,), (change,) = primals, tangents
    moments = _moments(phase, count + phase.size - 1, rule)
    turned = jnp.stack([-moments[1], moments[0]])
    terms = [change[-1 - power] * turned[:, power : power + count] for power in range(phase.size)]
    return moments[:, :count], functools.reduce(jnp.add, terms)


@functools.cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _cos_and_sin(angle: Array) -> tuple[Array, Array]:
    """Taylor series, exact to rounding. On a CPU, XLA vectorises these but not its own cosine."""
    half_turns = jnp.floor(angle * (1 / math.pi) + 0.5)
    rest = angle - half_turns * math.pi
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
    square = rest * rest
    cos = sin = jnp.zeros_like(angle)
    for n in reversed(range(11 if angle.dtype == jnp.float64 else 7)):
        cos = cos * square + (-1) ** n / math.factorial(2 * n)
        sin = sin * square + (-1) ** n / math.factorial(2 * n + 1)
    return sign * cos, sign * rest * sin
