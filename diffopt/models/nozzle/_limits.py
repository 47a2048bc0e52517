"""Limits on a design, and the unknowns that the search moves."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt.models.nozzle import _checks
from diffopt.models.nozzle._cannon import Cannon
from diffopt.models.nozzle._flow import Flow
from diffopt.models.nozzle._shape import radii

_STEEPEST_FALL = 4.0
"""The most that ln(area) may fall in one segment at the barrel's radius, with no limit on slope."""
_MAX_MACH = 0.95
"""The model ends at 1. A search can follow a limit short of that edge, but not the edge."""
_MAX_TENSION = 0.25
"""As a share of Tait's B, the other edge of the model. Only a bore that widens gets near it."""

_TEARING_MARGIN = 2e-3
"""In water hammers. A penalty leaves about this much of the tension that it is paid for."""
_MARGIN = 2e-4
LIMIT_COUNT = 5


class Limits(NamedTuple):
    """A limit that was not asked for is infinite, or a zero radius."""

    max_slope: float
    min_exit_radius: float
    max_exit_radius: float
    min_pressure: float
    max_pressure: float
    may_widen: bool

    @classmethod
    def checked(cls, cannon: Cannon, may_widen: bool = False, **given: float | None) -> "Limits":
        chosen = {name: value for name, value in given.items() if value is not None}
        if chosen.get("min_pressure") == -math.inf:
            del chosen["min_pressure"]
        for name, value in chosen.items():
            (_checks.negative if name == "min_pressure" else _checks.positive)(name, value)
        bulk = float(cannon.density * cannon.sound_speed**2 / cannon.tait_exponent)
        lowest = -_MAX_TENSION * bulk if may_widen else -math.inf
        values: dict[str, Any] = {name: float(value) for name, value in chosen.items()}
        limits = cls(math.inf, 0.0, math.inf, lowest, math.inf, may_widen)._replace(**values)
        widest = min(limits.max_exit_radius, math.inf if may_widen else float(cannon.barrel_radius))
        if limits.min_exit_radius * 1.001 > widest:
            raise ValueError(
                f"min_exit_radius must be at least 0.1% below the barrel's radius and "
                f"max_exit_radius, but {limits.min_exit_radius} m is not below {widest} m"
            )
        return limits

    def excesses(self, u: Array, cannon: Cannon, flow: Flow) -> Array:
        """By how much the limits on radius, pressure and speed are broken; below 0 if they hold."""
        exit_radius = radii(u, cannon)[-1]
        water_hammer = _water_hammer(cannon)
        excesses = [
            (self.min_exit_radius - exit_radius) / cannon.barrel_radius,
            (exit_radius - self.max_exit_radius) / cannon.barrel_radius,
            (flow.max_pressure - self.max_pressure) / water_hammer,
            flow.peak_speed / cannon.sound_speed - _MAX_MACH,
            (self.min_pressure - flow.min_pressure) / water_hammer,
        ]
        return jnp.maximum(jnp.stack(excesses), -1)

    def margins(self, cannon: Cannon) -> np.ndarray:
        """How far within each limit a search aims. Every flow starts at a pressure of 0."""
        margins = np.full(LIMIT_COUNT, _MARGIN)
        margins[-1] = min(_MARGIN, -self.min_pressure / _water_hammer(cannon) / 2)
        return margins

    def wary(self, cannon: Cannon) -> Cannon:
        """The cannon whose water tears a little above `min_pressure`."""
        hammer = _water_hammer(cannon)
        aim = np.clip(self.min_pressure / hammer + _TEARING_MARGIN, -1e3, -1e-9)
        return dataclasses.replace(cannon, cavitation_pressure=float(aim * hammer))

    def bounds(self, cannon: Cannon, segments: int) -> tuple[float, float]:
        width = cannon.nozzle_length / segments
        fall = min(2 * self.max_slope * width / cannon.barrel_radius, _STEEPEST_FALL)
        steepest = fall * math.sqrt(segments)
        return -steepest, steepest if self.may_widen else 0.0


def _water_hammer(cannon: Cannon) -> Any:
    return cannon.density * cannon.sound_speed * cannon.initial_speed


def to_shape(unknowns: Array, cannon: Cannon) -> Array:
    """The u whose wall has the given slopes, each where its segment starts and is steepest.

    With slopes as the unknowns a limit on them is a plain bound. They are scaled so that their
    Euclidean norm is an L2 norm along the nozzle, whatever the number of segments.
    """

    def along(radius: Array, slope: Array) -> tuple[Array, Array]:
        fall = slope / radius
        return radius * jnp.exp(fall / 2), fall

    falls = jax.lax.scan(along, jnp.ones((), unknowns.dtype), unknowns / unknowns.size**0.5)[1]
    return falls * unknowns.size / cannon.nozzle_length


def to_unknowns(u: Any, cannon: Cannon, segments: int) -> np.ndarray:
    """The inverse of `to_shape`, for a u on any number of segments."""
    log_area = np.r_[0, np.cumsum(u)] * cannon.nozzle_length / len(u)
    log_area = np.interp(np.linspace(0, len(u), segments + 1), np.arange(len(u) + 1), log_area)
    return np.diff(log_area) * np.exp(log_area[:-1] / 2) * math.sqrt(segments)
