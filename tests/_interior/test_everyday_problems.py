"""Textbook problems as people state them: dependent equations, values of 0, and float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

from benchmarks import hard_verdicts
from diffopt import Status, minimize
from diffopt.solvers import InteriorPoint


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("size", "evenness"), [(6, 0.3), (8, 1.0)])
def test_transport_whose_balances_agree_only_to_rounding(size, evenness, dtype):
    """On a line the cheapest plan is known, and no price need exceed the line's length."""
    places = np.arange(size, dtype=dtype)
    costs = abs(places[:, None] - places)
    for seed in range(8):
        shares = np.random.default_rng(seed).dirichlet(np.full(size, evenness), 2)
        result = minimize(
            lambda plan, _: jnp.sum(costs * plan),
            0 * costs,
            args=((1000 * shares).astype(dtype),),
            bounds=(0, None),
            eq=lambda plan, masses: jnp.stack([plan.sum(0), plan.sum(1)]) - masses,
        )
        least = 1000 * abs(np.cumsum(shares[0] - shares[1])).sum()
        assert result.certified
        assert float(result.gap) < 1e4 * np.finfo(dtype).eps * least
        assert float(result.fun) == pytest.approx(least, rel=100 * float(np.finfo(dtype).eps))
        assert np.abs(result.multipliers.eq).max() < 100 * size


@pytest.mark.parametrize("shape", [(3, 3), (10, 10), (4, 10), (20, 5)])
def test_equations_that_are_met_exactly_in_float32_and_again_from_there(shape):
    rng = np.random.default_rng(2)
    matrix = rng.normal(size=shape).astype(np.float32)
    args, x = ("squares", matrix, matrix @ rng.random(shape[1], np.float32)), 0 * matrix[0]
    for _ in range(2):
        result = minimize(hard_verdicts.fit, x, args=args)
        assert (result.certified, result.solver) == (True, "InteriorPoint()")
        assert result.fun < 1e-10
        x = result.x


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("size", [1.0, 1e3])
def test_a_battery_that_ends_empty_takes_as_few_steps_at_any_size(size, dtype):
    """It can fill in an hour, so it earns every rise of the price."""
    prices = np.round(30 + 20 * np.sin(np.arange(96) ** 1.3)).astype(dtype)
    result = minimize(
        lambda charge: prices @ charge,
        0 * prices,
        bounds=(-size, size),
        ineq=lambda charge: (jnp.cumsum(charge) - size, -jnp.cumsum(charge)),
        eq=jnp.sum,
    )
    assert (result.certified, result.nit < 30) == (True, True)
    assert float(result.fun) == pytest.approx(-size * np.diff(prices).clip(0).sum(), rel=1e-6)


@pytest.mark.parametrize("states", [4, 30])
def test_a_markov_decision_process_whose_balances_add_up_to_noise_in_float32(states):
    rng = np.random.default_rng(states)
    moves, rewards = rng.dirichlet(np.ones(states), (states, 3)), rng.random((states, 3))
    values = np.zeros(states)
    for _ in range(200):  # by relative value iteration
        values = (rewards + moves @ (values - values[0])).max(axis=1)
    moves, rewards = moves.astype(np.float32), rewards.astype(np.float32)
    result = minimize(
        lambda shares: -jnp.sum(rewards * shares),
        0 * rewards,
        bounds=(0, None),
        eq=lambda shares: (shares.sum(1) - jnp.tensordot(shares, moves), shares.sum() - 1),
    )
    assert (result.certified, result.nit < 25) == (True, True)
    assert float(result.fun) == pytest.approx(-values[0], rel=1e-6)


def test_equations_that_are_only_ill_conditioned_are_all_kept_in_float32():
    """Fourth differences of 0 make a cubic, which its ends fix."""
    cubic, ends = np.arange(-150, 151, dtype=np.float32) ** 3, np.array([0, 1, -2, -1])
    result = minimize(
        lambda x: x[100],
        cubic,
        InteriorPoint(),
        eq=lambda x: (jnp.diff(x, 4), x[ends] - cubic[ends]),
    )
    assert_allclose(result.x, cubic, atol=1)


def test_an_assignment_that_costs_nothing():
    costs = np.random.default_rng(5).integers(4, size=(30, 30)).astype(np.float32)
    assert costs[scipy.optimize.linear_sum_assignment(costs)].sum() == 0
    result = minimize(
        lambda x: jnp.sum(costs * x),
        0 * costs,
        InteriorPoint(),
        bounds=(0, 1),
        eq=lambda x: (x.sum(0) - 1, x.sum(1) - 1),
    )
    assert (result.certified, result.fun) == (True, pytest.approx(0, abs=1e-20))


@pytest.mark.parametrize("seed", [6, 72, 84])
def test_a_fair_game_has_the_value_0(seed):
    payoffs = np.random.default_rng(seed).integers(-3, 4, (5, 5))
    result = minimize(
        lambda p: jnp.max(1.0 * (payoffs - payoffs.T) @ p),
        np.zeros(5),
        InteriorPoint(),
        bounds=(0, None),
        eq=lambda p: p.sum() - 1,
    )
    assert (result.certified, result.fun) == (True, pytest.approx(0, abs=1e-14))


@pytest.mark.parametrize("spread", [0.1, 0.5])
def test_points_from_their_distances(spread):
    """Some springs begin too long and some too short, so no norm is a kink of the minimum."""
    rng, (i, j) = np.random.default_rng(0), np.triu_indices(7, 1)
    points = rng.normal(size=(7, 2))
    lengths = np.linalg.norm(points[i] - points[j], axis=1)
    result = minimize(
        lambda x: jnp.sum((jnp.linalg.norm(x[i] - x[j], axis=1) - lengths) ** 2),
        points + spread * rng.normal(size=(7, 2)),
    )
    assert (result.certified, result.solver, result.fun < 1e-20) == (True, "InteriorPoint()", True)


@pytest.mark.usefixtures("as_a_user")
def test_the_likeliest_beta_distribution():
    sample = np.random.default_rng(0).beta(2, 5, 50)
    result = minimize(
        lambda p: -jax.scipy.stats.beta.logpdf(sample, *p).sum(), np.ones(2), bounds=(0, None)
    )
    assert (result.certified, result.solver) == (True, "InteriorPoint()")
    assert_allclose(result.x, scipy.stats.beta.fit(sample, floc=0, fscale=1)[:2], rtol=1e-6)


def test_the_indices_of_top_k_cost_nothing_if_they_are_not_used():
    """The mean of the largest distances has its kinks where a low and a high one tie."""
    y = np.sort(np.random.default_rng(0).normal(size=3000))
    result = minimize(lambda x: jax.lax.top_k(jnp.abs(x - y), 300)[0].mean(), 1.0)
    assert (result.certified, result.solver) == (True, "InteriorPoint()")
    least = min(np.sort(abs(x - y))[-300:].mean() for x in (y[:300] + y[-300:]) / 2)
    assert result.fun == pytest.approx(least, rel=1e-10)


def test_a_start_where_the_root_of_a_quadratic_form_has_no_slope():
    """In the norm of Q, the minimiser is the unconstrained one, shortened by 1."""
    q, b = np.array([[2.0, 1], [1, 3]]), np.array([4.0, -1])
    result = minimize(lambda x: jnp.sqrt(x @ q @ x) + x @ q @ x / 2 - b @ x, np.zeros(2))
    free = np.linalg.solve(q, b)
    assert result.certified
    assert_allclose(result.x, free * (1 - (free @ b) ** -0.5), rtol=1e-8)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("size", "centre"), [(2, 0), (12, 0), (12, 1000)])
def test_a_minimum_at_the_kink_of_the_root_of_a_form(size, centre, dtype):
    """No return is worth its risk while its length in the inverse of Q is under 1."""
    rng = np.random.default_rng(size)
    factor, way = rng.normal(size=(2 * size, size)), rng.normal(size=2 * size)
    q, returns = dtype(factor.T @ factor), dtype(0.9 * way @ factor / np.linalg.norm(way))

    def cost(x):
        return jnp.sqrt((x - centre) @ q @ (x - centre)) - returns @ (x - centre)

    result = minimize(cost, np.zeros(size, dtype))
    assert result.certified
    assert_allclose(result.x, centre, atol=1e-9)


def test_the_root_of_a_form_in_a_batch_and_its_derivative_by_the_matrix():
    """The least risk of weights that add up to 1 is (1' inv(Q) 1)^(-1/2)."""

    def least(q):
        return minimize(
            lambda x: jnp.sqrt(x @ q @ x + 0.5), np.zeros(3), eq=lambda x: x.sum() - 1
        ).fun

    def closed_form(q):
        return jnp.sqrt(1 / jnp.linalg.inv((q + q.T) / 2).sum() + 0.5)

    factors = np.random.default_rng(0).normal(size=(2, 5, 3))
    found, expected = (
        jax.vmap(jax.value_and_grad(f))(factors.mT @ factors) for f in (least, closed_form)
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6), found, expected)


def test_the_root_of_a_form_that_goes_below_zero_is_no_norm():
    q = np.array([[2.0, 1], [1, 3]])
    result = minimize(lambda x: (jnp.sqrt(x @ q @ x - 3) - 2) ** 2, np.array([3.0, 3]))
    assert result.x @ q @ result.x == pytest.approx(7)


@pytest.mark.parametrize("seed", [0, 2])
def test_transport_from_a_few_depots_to_many_customers(seed):
    rng = np.random.default_rng(seed)
    demands, supplies = (rng.dirichlet(np.ones(n)) for n in (1000, 10))
    costs = rng.random((10, 1000))
    result = minimize(
        lambda plan: jnp.sum(costs * plan),
        0 * costs,
        bounds=(0, None),
        eq=lambda plan: [plan.sum(0) - demands, plan.sum(1) - supplies],
        max_steps=50,
    )
    assert result.certified
    prices = np.asarray(result.multipliers.eq[-10:])  # any prices bound the cost from below
    least = demands @ (costs + prices[:, None]).min(axis=0) - supplies @ prices
    assert (result.fun, result.violation) == pytest.approx((least, 0), abs=1e-9)


def _line_fit(matrix, y, power):
    if power == 2:
        return np.sum((matrix @ np.linalg.lstsq(matrix, y)[0] - y) ** 2)
    return -scipy.optimize.linprog(-y, A_eq=matrix.T, b_eq=np.zeros(3), bounds=(-1, 1)).fun


@pytest.mark.parametrize("power", [1, 2])
def test_a_broken_stick_is_certified(power):
    """The slope by each hinge has the sign of its residual. With the break fixed it is linear."""
    t = np.linspace(0, 10, 90)
    y = 1 + t / 2 - 1.5 * np.maximum(t - 6.2, 0) + 0.3 * np.random.default_rng(0).normal(size=90)

    def loss(p):
        return jnp.sum(abs(p[0] + p[1] * t + p[2] * jax.nn.relu(t - p[3]) - y) ** power)

    result = minimize(loss, np.array([0, 1, -1, 5.0]))
    here, *beside = (
        _line_fit(np.c_[t**0, t, np.maximum(t - result.x[3] - shift, 0)], y, power)
        for shift in (0, -1e-3, 1e-3)
    )
    assert result.certified
    assert_allclose(result.fun, here, rtol=1e-9)
    assert min(beside) > here


def test_medians_of_clusters_that_lie_on_data_are_certified():
    """Three of five points of each cluster coincide, so that is its median."""
    centres = np.array([[0.0, 0], [8, 1]])
    points = (centres[:, None] + np.array([[0, 0], [0, 0], [0, 0], [1, 0], [0, 2]])).reshape(-1, 2)
    result = minimize(
        lambda c: jnp.min(jnp.linalg.norm(points[:, None] - c[None], axis=2), axis=1).sum(), centres
    )
    assert result.certified
    assert_allclose(result.x, centres, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_dispatch_by_tables_of_cost_is_proved(dtype):
    """The cheapest blocks go first. Beyond its end a table is level, but the bounds end there."""
    prices = np.sort(np.random.default_rng(0).uniform(10, 50, (3, 5)), axis=1)
    costs = 20 * np.cumsum(np.c_[np.zeros(3), prices], axis=1).astype(dtype)
    outputs = np.linspace(0, 100, 6, dtype=dtype)
    result = minimize(
        lambda p: sum(jnp.interp(p[k], outputs, costs[k]) for k in range(3)),
        np.zeros(3, dtype),
        bounds=(0, 100),
        eq=lambda p: p.sum() - 250,
    )
    merit_order = np.sort(prices, axis=None)
    assert result.gap < 1e-5 * result.fun
    assert_allclose(result.fun, 20 * merit_order[:12].sum() + 10 * merit_order[12], rtol=1e-6)


def test_charges_on_a_sphere_form_an_octahedron():
    """Each is put on the sphere by its norm, by which the slope has any sign."""
    i, j = np.triu_indices(6, 1)

    def energy(x):
        x = x / jnp.linalg.norm(x, axis=1, keepdims=True)
        return jnp.sum(1 / jnp.linalg.norm(x[i] - x[j], axis=1))

    result = minimize(energy, np.random.default_rng(0).normal(size=(6, 3)), InteriorPoint())
    assert result.certified
    assert_allclose(result.fun, 12 / 2**0.5 + 3 / 2, rtol=1e-12)


def test_the_shift_in_a_softmax_is_no_kink():
    shares = np.random.default_rng(0).dirichlet(np.full(7, 3.0))
    result = minimize(lambda z: jnp.sum((jax.nn.softmax(z) - shares) ** 2), np.zeros(7))
    assert (result.certified, result.solver) == (True, "InteriorPoint()")
    assert_allclose(jax.nn.softmax(result.x), shares, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_group_with_only_one_outcome_is_a_plateau(dtype):
    """Its log-odds have no finite best, while those of the other groups have."""
    groups, rng = np.arange(300) % 10, np.random.default_rng(0)
    signs = np.where(groups == 0, 1, rng.choice([-1, 1, 1], 300)).astype(dtype)
    result = minimize(lambda w: jax.nn.softplus(-signs * w[groups]).sum(), np.zeros(10, dtype))
    assert result.status is Status.PLATEAU
    assert_allclose(np.tanh(result.x / 2), np.bincount(groups, signs) / 30, atol=1e-5)
