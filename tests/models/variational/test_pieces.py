"""Constraints, free end times, corners and steep ends, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffopt import Status
from diffopt.models import variational
from diffopt.plots.variational import path as plot_path

SHARES = np.linspace(0, 1, 401)


def assert_solved(solution, fun, t, x):
    assert solution.success, solution.message
    assert float(solution.fun) == pytest.approx(fun, rel=1e-6)
    np.testing.assert_allclose(solution(t), x, atol=1e-6 * np.ptp(x))


def arc(t, x, v):
    return jnp.sqrt(1 + v**2)


def lost_area(t, x, v):
    return -x


def height(t, x, v):
    return x * arc(t, x, v)


@pytest.mark.parametrize(("half", "angle"), [(1, np.pi / 4), (1e3, 0.3), (1e-3, 1.2)])
@pytest.mark.slow
def test_dido(half, angle):
    radius, t = half / np.sin(angle), half * (2 * SHARES - 1)
    fence = [(arc, 2 * radius * angle)]
    found = variational.solve(lost_area, (0,), (0,), interval=(-half, half), integrals=fence)
    area = radius**2 * (angle - np.sin(2 * angle) / 2)
    assert_solved(found, -area, t, np.sqrt(radius**2 - t**2) - radius * np.cos(angle))


@pytest.mark.parametrize(("half", "k", "top"), [(1, 1, 0), (50, 2, 100)])
@pytest.mark.slow
def test_the_hanging_chain(half, k, top):
    a, t = half / k, half * (2 * SHARES - 1)
    length, base = 2 * a * np.sinh(k), top - a * np.cosh(k)
    options = {"interval": (-half, half), "integrals": [(arc, length)]}
    found = variational.solve(height, (top,), (top,), **options)
    energy = a**2 * (k + np.sinh(2 * k) / 2) + base * length
    assert_solved(found, energy, t, base + a * np.cosh(t / a))


@pytest.mark.slow
def test_a_chain_that_is_too_short():
    found = variational.solve(height, (0,), (0,), interval=(-1, 1), integrals=[(arc, 1.5)])
    assert found.status is Status.INFEASIBLE
    assert "contradict" in found.message


@pytest.mark.slow
def test_a_string_over_an_obstacle():
    found = variational.solve(
        lambda t, x, v: v**2 / 2, (0,), (0,), interval=(-2, 2), ineq=lambda t, x, v: 1 - t**2 - x
    )
    touch, t = 2 - 3**0.5, 4 * SHARES - 2
    x = np.where(abs(t) < touch, 1 - t**2, 2 * touch * (2 - abs(t)))
    assert_solved(found, 4 * touch**3 / 3 + 4 * touch**2 * (2 - touch), t, x)
    assert plot_path(found).axes[-1].get_ylabel() == "estimated error"


def duration(t, x, v, a, brake):
    return 1.0


def thrust_limits(t, x, v, a, brake):
    return a - 1, -brake - a


@pytest.mark.parametrize("brake", [1.0, 2.3])
@pytest.mark.slow
def test_the_move_in_least_time(brake):
    options = {"ineq": thrust_limits, "free_time": True, "args": (brake,)}
    found = variational.solve(duration, (0, 0), (1, 0), interval=(0, 3), **options)
    last = np.sqrt(2 + 2 / brake)
    t = 0.999999 * last * SHARES
    x = np.where(t < last * brake / (1 + brake), t**2 / 2, 1 - brake * (last - t) ** 2 / 2)
    assert_solved(found, last, t, x)
    assert float(found.interval[1]) == pytest.approx(last, rel=1e-6)
    knots = np.asarray(found.knots)
    thrust = np.asarray(found((knots[:-1, None] + np.diff(knots)[:, None] * SHARES).ravel(), 2))
    assert -brake - 1e-6 < thrust.min() < thrust.max() < 1 + 1e-6


@pytest.mark.slow
def test_the_brachistochrone_from_rest():
    found = variational.solve(lambda t, x, v: arc(t, x, v) / x**0.5, 0, 2, interval=(0, np.pi))
    angle = np.pi * SHARES
    assert_solved(found, np.pi * 2**0.5, angle - np.sin(angle), 1 - np.cos(angle))


@pytest.mark.slow
def test_a_path_that_rests_on_a_kink():
    found = variational.solve(lambda t, x, v: v**2 / 2 + abs(x), 1, 1, interval=(0, 4))
    t = 4 * SHARES
    assert_solved(found, 4 * 2**0.5 / 3, t, np.maximum(abs(t - 2) - 2 + 2**0.5, 0) ** 2 / 2)


def loose(t, x, v):
    return x - 9


@pytest.mark.slow
def test_a_jump_with_x_is_no_success():
    found = variational.solve(lambda t, x, v: v**2 / 2 + jnp.where(x > 0.5, 1, 0), 0, 1, ineq=loose)
    assert found.status is Status.STALLED
    assert "jumps" in found.message


@pytest.mark.slow
def test_a_saddle_is_left_for_a_lower_path():
    found = variational.solve(lambda t, x, v: v**2 / 2 - jax.nn.relu(x), 0, 0, ineq=loose)
    assert_solved(found, -1 / 24, SHARES, SHARES * (1 - SHARES) / 2)


def test_wrong_constraints_are_named():
    with pytest.raises(TypeError, match="list of pairs"):
        variational.solve(height, 0, 0, integrals=(arc, 2))
    with pytest.raises(ValueError, match="one finite number"):
        variational.solve(height, 0, 0, integrals=[(arc, np.nan)])
    with pytest.raises(TypeError, match="ineq must take"):
        variational.solve(height, 0, 0, ineq=lambda x: x)
    with pytest.raises(TypeError, match="free_time=True"):
        variational.solve(height, 0, 0, interval=(0, None))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda end: variational.solve(height, 0, end, ineq=loose))(1.0)
