"""Autodiff against differences, closed forms and the hand-derived adjoint."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.nozzle_accuracy import stepped
from diffopt.models import nozzle
from diffopt.models.nozzle import Cannon
from diffopt.models.nozzle._march import march

CELLS = 128
FORCE = np.array([1.0, 0, 0, 0, 0])


def outputs(u, cannon):
    flow = nozzle.simulate(u, cannon, CELLS)
    names = "force", "exit_time", "peak_speed", "min_pressure", "max_pressure"
    return jnp.stack([getattr(flow, name) for name in names])


@jax.jit
def gradient(u, cannon, weights):
    return jax.grad(lambda *inputs: outputs(*inputs) @ weights, argnums=(0, 1))(u, cannon)


def distance(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@pytest.mark.parametrize("u", [np.zeros(64), np.asarray(nozzle.cone(0.01)), stepped()])
@pytest.mark.slow
def test_taylor_remainders_fall_with_the_square_of_the_step(u):
    direction = -np.random.default_rng(0).uniform(size=64)
    slope = gradient(u, Cannon(), FORCE)[0] @ direction
    steps = 0.1 / 2.0 ** np.arange(7)
    changes = np.array([outputs(u + h * direction, Cannon())[0] for h in (0, *steps)])
    remainders = np.abs(changes[1:] - changes[0] - steps * slope)
    assert np.polyfit(np.log(steps), np.log(remainders), 1)[0] == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("output", range(5))
def test_every_output_is_differentiable(output):
    # Not quite straight anywhere: in a uniform flow the cells tie for the highest pressure.
    u, direction = stepped() - 0.5, np.random.default_rng(1).normal(size=64)
    ahead, behind = (outputs(u + h * direction, Cannon())[output] for h in (1e-6, -1e-6))
    slope = gradient(u, Cannon(), np.eye(5)[output])[0] @ direction
    assert slope == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-4)


@pytest.mark.parametrize("name", [field.name for field in dataclasses.fields(Cannon)])
def test_every_constant_is_differentiable(name):
    u, value = np.asarray(nozzle.cone(0.01)), getattr(Cannon(), name)
    ahead, behind = (outputs(u, Cannon(**{name: value * (1 + h)}))[0] for h in (1e-6, -1e-6))
    derivative = getattr(gradient(u, Cannon(), FORCE)[1], name)
    assert derivative * value == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-4, abs=1e-3)


def test_the_pipes_derivatives_are_those_of_its_closed_form():
    force = outputs(np.zeros(64), Cannon())[0]
    by_cannon = gradient(np.zeros(64), Cannon(), FORCE)[1]
    assert by_cannon.initial_speed == pytest.approx(2 * force / 76)
    assert by_cannon.barrel_radius == pytest.approx(2 * force / 0.033)
    assert by_cannon.piston_mass == pytest.approx(0, abs=1e-6)


def test_a_breakdown_has_no_gradient():
    assert np.isnan(gradient(np.asarray(nozzle.cone(0.002)), Cannon(), FORCE)[0]).all()


def test_the_checkpointed_loop_matches_a_closed_form_in_a_batch():
    def power(base, count):
        return march(
            lambda constants, state: (state[0] * constants[0], state[1] + 1),
            lambda constants, state: state[1] < constants[1],
            (base, count),
            (jnp.ones(()), jnp.zeros(())),
        )[0]

    counts = np.array([0.0, 1, 1023, 1024, 1025, 4000])  # around the length of the tape
    found = jax.vmap(jax.grad(power), (None, 0))(1.0001, counts)
    np.testing.assert_allclose(found, counts * 1.0001 ** (counts - 1), rtol=1e-10)


@pytest.fixture(scope="module")
def cone_gradients():
    u = np.asarray(nozzle.cone(0.01))
    return gradient(u, Cannon(), FORCE)[0], [nozzle.adjoint(u, cells=n) for n in (80, 320)]


@pytest.mark.slow
def test_the_adjoint_converges_to_autodiff(cone_gradients):
    true, (coarse, fine) = cone_gradients
    assert distance(fine.gradient, true) < min(0.01, distance(coarse.gradient, true) / 4)


def test_the_adjoint_holds_for_a_light_piston_too():
    u, cannon = np.asarray(nozzle.cone(0.015)), Cannon(piston_mass=0.2, outflow_time=5e-4)
    true = gradient(u, cannon, FORCE)[0]
    assert distance(nozzle.adjoint(u, cannon, 80).gradient, true) < 0.01


def test_the_published_gradient_points_downhill_at_a_good_cone(cone_gradients):
    true, (_, fine) = cone_gradients
    assert distance(fine.published_gradient, true) > 1
    assert fine.published_gradient @ true < 0


@pytest.mark.slow
def test_second_derivatives_match_differences_of_the_gradient():
    slopes = jax.grad(lambda u: nozzle.simulate(u, cells=16).force)
    u, step = np.array([-3.0, -8.0, -5.0]), 1e-7
    differences = [(slopes(u + step * e) - slopes(u - step * e)) / (2 * step) for e in np.eye(3)]
    assert distance(jax.jacfwd(slopes)(u), np.array(differences)) < 1e-4


@pytest.mark.slow
def test_forward_mode_matches_differences_and_reverse_mode():
    def force(u, speed):
        return nozzle.simulate(u, Cannon(initial_speed=speed), cells=16).force

    u, step = np.array([-3.0, -8.0, -5.0]), 1e-6
    by_u, by_speed = jax.jacfwd(force, (0, 1))(u, 76.0)
    difference = (force(u, 76 + step) - force(u, 76 - step)) / (2 * step)
    assert float(by_speed) == pytest.approx(float(difference), rel=1e-5)
    assert distance(by_u, jax.grad(force)(u, 76.0)) < 1e-11


@pytest.mark.slow
def test_the_public_gradient_runs_under_jit_and_is_nan_outside_the_model():
    u = nozzle.cone(0.02, segments=4)
    assert distance(jax.jit(nozzle.gradient)(u), jax.grad(nozzle.objective)(u)) < 0.01
    assert np.isnan(nozzle.gradient(nozzle.cone(0.003, segments=4))).all()


def test_the_adjoint_refuses_a_flow_outside_the_model():
    with pytest.raises(ValueError, match="supersonic"):
        nozzle.adjoint(nozzle.cone(0.003), cells=20)
    with pytest.raises(ValueError, match="piston reaches"):
        nozzle.adjoint([0.0], Cannon(column_length=0.2), 20)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(nozzle.adjoint)(np.zeros(4))
