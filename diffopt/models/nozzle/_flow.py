"""What a simulation returns."""

import dataclasses
import enum
from typing import Any

import jax
import numpy as np
from jax import Array


class FlowStatus(enum.IntEnum):
    """Whether the model held. From `SUPERSONIC` on, the force is NaN."""

    OK = 0
    CAVITATION = 1
    SUPERSONIC = 2
    PISTON_AT_NOZZLE = 3
    NO_JET = 4
    UNSTABLE = 5
    STEP_LIMIT = 6
    INVALID_INPUT = 7

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


_MESSAGES = {
    FlowStatus.OK: "The flow stayed within the model.",
    FlowStatus.CAVITATION: (
        "The pressure fell below the cavitation pressure. Real water would tear there, and the "
        "force is that of water that bears tension. Use a gentler shape."
    ),
    FlowStatus.SUPERSONIC: "The jet became supersonic, and would break up. Widen the exit.",
    FlowStatus.PISTON_AT_NOZZLE: (
        "The piston reached the nozzle before the outflow ended. Use a longer column, a narrower "
        "nozzle or a shorter outflow time."
    ),
    FlowStatus.NO_JET: (
        "The water turned back: it never reached the exit, or the jet stopped before the outflow "
        "time was over. Widen the nozzle or shorten the outflow time."
    ),
    FlowStatus.UNSTABLE: (
        "The time step was unstable or the grid too coarse: the solution blew up, or lost its "
        "balance of mass or energy. Lower `courant` or use more cells."
    ),
    FlowStatus.STEP_LIMIT: (
        "The flow needs too many time steps. Use fewer cells, a lower sound speed or a shorter "
        "outflow time."
    ),
    FlowStatus.INVALID_INPUT: "u is not finite or too steep, or a constant is out of its range.",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FlowHistory:
    """Snapshots of the flow, one a row. Half of them cover the outflow."""

    time: Array
    """s."""
    x: Array
    """The cells' centres, m from the nozzle's entry."""
    pressure: Array
    """Pa."""
    speed: Array
    """m/s."""
    tip_speed: Array
    """Of the front, and after the exit time of the jet, m/s."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flow:
    """One shot of the cannon. After a breakdown, the extremes are those seen until then."""

    force: Array
    """Mean momentum flux of the jet over the outflow time, N. NaN if the model broke down."""
    exit_time: Array
    """When the front reached the exit, s. NaN if it did not."""
    peak_speed: Array
    """Of the jet, m/s."""
    min_pressure: Array
    """Over all places and times, Pa."""
    max_pressure: Array
    mass_error: Array
    """Mass left plus mass shot, over the initial mass, minus 1."""
    energy_error: Array
    """The same for energy, with `energy_dissipated` counted as spent."""
    energy_dissipated: Array
    """The share of the initial energy that shocks, and the viscosity that captures them, took."""
    steps: Array
    status: Array
    """A `FlowStatus` code."""
    _tearing: Array
    """The square of how far the pressure is below the cavitation pressure, in water hammers: its
    mean over the water, integrated over the time in which the piston would pass the nozzle."""
    history: FlowHistory | None = None

    @property
    def success(self) -> Array:
        return self.status == FlowStatus.OK.value

    @property
    def message(self) -> Any:
        """The status in words, with advice: a nested list for a batch. Not for use in `jit`."""
        return np.array([_MESSAGES[code] for code in FlowStatus])[np.asarray(self.status)].tolist()
