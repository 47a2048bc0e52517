"""Convex problems whose flat directions have only the slope and curvature of their rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from benchmarks import hard_verdicts
from diffopt import Status, minimize
from diffopt.solvers import InteriorPoint

pytestmark = pytest.mark.usefixtures("as_a_user")
in_both_dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def assert_least(result, least, digits):
    """`digits` is the share of the dtype's that must be right."""
    error = abs(float(result.fun) - least)
    assert (result.certified, result.solver) == (True, "InteriorPoint()")
    assert error <= np.finfo(result.fun.dtype).eps ** digits * abs(least)
    assert error <= result.gap + 1e-12 * abs(least)


def kernel(rng, size):
    t = rng.normal(size=size)
    return np.exp(-((t[:, None] - t) ** 2)), np.sin(3 * t) + 0.2 * rng.normal(size=size)


@in_both_dtypes
@pytest.mark.parametrize(("size", "weight", "unit"), [(40, 1.0, 1e3), (120, 0.05, 1e-2)])
def test_kernel_ridge(size, weight, unit, dtype):
    matrix, y = kernel(np.random.default_rng(size), size)
    least = weight * unit**2 * y @ np.linalg.solve(matrix + weight * np.eye(size), y)
    matrix, y = matrix.astype(dtype), (unit * y).astype(dtype)
    result = minimize(lambda a: jnp.sum((matrix @ a - y) ** 2) + weight * a @ matrix @ a, 0 * y)
    assert_least(result, least, 0.5)


@in_both_dtypes
def test_a_kernel_machine_with_an_intercept(dtype):
    matrix, y = kernel(np.random.default_rng(0), 60)
    form, signs = matrix * np.outer(np.sign(y), np.sign(y)), np.sign(y)
    dual = scipy.optimize.minimize(
        lambda u: (u @ form @ u / 2 - u.sum(), form @ u - 1),
        np.zeros(60),
        jac=True,
        bounds=[(0, 1)] * 60,
        constraints=scipy.optimize.LinearConstraint(signs, 0, 0),
        options={"ftol": 1e-14, "maxiter": 500},
    )
    matrix, signs = matrix.astype(dtype), signs.astype(dtype)

    def loss(p):
        return jnp.sum(jax.nn.relu(1 - signs * (matrix @ p[0] + p[1]))) + p[0] @ matrix @ p[0] / 2

    assert_least(minimize(loss, (0 * signs, dtype(0))), -dual.fun, 0.5)


@pytest.mark.parametrize("seed", range(4))
def test_a_singular_quadratic_in_float32_is_unbounded_only_with_a_slope(seed):
    rng = np.random.default_rng(seed)
    factor, centre = rng.normal(size=(3 + seed, 12)), 10.0**seed * rng.normal(size=12)
    form = factor.T @ factor

    def solved(slope):
        q, c = form.astype(np.float32), slope.astype(np.float32)
        return minimize(lambda x: x @ q @ x / 2 - c @ x, 0 * c, InteriorPoint())

    assert_least(solved(form @ centre), -centre @ form @ centre / 2, 0.8)
    assert solved(centre).status is Status.UNBOUNDED


def test_duals_of_transport_in_float32_alone_and_in_a_batch():
    """The weights add up to 1 only to rounding. On a line, the cost is that of the quantiles."""
    weights = np.random.default_rng(0).dirichlet(np.ones(7), (4, 2))
    costs = abs(np.arange(7.0)[:, None] - np.arange(7.0)).astype(np.float32)
    least = -abs(np.cumsum(weights[:, 0] - weights[:, 1], axis=1)).sum(axis=1)

    def solved(pair):
        return minimize(lambda g: -g @ pair[1] - pair[0] @ jnp.min(costs - g, axis=1), 0 * pair[0])

    assert_least(solved(weights[0].astype(np.float32)), least[0], 0.8)
    batch = jax.jit(jax.vmap(solved))(weights.astype(np.float32))
    assert batch.certified.all()
    assert_allclose(batch.fun, least, rtol=3e-6)


def test_the_slope_of_an_entropy_through_its_dual_in_float32():
    shares = np.random.default_rng(5).dirichlet(np.full(30, 2.0))

    def entropy(p):
        return minimize(lambda z: jax.nn.logsumexp(z) - p @ z, jnp.zeros_like(p)).fun

    with pytest.warns(RuntimeWarning, match="not unique"):
        value, slopes = jax.value_and_grad(entropy)(shares.astype(np.float32))
    assert_allclose(value, -shares @ np.log(shares), rtol=2e-6)
    assert_allclose(slopes - slopes.mean(), np.log(shares).mean() - np.log(shares), atol=1e-3)


@in_both_dtypes
@pytest.mark.parametrize("parts", [4, 8])
def test_centred_logarithms_of_shares_keep_small_coefficients(parts, dtype):
    rng = np.random.default_rng(parts)
    matrix = np.log(rng.dirichlet(np.ones(parts), 300))
    matrix -= matrix.mean(axis=1, keepdims=True)
    y = matrix @ rng.normal(size=parts) + rng.normal(size=300)
    least = np.sum((matrix @ np.linalg.lstsq(matrix, y, rcond=1e-9)[0] - y) ** 2)
    matrix, y = matrix.astype(dtype), y.astype(dtype)
    result = minimize(lambda w: jnp.sum((matrix @ w - y) ** 2), 0 * matrix[0])
    assert_least(result, least, 0.7)
    assert abs(result.x).max() < 10


@pytest.mark.parametrize("span", [1e3, 1e5, 1e7])
def test_a_weighted_fit_on_timestamps_is_right_or_no_success(span):
    """Only the rounding of a form in the unknowns themselves covers a flat direction."""
    u = np.linspace(0, 1, 30)
    matrix, y = np.vander(1.7e9 + span * u, 3), (u - 0.5) ** 2
    weights = 0.5 ** abs(np.arange(30)[:, None] - np.arange(30))
    for loss in lambda r: r @ weights @ r, lambda r: jnp.sum((1 + u) * r * r):
        result = minimize(lambda x, f=loss: f(matrix @ x - y), np.zeros(3), InteriorPoint())
        assert not result.success or result.fun < 1e-6
    assert result.success or span < 1e7


def test_a_portfolio_without_risk_in_float32():
    """With fewer days than assets and short sales, the least variance is 0."""
    returns = np.random.default_rng(0).normal(size=(20, 40)) / 50
    risk, even = np.cov(returns.T).astype(np.float32), np.full(40, 1 / 40, np.float32)
    result = minimize(lambda w: w @ risk @ w, even, eq=lambda w: w.sum() - 1)
    assert result.certified
    assert np.var(returns @ np.asarray(result.x, float)) < 1e-4 * (even @ risk @ even)


@pytest.mark.parametrize("seed", [4034, 4554, 5284, 5679])
def test_what_float32_has_made_of_nearly_equal_columns_counts_in_the_gap(seed):
    _, verdict, is_gap_false = hard_verdicts.fit_verdict(seed)
    assert (verdict, is_gap_false) == ("no success", False)


@pytest.mark.parametrize("degree", [3, 4, 5])
def test_normal_equations_on_powers_of_years_are_right_or_no_success(degree):
    years = np.linspace(1990, 2025, 30)
    y, matrix = np.sin(years / 4), np.vander(years / 2025, degree + 1)
    least = -np.sum(np.polynomial.Polynomial.fit(years, y, degree)(years) ** 2)
    form, slope = matrix.T @ matrix, matrix.T @ y
    result = minimize(lambda x: x @ form @ x - 2 * slope @ x, 0 * slope, InteriorPoint())
    assert not result.success or abs(result.fun - least) < 1e-3 * abs(least)
