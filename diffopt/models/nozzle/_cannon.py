"""The physical constants of a water cannon."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

_POSITIVE = (0.0, math.inf, "positive and finite")
_RANGES = {
    "tait_exponent": (1.0, math.inf, "finite and above 1"),
    "cavitation_pressure": (-math.inf, 0.0, "finite and below 0, which is the atmosphere"),
}


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, kw_only=True)
class Cannon:
    """A piston that drives a column of water from a barrel through a nozzle, in SI units.

    The defaults are those of Tolstykh (2024). The paper gives no piston mass, Tait exponent or
    cavitation pressure, so those three are assumed. Water follows Tait's law
    p = B ((rho / density)^n - 1), with n = `tait_exponent` and B = density sound_speed^2 / n.
    Pressures are measured from the atmosphere's.

    A cannon is a pytree: `jax.grad` with respect to it gives a `Cannon` of derivatives.
    """

    barrel_radius: Any = 0.033
    """Radius of the barrel, m."""
    nozzle_length: Any = 0.253
    """Length of the nozzle, m."""
    column_length: Any = 0.28
    """Initial length of the water column, m."""
    initial_speed: Any = 76.0
    """Initial speed of the piston and the water, m/s."""
    piston_mass: Any = 2.25
    """Mass of the piston, kg."""
    density: Any = 1000.0
    """Density of the water at rest, kg/m3."""
    sound_speed: Any = 1475.0
    """Speed of sound in the water at rest, m/s."""
    tait_exponent: Any = 7.15
    """Exponent n of Tait's law."""
    outflow_time: Any = 3e-4
    """Time over which the jet's force is averaged, s."""
    cavitation_pressure: Any = -1e5
    """Gauge pressure at which the water cavitates, Pa."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            _check(field.name, getattr(self, field.name))

    @property
    def barrel_area(self) -> Any:
        """Cross-section of the barrel, m2."""
        return math.pi * self.barrel_radius**2

    @property
    def energy(self) -> Any:
        """Initial kinetic energy of the piston and the water, J."""
        water_mass = self.density * self.barrel_area * self.column_length
        return 0.5 * (self.piston_mass + water_mass) * self.initial_speed**2

    @property
    def force_bound(self) -> Any:
        """The force, in N, that no nozzle with u <= 0 can exceed.

        The jet carries at most the initial energy E, so by Hoelder's inequality
        force^1.5 <= 2 E sqrt(density barrel_area) / outflow_time.
        """
        root = (self.density * self.barrel_area) ** 0.5
        return (2 * self.energy * root / self.outflow_time) ** (2 / 3)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        names = [field.name for field in dataclasses.fields(self)]
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "Cannon":
        # Derivatives and vmap's axes travel in this container too, so nothing is checked.
        cannon = object.__new__(cls)
        for field, leaf in zip(dataclasses.fields(cls), leaves, strict=True):
            object.__setattr__(cannon, field.name, leaf)
        return cannon


def allowed_range(name: str) -> tuple[float, float, str]:
    """The open interval that a constant must lie in, and that interval in words."""
    return _RANGES.get(name, _POSITIVE)


def _check(name: str, value: Any) -> None:
    if isinstance(value, jax.core.Tracer):
        return
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "iuf" or isinstance(value, list | tuple):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    lower, upper, words = allowed_range(name)
    if not np.all((lower < numbers) & (numbers < upper)):
        raise ValueError(f"{name} must be {words}, not {value}")


DEFAULT_CANNON = Cannon()
