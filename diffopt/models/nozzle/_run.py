"""A whole shot in the scheme's units: how it starts, what is tallied and when it stops."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from diffopt.models.nozzle import _scheme
from diffopt.models.nozzle._cannon import Cannon
from diffopt.models.nozzle._flow import FlowStatus
from diffopt.models.nozzle._scheme import Problem, State
from diffopt.models.nozzle._wall import tabulate
from diffopt.models.nozzle._water import Tait

LATEST_EXIT = 10.0
"""In exit times of a straight pipe. A front that is slower is taken never to arrive."""
EXCESS_RANGE = (-0.5, 1.0)
"""Water is nowhere near half or twice its density unless the scheme has blown up."""


class Tally(NamedTuple):
    mass_out: Array
    impulse_out: Array
    energy_out: Array
    dissipated: Array
    slowest_jet: Array
    fastest_jet: Array
    least_excess: Array
    most_excess: Array
    tearing: Array
    steps: Array


class Shot(NamedTuple):
    state: State
    tally: Tally


def time_unit(cannon: Cannon) -> Array:
    return cannon.nozzle_length / cannon.initial_speed


def pressure_unit(cannon: Cannon) -> Array:
    return cannon.density * cannon.initial_speed**2


def prepare(u: Array, cannon: Cannon, courant: Array, cells: int) -> tuple[Problem, Shot]:
    length = cannon.nozzle_length
    water = Tait(cannon.sound_speed / cannon.initial_speed, cannon.tait_exponent)
    piston_mass = cannon.piston_mass / (cannon.density * cannon.barrel_area * length)
    steepness = jnp.max(jnp.abs(u)) * length
    tears_at = water.excess_at(cannon.cavitation_pressure / pressure_unit(cannon))
    fields = steepness, water, piston_mass, courant, jax.lax.stop_gradient(tears_at)
    problem = Problem(tabulate(u * length), *fields)
    state = _scheme.initial_state(
        problem, cannon.column_length / length, cannon.outflow_time / time_unit(cannon), cells
    )
    tally = Tally(*[jnp.zeros((), u.dtype)] * len(Tally._fields))
    return problem, Shot(state, tally)


def advance(problem: Problem, shot: Shot) -> Shot:
    state, report = _scheme.step(problem, shot.state)
    tally = shot.tally
    jet = jnp.where(_scheme.is_flowing_out(shot.state), report.tip_speed, 0)
    lack = jnp.mean(jnp.maximum(problem.tears_at - state.excess, 0) ** 2)
    # The balances measure the scheme's error, which has no useful derivative.
    audit = jax.lax.stop_gradient(report)
    return Shot(
        state,
        Tally(
            mass_out=tally.mass_out + audit.mass_out,
            impulse_out=tally.impulse_out + report.impulse_out,
            energy_out=tally.energy_out + audit.energy_out,
            dissipated=tally.dissipated + audit.dissipated,
            slowest_jet=jnp.minimum(tally.slowest_jet, jax.lax.stop_gradient(jet)),
            fastest_jet=jnp.maximum(tally.fastest_jet, jet),
            least_excess=jnp.minimum(tally.least_excess, jnp.min(state.excess)),
            most_excess=jnp.maximum(tally.most_excess, jnp.max(state.excess)),
            tearing=tally.tearing + lack * (state.time - shot.state.time),
            steps=tally.steps + 1,
        ),
    )


def breakdowns(problem: Problem, shot: Shot) -> dict[FlowStatus, Array]:
    """The ways in which the model can cease to hold, the most fundamental first."""
    state, tally = shot
    sane = (tally.least_excess > EXCESS_RANGE[0]) & (tally.most_excess < EXCESS_RANGE[1])
    late = ~_scheme.is_flowing_out(state) & (state.time > LATEST_EXIT)
    return {
        FlowStatus.UNSTABLE: ~(sane & jnp.isfinite(state.frequency) & (state.frequency > 0)),
        FlowStatus.PISTON_AT_NOZZLE: state.ends[0] >= 0,
        FlowStatus.SUPERSONIC: tally.fastest_jet >= problem.water.sound_speed,
        FlowStatus.NO_JET: late | (tally.slowest_jet < 0),
    }


def running(problem: Problem, shot: Shot) -> Array:
    going = shot.state.outflow_left > 0
    for broken in breakdowns(problem, shot).values():
        going &= ~broken
    return going
