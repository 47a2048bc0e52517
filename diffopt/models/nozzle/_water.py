"""Tait's law for water, as functions of the excess density e = rho - 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from diffopt.models.nozzle._elementary import box_cox


class Tait(NamedTuple):
    sound_speed: Array
    """At rest."""
    exponent: Array

    def pressure(self, excess: Array) -> Array:
        return self.sound_speed**2 * box_cox(excess, self.exponent)

    def excess_at(self, pressure: Array) -> Array:
        """-1 for a tension that no density gives."""
        power = jnp.maximum(1 + self.exponent * pressure / self.sound_speed**2, 0)
        return power ** (1 / self.exponent) - 1

    def enthalpy(self, excess: Array) -> Array:
        return self.sound_speed**2 * box_cox(excess, self.exponent - 1)

    def stored_energy(self, excess: Array) -> Array:
        """The work of compression in a unit volume."""
        return (1 + excess) * self.enthalpy(excess) - self.pressure(excess)

    def local_sound_speed(self, excess: Array) -> Array:
        return self.sound_speed * (1 + excess) ** ((self.exponent - 1) / 2)
