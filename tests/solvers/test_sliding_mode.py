import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffopt import minimize
from diffopt.solvers import AdaptiveStep, SlidingMode


def quadratic(x, hessian, centre):
    return (x - centre) @ hessian @ (x - centre) / 2


def stiff_problem(seed):
    """Curvatures from 1 to 100, and one of 1e4, in a random orientation."""
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(20, 20)))[0]
    curvatures = np.r_[1, 10 ** rng.uniform(0, seed % 3, 18), 1e4]
    return rotation * curvatures @ rotation.T, rng.normal(size=20)


def descent_steps(hessian, error, tolerance):
    """For gradient descent at its best fixed step, which scales each mode by a known factor."""
    curvatures, modes = np.linalg.eigh(hessian)
    factors = 1 - 2 * curvatures / (curvatures[0] + curvatures[-1])
    counts = np.arange(0, 300_000, 100)
    distances = np.linalg.norm(factors ** counts[:, None] * (modes.T @ error), axis=1)
    return counts[np.argmax(distances <= tolerance)]


@pytest.mark.parametrize("relay", ["I", "II", "ideal"])
@pytest.mark.parametrize("seed", range(3))
def test_a_stiff_valley_takes_a_tenth_of_gradient_descent_without_chatter(relay, seed):
    hessian, centre = stiff_problem(seed)
    solver = SlidingMode(relay=relay)
    result = minimize(quadratic, np.zeros(20), solver, args=(hessian, centre), history=True)
    assert result.success
    assert np.linalg.norm(result.x - centre) < 1e-6
    assert int(result.nfev) <= descent_steps(hessian, centre, 1e-6) / 10
    series = {name: np.array(values[1:]) for name, values in result.history.diagnostics.items()}
    assert np.all(np.diff(series["lyapunov"]) <= 0)
    assert np.all(np.abs(series["surface"][10:]) < 1e-12)
    assert np.all(series["reaching"][:10] < 1)


@pytest.mark.parametrize(("relay", "speed"), [("I", 0.5 * 4), ("II", 0.5)])
def test_off_a_users_surface_the_motion_is_the_papers(relay, speed):
    solver = SlidingMode(relay=relay, surface=lambda x: 4 * x[1], gain=0.5)
    history = minimize(lambda x: x @ x / 2, [1.0, 2.0], solver, history=True, max_steps=1).history
    velocity = (history.x[1] - history.x[0]) / history.diagnostics["step_size"][1]
    assert_allclose(velocity, [-1, -2 - speed])


def test_a_surface_that_misses_the_minimum_is_no_success():
    solver = SlidingMode(surface=lambda x: x[1] - 1, gain=100)
    assert not minimize(lambda x: x @ x, [1.0, 2.0], solver).success


def test_the_papers_linear_program():
    result = minimize(
        lambda x: -x @ jnp.array([1.0, 2.0, 3.0]),
        np.zeros(3),
        SlidingMode(),
        ineq=lambda x: [x[0] - 2, jnp.sum(x) - 4, -x],
    )
    assert result.success
    assert_allclose(result.x, [0, 0, 4], atol=1e-6)


@pytest.mark.parametrize("solver", [SlidingMode(), AdaptiveStep()], ids=repr)
def test_a_start_that_is_0_but_for_rounding_sets_no_scale(solver):
    for speck in 1e-17, 1e-47, 1e-200:
        result = minimize(lambda x: jnp.cosh(x - 1) @ jnp.array([1.0, 9]), [speck, 0], solver)
        assert (result.success, result.x) == (True, pytest.approx(np.ones(2), abs=1e-6))
        assert result.nit < 200
