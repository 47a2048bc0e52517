"""Snapshots of a shot, for pictures."""

import jax
import jax.numpy as jnp
from jax import Array

from diffopt.models.nozzle import _run, _scheme
from diffopt.models.nozzle._cannon import Cannon
from diffopt.models.nozzle._flow import FlowHistory
from diffopt.models.nozzle._wall import mesh_between, spread

FRAMES_PER_PHASE = 200


def record(
    cannon: Cannon, problem: _scheme.Problem, start: _run.Shot, end: _run.Shot
) -> FlowHistory:
    """Run the shot again, now that its length is known, and stop at evenly spaced times."""
    cannon, problem, start, end = jax.lax.stop_gradient((cannon, problem, start, end))
    cells = start.state.excess.size
    outflow = start.state.outflow_left - end.state.outflow_left
    shares = jnp.linspace(0, 1, FRAMES_PER_PHASE + 1, dtype=outflow.dtype)
    times = jnp.concatenate(
        [shares[:-1] * (end.state.time - outflow), end.state.time - shares[::-1] * outflow]
    )
    times *= 1 - 1000 * float(jnp.finfo(times.dtype).eps)  # rounding must not skip the exit time

    def run_until(shot: _run.Shot, time: Array) -> tuple[_run.Shot, FlowHistory]:
        shot = jax.lax.while_loop(
            lambda shot: (shot.tally.steps < end.tally.steps) & (shot.state.time < time),
            lambda shot: _run.advance(problem, shot),
            shot,
        )
        state = shot.state
        mesh = mesh_between(problem.wall, state.ends, cells)
        tip = _scheme.tip_speed(mesh, state.excess, state.flux, _scheme.is_flowing_out(state))
        return shot, FlowHistory(
            time=state.time * _run.time_unit(cannon),
            x=spread(state.ends, cells)[1, :-1] * cannon.nozzle_length,
            pressure=problem.water.pressure(state.excess) * _run.pressure_unit(cannon),
            speed=_scheme.between(state.flux) * mesh.narrowness[:-1] * cannon.initial_speed,
            tip_speed=tip * cannon.initial_speed,
        )

    return jax.lax.scan(run_until, start, times)[1]
