"""exp(z) - 1 and its relatives as rational functions.

The flow needs their accuracy near zero in every cell at every stage. XLA's own `expm1` and `log1p`
are not vectorised on CPUs, and took about half of the time.
"""

import math

import jax
from jax import Array

# exp(z) = (even + z odd) / (even - z odd) is the [13/13] Pade approximant.
_PADE = [math.comb(13, k) / math.perm(26, k) for k in range(14)]
_ATANH = [2 / (2 * k + 1) for k in range(9)]

EXPREL_RANGE = 12.0
"""`exprel` is good to rounding for |z| < 5, and to five digits up to this size."""


def _horner(coefficients: list[float], z: Array) -> Array:
    total = coefficients[-1] * z + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * z + coefficient
    return total


def exprel(z: Array) -> Array:
    """(exp(z) - 1) / z."""
    even, odd = _horner(_PADE[::2], z * z), _horner(_PADE[1::2], z * z)
    return 2 * odd / (even - z * odd)


def _log1p(x: Array) -> Array:
    """Good to 1e-10 for 1 + x between 0.5 and 2."""
    ratio = x / (2 + x)
    return ratio * _horner(_ATANH, ratio * ratio)


@jax.custom_jvp
def box_cox(x: Array, power: Array) -> Array:
    """((1 + x)^power - 1) / power."""
    log = _log1p(x)
    z = power * log
    even, odd = _horner(_PADE[::2], z * z), _horner(_PADE[1::2], z * z)
    return 2 * log * odd / (even - z * odd)


box_cox.defjvps(
    lambda dx, value, x, power: dx * ((1 + power * value) / (1 + x)),
    lambda dpower, value, x, power: dpower * ((1 + power * value) * _log1p(x) - value) / power,
)
