"""Checks of the arguments that the public functions share."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.control import is_traced
from diffopt.models.nozzle._cannon import Cannon
from diffopt.models.nozzle._elementary import EXPREL_RANGE

CELLS_RANGE = (8, 20_480)
MAX_SEGMENTS = 100_000


def cannon(value: Any) -> Cannon:
    if not isinstance(value, Cannon):
        raise TypeError(f"cannon must be a nozzle.Cannon, not {type(value).__name__}")
    for name, constant in vars(value).items():
        if jnp.ndim(constant) != 0:
            raise ValueError(
                f"cannon.{name} must be one number, not an array of shape {jnp.shape(constant)}; "
                "use jax.vmap for a batch"
            )
    return value


def positive(name: str, value: Any) -> None:
    if not is_traced(value) and not 0 < _real(name, value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")


def negative(name: str, value: Any) -> None:
    if not -math.inf < _real(name, value) < 0:
        raise ValueError(f"{name} must be finite and below 0, the atmosphere's, not {value}")


def _real(name: str, value: Any) -> float:
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one real number, not {value!r}")
    return float(value)


def vector(name: str, values: Any) -> Array:
    """`values` as a floating vector that is finite, as far as can be known."""
    try:
        array = jnp.atleast_1d(jnp.asarray(values))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if jnp.isdtype(array.dtype, ("bool", "complex floating")):
        raise TypeError(f"{name} must be an array of real numbers, not of {array.dtype}")
    if array.ndim != 1 or array.size == 0:
        raise ValueError(
            f"{name} must be a vector with at least one entry, not of shape {array.shape}; "
            "use jax.vmap for a batch"
        )
    if not is_traced(array) and not (is_finite := np.isfinite(np.asarray(array))).all():
        raise ValueError(f"{name}[{np.argmin(is_finite)}] is not finite")
    # Half precision cannot resolve the change in density.
    return array.astype(jnp.float32 if array.dtype == jnp.float32 else float)


def shape(u: Any, cannon: Cannon) -> Array:
    u = vector("u", u)
    if not is_traced((u, cannon.nozzle_length)):
        steepest = float(np.max(np.abs(u)))
        if steepest * float(cannon.nozzle_length) >= EXPREL_RANGE * u.size:
            raise ValueError(
                f"|u| = {steepest:g} 1/m changes the area more than {math.exp(EXPREL_RANGE):.0f} "
                "times within one segment; u is d ln(area) / dx with x in metres"
            )
    return u
