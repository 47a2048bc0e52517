"""Between the control u and the wall's radius."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.control import is_traced
from diffopt._base.options import require_count
from diffopt.models.nozzle import _checks
from diffopt.models.nozzle._cannon import DEFAULT_CANNON, Cannon


def radii(u: Any, cannon: Cannon = DEFAULT_CANNON) -> Array:
    """The wall's radius, in m, at the ends of the segments: one more value than `u` has."""
    u = _checks.shape(u, _checks.cannon(cannon))
    width = jnp.asarray(cannon.nozzle_length, u.dtype) / u.size
    log_area = jnp.pad(jnp.cumsum(u), (1, 0)) * width
    return jnp.asarray(cannon.barrel_radius, u.dtype) * jnp.exp(log_area / 2)


def from_radii(radii: Any, cannon: Cannon = DEFAULT_CANNON) -> Array:
    """The u of a wall through `radii`, in m, at equal distances from the entry to the exit.

    The first radius is the barrel's.
    """
    radii, cannon = _checks.vector("radii", radii), _checks.cannon(cannon)
    if radii.size < 2:
        raise ValueError("radii needs at least two values: the entry's and the exit's")
    if not is_traced((radii, cannon)):
        if np.min(radii) <= 0:
            raise ValueError(f"radii must be positive, not {np.min(radii)}")
        if not np.isclose(radii[0], cannon.barrel_radius, rtol=1e-5, atol=0):
            raise ValueError(
                f"the first radius must be the barrel's, {cannon.barrel_radius} m, not {radii[0]}"
            )
    width = jnp.asarray(cannon.nozzle_length, radii.dtype) / (radii.size - 1)
    return 2 * jnp.diff(jnp.log(radii)) / width


def cone(exit_radius: Any, cannon: Cannon = DEFAULT_CANNON, *, segments: int = 64) -> Array:
    """The u of a cone from the barrel to `exit_radius`, in m.

    >>> [round(float(r), 3) for r in radii(cone(0.013, segments=2))]
    [0.033, 0.023, 0.013]
    """
    _checks.positive("exit_radius", exit_radius)
    segments = require_count("segments", segments, 1, _checks.MAX_SEGMENTS)
    (exit_radius,) = _checks.vector("exit_radius", exit_radius)
    barrel_radius = jnp.asarray(_checks.cannon(cannon).barrel_radius, exit_radius.dtype)
    return from_radii(jnp.linspace(barrel_radius, exit_radius, segments + 1), cannon)
