"""`simulate`: check the input, run the shot and judge it."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from diffopt._base.options import require_count
from diffopt.models.nozzle import _checks, _history, _run
from diffopt.models.nozzle._cannon import DEFAULT_CANNON, Cannon, allowed_range
from diffopt.models.nozzle._elementary import EXPREL_RANGE
from diffopt.models.nozzle._flow import Flow, FlowStatus
from diffopt.models.nozzle._march import march
from diffopt.models.nozzle._scheme import is_flowing_out, mass_and_energy

DEFAULT_CELLS = 128
DEFAULT_COURANT = 1.2
BALANCE_TOLERANCE = 0.02
"""A flow that gains or loses this share of its mass or energy is called unstable."""


def simulate(
    u: Any,
    cannon: Cannon = DEFAULT_CANNON,
    cells: int = DEFAULT_CELLS,
    *,
    courant: float = DEFAULT_COURANT,
    history: bool = False,
) -> Flow:
    """Fire the cannon through a nozzle of shape `u`.

    Works under `jax.jit` and `jax.vmap`, and in forward and reverse mode with respect to `u` and
    to every constant of `cannon`.

    Args:
        u: d ln(area) / dx in 1/m on equal segments from the entry to the exit. A number stands
            for one segment.
        cannon: The physical constants.
        cells: Cells between the piston and the front. The cost grows with their square.
        courant: Cells that a signal may cross in a time step. The scheme is stable up to 1.4.
        history: Also return snapshots of the flow. They carry no derivative.

    >>> flow = simulate([0.0])  # a straight pipe
    >>> round(float(flow.force)), bool(flow.success)
    (19761, True)
    """
    u = _checks.shape(u, _checks.cannon(cannon))
    cells = require_count("cells", cells, *_checks.CELLS_RANGE)
    _checks.positive("courant", courant)
    cannon, courant = jax.tree.map(lambda x: jnp.asarray(x, u.dtype), (cannon, courant))
    return _simulate(u, cannon, courant, cells, bool(history))


def _is_valid(u: Array, cannon: Cannon, courant: Array) -> Array:
    """The checks that could not raise, because the values were traced."""
    valid = (courant > 0) & jnp.all(jnp.abs(u) * cannon.nozzle_length < EXPREL_RANGE * u.size)
    for field in dataclasses.fields(cannon):
        lower, upper, _ = allowed_range(field.name)
        value = getattr(cannon, field.name)
        valid &= (lower < value) & (value < upper)
    return valid


@partial(jax.jit, static_argnames=("cells", "history"))
def _simulate(u: Array, cannon: Cannon, courant: Array, cells: int, history: bool) -> Flow:
    valid = _is_valid(u, cannon, courant)
    problem, start = _run.prepare(u, cannon, jnp.where(valid, courant, jnp.nan), cells)
    end = march(_run.advance, _run.running, problem, start)
    state, tally = end

    mass, energy = mass_and_energy(problem, start.state)
    mass_left, energy_left = mass_and_energy(problem, state)
    mass_error, energy_error, dissipated = jax.lax.stop_gradient(
        (
            (mass_left + tally.mass_out) / mass - 1,
            (energy_left + tally.energy_out + tally.dissipated) / energy - 1,
            tally.dissipated / energy,
        )
    )
    imbalance = jnp.maximum(jnp.abs(mass_error), jnp.abs(energy_error))
    min_pressure = problem.water.pressure(tally.least_excess) * _run.pressure_unit(cannon)

    faults = {FlowStatus.INVALID_INPUT: ~valid, **_run.breakdowns(problem, end)}
    faults[FlowStatus.UNSTABLE] |= ~(imbalance < BALANCE_TOLERANCE)
    faults[FlowStatus.STEP_LIMIT] = state.outflow_left > 0
    faults[FlowStatus.CAVITATION] = min_pressure < cannon.cavitation_pressure
    status = jnp.select(list(faults.values()), [jnp.int32(code) for code in faults], jnp.int32(0))

    outflow_time = start.state.outflow_left
    force = tally.impulse_out / outflow_time * _run.pressure_unit(cannon) * cannon.barrel_area
    exit_time = (state.time - outflow_time + state.outflow_left) * _run.time_unit(cannon)
    return Flow(
        force=_void_unless(status <= FlowStatus.CAVITATION.value, force),
        exit_time=jnp.where(is_flowing_out(state), exit_time, jnp.nan),
        peak_speed=tally.fastest_jet * cannon.initial_speed,
        min_pressure=min_pressure,
        max_pressure=problem.water.pressure(tally.most_excess) * _run.pressure_unit(cannon),
        mass_error=mass_error,
        energy_error=energy_error,
        energy_dissipated=dissipated,
        steps=tally.steps.astype(jnp.int32),
        status=status,
        _tearing=tally.tearing * problem.water.sound_speed**2,
        history=_history.record(cannon, problem, start, end) if history else None,
    )


def _void_unless(holds: Array, value: Array) -> Array:
    """NaN, with a NaN gradient: a zero gradient would look like an optimum."""
    return value * jnp.where(holds, 1, jnp.nan)
