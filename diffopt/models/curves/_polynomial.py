"""Polynomials of low degree on [0, 1], with coefficients highest power first."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def evaluate(coefficients: Array, t: Array | float) -> Array:
    # Unlike the scan in jnp.polyval, this fuses with the arithmetic around it.
    value = jnp.full(jnp.shape(t), coefficients[0])
    for coefficient in coefficients[1:]:
        value = value * t + coefficient
    return value


def derivative(coefficients: Array) -> Array:
    if coefficients.size == 1:
        return jnp.zeros_like(coefficients)
    return coefficients[:-1] * _countdown(coefficients)[1:]


def stretched(curvature: Array, factor: Array) -> Array:
    """The coefficients of k(s) once lengths are measured in units of `factor`."""
    scaled = []
    for index, coefficient in enumerate(curvature):
        # A power of the factor could overflow where the product does not.
        for _ in range(curvature.size - index):
            coefficient = coefficient * factor
        scaled.append(coefficient)
    return jnp.stack(scaled)


def phase_of(curvature: Array, length: Array, start_angle: Array) -> Array:
    """The tangent's angle as a polynomial in the share t = s / length."""
    return jnp.append(stretched(curvature, length) / _countdown(curvature), start_angle)


def largest_size(cubic: Array) -> Array:
    """The largest absolute value, for a degree of at most three."""
    return jnp.max(jnp.abs(evaluate(cubic, _monotone_stretches(cubic))))


def sign_changes(cubic: Array, negligible: Array, length: Array) -> Array:
    """Where the sign changes: three shares of `length` in rising order, filled up with NaN.

    Values below `negligible` have no sign, so a zero at an end or a mere touch does not count.
    """
    knots = lax.stop_gradient(_monotone_stretches(cubic))
    values = evaluate(cubic, knots)
    signs = jnp.where(jnp.abs(values) > negligible, jnp.sign(values), 0)
    last_signs = [signs[0]]
    for sign in signs[1:-1]:
        last_signs.append(jnp.where(sign == 0, last_signs[-1], sign))
    crosses = jnp.stack(last_signs) * signs[1:] < 0

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        beyond = evaluate(cubic, middle) * signs[1:] > 0
        return jnp.where(beyond, low, middle), jnp.where(beyond, middle, high)

    roots = lax.custom_root(
        lambda t: jnp.where(crosses, evaluate(cubic, t), t),
        knots[1:],
        lambda _, high: lax.fori_loop(0, 56, halve, (knots[:-1], high))[1],
        lambda slope, change: change / slope(jnp.ones_like(change)),
    )
    return jnp.sort(jnp.where(crosses, length * roots, jnp.nan))


def _monotone_stretches(cubic: Array) -> Array:
    """Four shares from 0 to 1, between which the polynomial only rises or only falls."""
    a, b, c = lax.stop_gradient(derivative(jnp.pad(cubic, (4 - cubic.size, 0))))
    # This form of the roots loses no digits, and stays right as `a` goes to 0.
    q = -(b + jnp.copysign(jnp.sqrt(b * b - 4 * a * c), b)) / 2
    first, second = (jnp.clip(jnp.nan_to_num(root), 0, 1) for root in (q / a, c / q))
    inner = jnp.minimum(first, second), jnp.maximum(first, second)
    return jnp.stack([jnp.zeros_like(a), *inner, jnp.ones_like(a)])


def _countdown(like: Array) -> np.ndarray:
    return np.arange(like.size, 0, -1, dtype=like.dtype)
