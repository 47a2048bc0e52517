"""Problems whose first barrier is far too narrow for the way that they have to go."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from diffopt import minimize
from diffopt.solvers import InteriorPoint


def plan(demand):
    """Stock costs 0.2 a week, and a late delivery 4."""

    def cost(made):
        stock = jnp.cumsum(made - demand, 0)
        return jnp.sum(3 * made + jnp.maximum(0.2 * stock, -4 * stock))

    def overload(made):
        return made.sum(1) - 1.05 * demand.sum(1).mean()

    return minimize(cost, 0 * demand, InteriorPoint(), bounds=(0, None), ineq=overload)


def least_cost(demand):
    (weeks, goods), size = demand.shape, demand.size
    sums, loads = np.kron(np.tri(weeks), np.eye(goods)), np.kron(np.eye(weeks), np.ones(goods))
    rows = np.block([[0.2 * sums, -np.eye(size)], [-4 * sums, -np.eye(size)], [loads, 0 * loads]])
    due, limit = sums @ demand.ravel(), np.full(weeks, 1.05 * demand.sum(1).mean())
    return scipy.optimize.linprog(np.repeat([3, 1], size), rows, np.r_[0.2 * due, -4 * due, limit])


@pytest.mark.parametrize("unit", [1.0, 1e4, 1e8])
def test_a_plan_from_zero_takes_few_steps_in_any_unit(unit):
    demand = 1 + np.random.default_rng(0).random((40, 4))
    result = plan(unit * demand)
    assert result.certified
    assert result.nit < 40
    assert float(result.fun) == pytest.approx(unit * least_cost(demand).fun, rel=1e-8)


def test_a_member_that_jams_does_not_move_the_others():
    demands = np.array([1.0, 1e6])[:, None, None] * (1 + np.random.default_rng(1).random((12, 3)))
    together = jax.vmap(plan)(demands)
    assert together.nit.tolist() == [int(plan(demand).nit) for demand in demands]


@pytest.mark.parametrize("charge", [0.0, 5.0, 9.5])
def test_a_store_with_losses_both_ways(charge):
    """While prices are positive it gains nothing by charging and discharging at once."""
    prices, sums = 30 + 20 * np.sin(np.arange(96) ** 1.2 / 4), np.tri(96)

    def outside(power):
        level = charge + jnp.cumsum(jnp.where(power > 0, 0.9 * power, power / 0.9))
        return -level, level - 10

    result = minimize(
        lambda power: prices @ power, np.zeros(96), InteriorPoint(), bounds=(-2, 2), ineq=outside
    )
    rows, sides = np.c_[0.9 * sums, -sums / 0.9], np.repeat([10 - charge, charge], 96)
    least = scipy.optimize.linprog(np.r_[prices, -prices], np.r_[rows, -rows], sides, bounds=(0, 2))
    assert result.certified
    assert float(result.fun) == pytest.approx(least.fun, rel=1e-8)


@pytest.mark.parametrize("height", [600.0, 800.0, 1000.0, 1200.0])
def test_a_landing_that_coasts_far_under_its_limit_of_thrust(height):
    """The rounding of such a slack is far more than the other terms of its row."""

    def path(thrust):
        speed = np.array([[10, 0, -50.0]]) + jnp.cumsum(thrust - np.array([[0, 0, 9.8]]), 0) / 2
        return speed, np.array([[100, 50, height]]) + jnp.cumsum(speed, 0) / 2

    result = minimize(
        lambda thrust: jnp.sum(jnp.linalg.norm(thrust, axis=1)),
        np.zeros((60, 3)),
        InteriorPoint(),
        eq=lambda thrust: [rows[-1] for rows in path(thrust)],
        ineq=lambda thrust: jnp.linalg.norm(thrust, axis=1) - 25,
    )
    assert result.certified
    assert np.linalg.norm(result.x, axis=1).min() < 1e-6
    assert result.nit < 30
