"""The flow against closed forms, reference values and other solvers."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.nozzle_accuracy import stepped
from benchmarks.nozzle_peers import NumpyFlow, incompressible
from diffopt.models import nozzle
from diffopt.models.nozzle import Cannon, FlowStatus
from diffopt.models.nozzle._elementary import box_cox, exprel

PIPE = np.zeros(64)


def test_the_pipe_is_exact():
    flow = nozzle.simulate(PIPE)
    assert flow.force == pytest.approx(1000 * math.pi * 0.033**2 * 76**2, rel=1e-12)
    assert flow.exit_time == pytest.approx(0.253 / 76, rel=1e-12)
    assert flow.peak_speed == pytest.approx(76, rel=1e-12)
    assert abs(flow.min_pressure) + abs(flow.max_pressure) < 1e-3
    assert flow.success


# From a third-order scheme on Riemann invariants. For 5 mm it gives 3.5e4 N on 80 cells, and needs
# 640 to settle: see the next test.
@pytest.mark.parametrize(
    ("radius", "force", "exit_time", "peak_speed"),
    [(0.02, 3.99e4, 2.267e-3, 181), (0.01, 5.96e4, 1.657e-3, 508), (0.005, 3.42e4, 1.422e-3, 1136)],
)
def test_cones_match_the_reference(radius, force, exit_time, peak_speed):
    flow = nozzle.simulate(nozzle.cone(radius))
    assert flow.success
    assert flow.force == pytest.approx(force, rel=0.01)
    assert flow.exit_time == pytest.approx(exit_time, rel=0.01)
    assert flow.peak_speed == pytest.approx(peak_speed, rel=0.01)
    assert abs(flow.mass_error) < 5e-3
    assert abs(flow.energy_error) + abs(flow.energy_dissipated) < 5e-3


def test_the_narrow_cone_is_the_limit_of_the_independent_solver():
    coarse, fine = (nozzle.adjoint(nozzle.cone(0.005), cells=n).force for n in (80, 160))
    assert coarse == pytest.approx(3.5e4, rel=0.01)
    force = nozzle.simulate(nozzle.cone(0.005)).force
    assert abs(fine - force) < abs(coarse - force) / 4


def test_the_scheme_is_of_second_order():
    times = [nozzle.simulate(nozzle.cone(0.01), cells=n).exit_time for n in (32, 128, 512)]
    assert math.log((times[0] - times[1]) / (times[1] - times[2]), 4) > 1.7


def test_a_stepped_shape_does_not_exploit_the_grid():
    coarse, default, fine = (nozzle.simulate(stepped(), cells=n) for n in (32, 128, 512))
    assert coarse.force == pytest.approx(float(fine.force), rel=0.01)
    assert default.force == pytest.approx(float(fine.force), rel=1e-3)
    assert abs(default.mass_error) < 5e-3
    assert abs(default.energy_error) + default.energy_dissipated < 5e-3


def test_a_very_high_sound_speed_gives_the_incompressible_solution():
    cannon = Cannon(sound_speed=6e4)
    flow = nozzle.simulate(nozzle.cone(0.01), cannon)
    force, exit_time = incompressible(0.01, cannon)
    assert flow.force == pytest.approx(force, rel=1e-3)
    assert flow.exit_time == pytest.approx(exit_time, rel=1e-3)


def test_a_nearly_closed_end_gives_the_water_hammer():
    # Joukowsky's pressure, for the change of speed that the orifice forces on the column.
    cannon = Cannon(initial_speed=1.0, outflow_time=2e-4, piston_mass=1e3)
    u = np.r_[np.zeros(63), 2 * math.log(0.0008 / 0.033) * 64 / 0.253]
    history = nozzle.simulate(u, cannon, 32, history=True).history
    pressure, speed = history.pressure[-1, -4], history.speed[-1, -4]
    assert speed < 0.5
    assert pressure == pytest.approx(1000 * 1475 * (1 - float(speed)), rel=0.02)


def test_numpy_gives_the_same_force():
    peer = NumpyFlow(stepped(), Cannon(), 32).force()
    assert nozzle.simulate(stepped(), cells=32).force == pytest.approx(peer, rel=1e-9)


@pytest.mark.parametrize(
    ("u", "cannon", "courant", "status", "words"),
    [
        (nozzle.cone(0.002), Cannon(), 1.2, FlowStatus.SUPERSONIC, "supersonic"),
        (PIPE, Cannon(column_length=0.2), 1.2, FlowStatus.PISTON_AT_NOZZLE, "piston reached"),
        (nozzle.cone(0.01), Cannon(), 3.0, FlowStatus.UNSTABLE, "courant"),
        (nozzle.cone(0.005), Cannon(outflow_time=5e-3), 1.2, FlowStatus.NO_JET, "turned back"),
    ],
)
def test_a_breakdown_is_reported_and_has_no_force(u, cannon, courant, status, words):
    flow = nozzle.simulate(u, cannon, courant=courant)
    assert flow.status == status.value
    assert not flow.success
    assert np.isnan(flow.force)
    assert words in flow.message


@pytest.mark.slow
def test_a_flow_with_too_many_steps_stops():
    flow = nozzle.simulate(PIPE, cells=32, courant=1e-4)
    assert flow.status == FlowStatus.STEP_LIMIT.value
    assert np.isnan(flow.force)


def test_cavitation_is_reported_and_keeps_the_force():
    flow = nozzle.simulate(stepped())
    assert flow.status == FlowStatus.CAVITATION.value
    assert not flow.success
    assert flow.min_pressure < -1e7
    tough = nozzle.simulate(stepped(), Cannon(cavitation_pressure=-1e8))
    assert tough.success
    assert tough.force == flow.force


def test_each_member_of_a_batch_has_its_own_status():
    shapes = jnp.stack([nozzle.cone(0.01), nozzle.cone(0.002), PIPE + np.nan, PIPE])
    cannons = jax.tree.map(lambda leaf: jnp.full(4, leaf), Cannon())
    cannons = jax.tree.map(lambda leaf: leaf.at[3].multiply(-1), cannons)
    flows = jax.jit(jax.vmap(lambda u, cannon: nozzle.simulate(u, cannon, 32)))(shapes, cannons)
    assert list(map(FlowStatus, flows.status.tolist())) == [
        FlowStatus.OK,
        FlowStatus.SUPERSONIC,
        FlowStatus.INVALID_INPUT,
        FlowStatus.INVALID_INPUT,
    ]
    assert flows.force[0] == pytest.approx(5.96e4, rel=0.01)
    assert "supersonic" in flows.message[1]


def test_a_shape_that_is_a_constant_of_a_compiled_function():
    assert jax.jit(lambda: nozzle.simulate([0.0], cells=8).force)() == pytest.approx(19761, abs=1)


@pytest.mark.parametrize("x64", [True, False])
def test_float32_stays_float32(x64):
    with jax.enable_x64(x64):
        flow = nozzle.simulate(np.asarray(nozzle.cone(0.01), np.float32))
    assert flow.force.dtype == np.float32
    assert float(flow.force) == pytest.approx(5.96e4, rel=1e-3)


def test_similar_cannons_give_similar_flows():
    cannon = Cannon()
    lengths = ("barrel_radius", "nozzle_length", "column_length", "outflow_time")
    small = dataclasses.replace(
        cannon, piston_mass=2.25e-9, **{name: 1e-3 * getattr(cannon, name) for name in lengths}
    )
    force = nozzle.simulate(1e3 * stepped(), small).force
    assert force == pytest.approx(1e-6 * float(nozzle.simulate(stepped()).force), rel=1e-9)


def test_the_history_holds_the_force():
    flow = nozzle.simulate(nozzle.cone(0.01), cells=32, history=True)
    time, speed = np.asarray(flow.history.time), np.asarray(flow.history.tip_speed)
    assert time[0] == 0
    assert time[-1] == pytest.approx(flow.exit_time + 3e-4)
    outflow = time >= flow.exit_time - 1e-12
    impulse = np.trapezoid(1000 * math.pi * 0.01**2 * speed[outflow] ** 2, time[outflow])
    assert impulse / 3e-4 == pytest.approx(float(flow.force), rel=0.02)


def test_the_published_force_is_above_the_energy_bound():
    assert Cannon().force_bound == pytest.approx(2.35e5, rel=3e-3)
    assert Cannon().force_bound < 3.75e5


def test_the_rational_functions_match_numpy():
    z = np.r_[-np.geomspace(1e-12, 5, 50), np.geomspace(1e-12, 5, 50)]
    np.testing.assert_allclose(exprel(z), np.expm1(z) / z, rtol=1e-13)
    np.testing.assert_allclose(exprel(np.array([-12.0, 12])), np.expm1([-12, 12]) / [-12, 12], 1e-5)
    x = z / 10
    np.testing.assert_allclose(box_cox(x, 7.15), np.expm1(7.15 * np.log1p(x)) / 7.15, rtol=1e-9)


def test_radii_and_shapes_invert_each_other():
    np.testing.assert_allclose(nozzle.radii(nozzle.cone(0.013, segments=2)), [0.033, 0.023, 0.013])
    np.testing.assert_allclose(nozzle.from_radii(nozzle.radii(stepped())), stepped(), atol=1e-10)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: nozzle.simulate([]), ValueError, "at least one"),
        (lambda: nozzle.simulate(np.zeros((2, 3))), ValueError, "vmap"),
        (lambda: nozzle.simulate([0, np.nan]), ValueError, r"u\[1\]"),
        (lambda: nozzle.simulate("cone"), TypeError, "real numbers"),
        (lambda: nozzle.simulate([1j]), TypeError, "real numbers"),
        (lambda: nozzle.simulate([-1e4]), ValueError, "metres"),
        (lambda: nozzle.simulate(PIPE, 128), TypeError, "Cannon"),
        (lambda: nozzle.simulate(PIPE, cells=2), ValueError, "cells"),
        (lambda: nozzle.simulate(PIPE, cells=64.0), TypeError, "cells"),
        (lambda: nozzle.simulate(PIPE, courant=0), ValueError, "courant"),
        (lambda: nozzle.simulate(PIPE, Cannon(density=np.ones(2))), ValueError, "vmap"),
        (lambda: Cannon(piston_mass=0), ValueError, "piston_mass"),
        (lambda: Cannon(density=math.nan), ValueError, "density"),
        (lambda: Cannon(tait_exponent=1), ValueError, "above 1"),
        (lambda: Cannon(cavitation_pressure=2300), ValueError, "atmosphere"),
        (lambda: Cannon(sound_speed="fast"), TypeError, "sound_speed"),
        (lambda: nozzle.cone(-0.01), ValueError, "exit_radius"),
        (lambda: nozzle.from_radii([33, 10]), ValueError, "barrel"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
