"""The equations that a fitted curve satisfies, as Zhydkov states them."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from diffopt._base.inputs import as_floats
from diffopt.models.curves._polynomial import evaluate, phase_of
from diffopt.models.curves._quadrature import ACCURATE, Rule, mean_direction


def quadratic_residuals(
    unknowns: ArrayLike, start: ArrayLike, end: ArrayLike, control: ArrayLike
) -> Array:
    """f1 to f5 of (3.20)-(3.24) at (a, b, c, S, s_p), for k(s) = a s^2 + b s + c.

    They are the misses in the end's x, y and angle and in the control's x and angle. The other
    arguments are those of `fit_quadratic`.
    """
    unknowns = as_floats(unknowns)
    start, end, control = (jnp.asarray(row, unknowns.dtype) for row in (start, end, control))
    return residuals(unknowns, start, end, control, ACCURATE)


def cubic_residuals(unknowns: ArrayLike, start: ArrayLike, end: ArrayLike) -> Array:
    """f1 to f4 of (4.10)-(4.13) at (a, b, c, S), for k(s) = a s^3 + b s^2 + c s + k(0).

    They are the misses in the end's x, y, angle and curvature. The other arguments are those of
    `fit_cubic`.
    """
    unknowns = as_floats(unknowns)
    start, end = (jnp.asarray(row, unknowns.dtype) for row in (start, end))
    return residuals(unknowns, start, end, None, ACCURATE)


def residuals(
    unknowns: Array, start: Array, end: Array, control: Array | None, rule: Rule
) -> Array:
    """Those of the quadratic problem, or without a control those of the cubic one."""
    curvature, length = curvature_of(unknowns, start), unknowns[3]

    def reached(s: Array) -> Array:
        phase = phase_of(curvature, s, start[2])
        return jnp.append(s * mean_direction(phase, rule), evaluate(phase, 1.0))

    origin = start[:3].at[2].set(0)
    at_end = end[:3] - origin - reached(length)
    if control is None:
        return jnp.append(at_end, end[3] - evaluate(curvature, length))
    return jnp.append(at_end, control - origin[::2] - reached(unknowns[4])[::2])


def curvature_of(unknowns: Array, start: Array) -> Array:
    """The coefficients of k(s). A start that has a curvature supplies the last one."""
    return jnp.append(unknowns[:3], start[3:])
