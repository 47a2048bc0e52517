"""One time step of the flow.

The state is the excess density e = rho - 1 in each cell and the volume flux q = w area at each
node, on a uniform mesh that stretches from the piston to the front (later, to the exit). The
equations are taken in the form

    (rho area)_t + Q_x = 0,   Q = rho q,
    w_t + H_x = 0,            H = w^2 / 2 + enthalpy(rho).

Q and H are continuous across a step in the wall, and u does not appear: the wall enters only
through each cell's exact volume and each node's exact inertance. That is why stepped shapes stay
accurate. The scheme is of second order: centred differences, the classical Runge-Kutta method on
the mesh of the step's midpoint, and a viscosity that acts at shocks.

Units are the nozzle's length, the barrel's area, the initial speed and the density at rest. Ends
are set with `pad`, because XLA does not vectorise a kernel that holds a `concatenate`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt.models.nozzle._wall import Mesh, mesh_between, spread
from diffopt.models.nozzle._water import Tait

RIPPLE_VISCOSITY = 0.03
"""Weight of the fourth difference that damps waves a few cells long."""
SHOCK_VISCOSITY = 2.0
"""Weight of von Neumann and Richtmyer's quadratic viscosity."""
MAX_VISCOSITY = 0.15
"""Its cap, as a share of the sound speed, which keeps the explicit update stable."""
STEPS_PER_FOLD = 4.0
"""Time steps, at least, in which the front may pass an e-fold change of area."""

_MIN_MARKS = 16
_STAGE_REACH = (1 / 2, 1 / 2, 1, 0)
_STAGE_WEIGHT = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Problem(NamedTuple):
    wall: Array
    steepness: Array
    """The largest |u|."""
    water: Tait
    piston_mass: Array
    courant: Array
    tears_at: Array
    """The excess density at the cavitation pressure."""


class State(NamedTuple):
    excess: Array
    flux: Array
    """Node 0 is the piston, so `flux[0]` is its speed."""
    ends: Array
    """Where the piston and the front are. The front stays at 1, the exit, once it is there."""
    end_speeds: Array
    end_trends: Array
    """How fast the flux at the two ends changed in the last step."""
    frequency: Array
    """The most cells that a signal crosses in unit time."""
    marks_passed: Array
    time: Array
    outflow_left: Array


class Report(NamedTuple):
    """What happened in one step."""

    tip_speed: Array
    """Of the front or the jet, at the step's start."""
    mass_out: Array
    impulse_out: Array
    energy_out: Array
    dissipated: Array


def initial_state(problem: Problem, column_length: Array, outflow_time: Array, cells: int) -> State:
    dtype = column_length.dtype
    return State(
        excess=jnp.zeros(cells, dtype),
        flux=jnp.ones(cells + 1, dtype),
        ends=jnp.pad(-column_length[None], (0, 1)),
        end_speeds=jnp.ones(2, dtype),
        end_trends=jnp.zeros(2, dtype),
        frequency=jnp.maximum(
            problem.water.sound_speed * cells / column_length, STEPS_PER_FOLD * problem.steepness
        ),
        marks_passed=jnp.zeros((), dtype),
        time=jnp.zeros((), dtype),
        outflow_left=outflow_time,
    )


def is_flowing_out(state: State) -> Array:
    return state.ends[1] >= 1


def between(values: Array) -> Array:
    return 0.5 * (values[1:] + values[:-1])


def mass_flux(excess: Array, flux: Array) -> Array:
    """Q at the nodes. Ahead of the last cell the density is the atmosphere's."""
    around = jnp.pad(excess, 1)
    share_ahead = np.r_[1, np.full(excess.size, 0.5)].astype(excess.dtype)
    return (1 + 0.5 * around[:-1] + share_ahead * around[1:]) * flux


def tip_speed(mesh: Mesh, excess: Array, flux: Array, flowing: Array) -> Array:
    # The last node stands for half a cell. Over it q is level at a front, and Q at the exit.
    return flux[-1] * (1 + jnp.where(flowing, 0.5 * excess[-1], 0)) * mesh.narrowness[-1]


def mark_count(segments: int, cells: int) -> int:
    return segments * math.ceil(_MIN_MARKS / segments) if segments <= 2 * cells else cells


def _next_mark(problem: Problem, state: State) -> Array:
    """Where the front must next end a step: at each corner of the wall, and last at the exit.

    The exit time is then continuous in the shape. Steps that straddled the corners would ripple
    the force by 1e-4 as the shape changes, and its gradient by tens of percent.
    """
    marks = mark_count(problem.wall.shape[1] - 1, state.excess.size)
    ahead = state.marks_passed + 1
    return jnp.where(ahead < marks, jax.lax.stop_gradient(ahead) / marks, 1)


def _duration(problem: Problem, state: State, front_speed: Array) -> tuple[Array, Array]:
    """The step's length, cut to end at a mark or with the outflow, and whether it is at a mark."""
    longest = problem.courant / state.frequency
    flowing, gap = is_flowing_out(state), _next_mark(problem, state) - state.ends[1]
    lands = ~flowing & (front_speed * longest >= gap)
    to_mark = jnp.where(lands, gap / jnp.where(lands, front_speed, 1), longest)
    return jnp.where(flowing, jnp.minimum(longest, state.outflow_left), to_mark), lands


def _convect(
    problem: Problem, state: State, mesh: Mesh, end_speeds: Array, dt: Array
) -> tuple[Array, Array, Array]:
    """The mean rates of e and q over an inviscid step, and the tip's speed at each stage."""
    water, cells, dtype = problem.water, state.excess.size, dt.dtype
    flowing = is_flowing_out(state)
    node_speed, centre_speed = spread(end_speeds, cells)
    narrowness = mesh.narrowness[:-1]
    sweep = np.r_[0, np.full(cells, 0.5)].astype(dtype) * mesh.area * node_speed
    drift = 0.5 * narrowness * centre_speed[:-1]
    inertia = mesh.inertance + jnp.pad(problem.piston_mass[None], (0, cells))

    def rates(excess: Array, flux: Array) -> tuple[tuple[Array, Array], Array]:
        swept = sweep * jnp.diff(jnp.pad(excess, 1))
        filling = swept[1:] + swept[:-1] - jnp.diff(mass_flux(excess, flux))

        head = water.enthalpy(excess) + 0.5 * (between(flux) * narrowness) ** 2
        drifted = drift * jnp.diff(flux)
        tip = tip_speed(mesh, excess, flux, flowing)
        on_piston = (head - drifted)[:1] - water.pressure(excess[:1])
        push = (
            jnp.pad(drifted + head, (1, 0))
            + jnp.pad(drifted - head, (0, 1))
            + jnp.pad(on_piston, (0, cells))
            - jnp.pad(0.5 * tip[None] ** 2, (cells, 0))
        )
        return (filling / mesh.volume, push / inertia), tip

    start = state.excess, state.flux

    def stage(carry: Any, coefficients: Any) -> tuple[Any, Array]:
        (point, mean), (reach, weight) = carry, coefficients
        slope, tip = jax.checkpoint(rates, prevent_cse=False)(*point)
        point = jax.tree.map(lambda a, b: a + reach * dt * b, start, slope)
        return (point, jax.tree.map(lambda a, b: a + weight * b, mean, slope)), tip

    tableau = np.array([_STAGE_REACH, _STAGE_WEIGHT], dtype).T
    (_, mean), tips = jax.lax.scan(stage, (start, jax.tree.map(jnp.zeros_like, start)), tableau)
    return mean[0], mean[1], tips


def _viscous_head(water: Tait, mesh: Mesh, expansion: Array) -> Array:
    """What viscosity adds to H. It vanishes in steady flow, whatever the wall's shape."""
    weight = jnp.minimum(mesh.volume[1:], mesh.volume[:-1])
    ripple = jnp.diff(jnp.pad(weight * jnp.diff(expansion), 1)) / mesh.volume
    jump = expansion * mesh.width
    shock = jnp.minimum(SHOCK_VISCOSITY * jnp.abs(jump), MAX_VISCOSITY * water.sound_speed)
    return RIPPLE_VISCOSITY * water.sound_speed * mesh.width * ripple - shock * jump


def _frequency(
    problem: Problem, mesh: Mesh, excess: Array, flux: Array, end_speeds: Array
) -> Array:
    narrowness = mesh.narrowness[:-1]
    slip = between(flux) * narrowness - spread(end_speeds, excess.size)[1, :-1]
    # Beside a step that is shorter than a cell, water crosses far less than a cell's width.
    crossings = jnp.abs(slip) * narrowness / mesh.inertance[1:]
    waves = problem.water.local_sound_speed(jnp.max(excess)) / mesh.width + jnp.max(crossings)
    return jnp.maximum(waves, STEPS_PER_FOLD * problem.steepness * flux[-1] * mesh.narrowness[-1])


def step(problem: Problem, state: State) -> tuple[State, Report]:
    cells, flowing = state.excess.size, is_flowing_out(state)

    half = _duration(problem, state, state.end_speeds[1])[0] / 2
    mesh = mesh_between(problem.wall, state.ends + half * state.end_speeds, cells)
    piston_speed, front_flux = state.flux[::cells] + half * state.end_trends
    end_speeds = jnp.stack([piston_speed, jnp.where(flowing, 0, front_flux * mesh.narrowness[-1])])
    dt, lands = _duration(problem, state, end_speeds[1])

    excess_rate, flux_rate, tips = _convect(problem, state, mesh, end_speeds, dt)
    excess, flux = state.excess + dt * excess_rate, state.flux + dt * flux_rate

    expansion = jnp.diff(mass_flux(excess, flux)) / mesh.volume
    viscous = _viscous_head(problem.water, mesh, expansion)
    inertia = mesh.inertance + jnp.pad(problem.piston_mass[None], (0, cells))
    flux = flux - dt * jnp.diff(jnp.pad(viscous, 1)) / inertia

    piston, front = state.ends + dt * end_speeds
    front = jnp.where(lands, _next_mark(problem, state), front)
    exits = lands & (front >= 1)
    # `tip_speed` reads the last node differently from now on, and the speed must not jump.
    flux = flux / (1 + jnp.pad(jnp.where(exits, 0.5 * excess[-1:], 0), (cells, 0)))

    def blend(old: Array, new: Array) -> Array:
        # A step that is cut to nothing must change nothing.
        return old + dt * state.frequency / problem.courant * (new - old)

    outflow = jnp.where(flowing, dt, 0)
    parcels = outflow / mesh.narrowness[-1] * np.array(_STAGE_WEIGHT, dt.dtype) * tips
    advanced = State(
        excess=excess,
        flux=flux,
        ends=jnp.stack([piston, front]),
        end_speeds=blend(state.end_speeds, end_speeds) * jnp.stack([1, jnp.where(exits, 0, 1.0)]),
        end_trends=blend(state.end_trends, flux_rate[::cells]),
        frequency=blend(state.frequency, _frequency(problem, mesh, excess, flux, end_speeds)),
        marks_passed=state.marks_passed + jnp.where(lands, 1, 0),
        time=state.time + dt,
        outflow_left=state.outflow_left - outflow,
    )
    return advanced, Report(
        tip_speed=tips[0],
        mass_out=jnp.sum(parcels),
        impulse_out=jnp.sum(parcels * tips),
        energy_out=0.5 * jnp.sum(parcels * tips**2),
        dissipated=-dt * jnp.sum(viscous * expansion * mesh.volume),
    )


def mass_and_energy(problem: Problem, state: State) -> tuple[Array, Array]:
    """The water's mass, and the energy of the water and the piston, between the mesh's ends."""
    mesh = mesh_between(problem.wall, state.ends, state.excess.size)
    momentum = mass_flux(state.excess, state.flux) * mesh.inertance
    kinetic = 0.5 * (jnp.sum(momentum * state.flux) + problem.piston_mass * state.flux[0] ** 2)
    stored = jnp.sum(mesh.volume * problem.water.stored_energy(state.excess))
    return jnp.sum(mesh.volume * (1 + state.excess)), kinetic + stored
