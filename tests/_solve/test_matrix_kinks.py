"""Eigenvalues, singular values and log-determinants, against closed forms and optimality tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import eigvalsh, norm, slogdet, svdvals
from numpy.testing import assert_allclose, assert_array_equal

from diffopt import Status, explain, maximize, minimize

RNG = np.random.default_rng(0)
WIDE, SQUARE = RNG.normal(size=(4, 6)), RNG.normal(size=(5, 5))
SYMMETRIC = (SQUARE + SQUARE.T) / 2


def clipped_from_the_top(values, k, weight):
    """The proximal point of the sum of the k largest, by bisection on its level."""
    low, high = values.min() - weight, values.max()
    for _ in range(100):
        level = (low + high) / 2
        low, high = (
            (level, high) if np.clip(values - level, 0, weight).sum() > k * weight else (low, level)
        )
    return values - np.clip(values - level, 0, weight)


def require_proof(result, least):
    assert (result.certified, result.solver) == (True, "Clarabel")
    assert abs(result.fun - least) <= result.gap < 1e-6 * abs(least)


@pytest.mark.parametrize("unit", [1e-7, 1, 1e6])
@pytest.mark.parametrize(
    ("kink", "k"),
    [(lambda x: norm(x, 2), 1), (lambda x: svdvals(x)[:2].sum(), 2), (lambda x: norm(x, "nuc"), 4)],
)
def test_singular_values_shrink(kink, k, unit):
    def fun(x):
        return jnp.sum((x - unit * WIDE) ** 2) / 2 + 1.2 * unit * kink(x)

    u, values, v = np.linalg.svd(WIDE, full_matrices=False)
    best = unit * (u * np.maximum(clipped_from_the_top(values, k, 1.2), 0)) @ v
    result = minimize(fun, 0 * WIDE)
    require_proof(result, fun(best))
    assert_allclose(result.x, best, atol=1e-5 * unit)


@pytest.mark.parametrize(
    ("kink", "k"),
    [
        (lambda x: eigvalsh(x)[-1], 1),
        (lambda x: jnp.max(jnp.linalg.eigh(x)[0]), 1),
        (lambda x: eigvalsh(x)[-2:].sum(), 2),
        (lambda x: jnp.trace(x) - eigvalsh(x).min(), 4),
    ],
)
def test_eigenvalues_shrink(kink, k):
    def fun(x):
        return jnp.sum((x - SYMMETRIC) ** 2) / 2 + 2 * kink(x)

    values, vectors = np.linalg.eigh(SYMMETRIC)
    require_proof(
        minimize(fun, 0 * SQUARE), fun((vectors * clipped_from_the_top(values, k, 2)) @ vectors.T)
    )


def nearest_semidefinite(matrix, **options):
    return minimize(
        lambda x: jnp.sum((x - matrix) ** 2) / 2, matrix, ineq=lambda x: -eigvalsh(x), **options
    )


def test_the_nearest_semidefinite_matrix_and_its_multipliers():
    values, result = np.linalg.eigvalsh(SYMMETRIC), nearest_semidefinite(SYMMETRIC, history=True)
    require_proof(result, np.sum(np.minimum(values, 0) ** 2) / 2)
    assert_allclose(result.multipliers.ineq, np.maximum(-values, 0), atol=1e-6)
    assert_allclose(result.history.violation, [-values[0], 0], atol=1e-9)


def test_in_float32_under_jit_and_vmap():
    matrices = np.float32([SYMMETRIC, -3 * SYMMETRIC])
    results = jax.jit(jax.vmap(nearest_semidefinite))(matrices)
    assert results.certified.all()
    least = np.sum(np.minimum(np.linalg.eigvalsh(matrices), 0) ** 2, axis=1) / 2
    assert_allclose(results.fun, least, rtol=1e-5)


def test_the_graphical_lasso_has_exact_zeros():
    covariance, weight = np.cov(np.random.default_rng(1).normal(size=(8, 20))), 0.15

    def likelihood(z):
        x = (z + z.T) / 2
        return slogdet(x)[1] - jnp.trace(covariance @ x) - weight * jnp.abs(x).sum()

    result = maximize(likelihood, np.eye(8), ineq=lambda z: -eigvalsh(z))
    x = np.asarray(result.x + result.x.T) / 2
    signs = (np.linalg.inv(x) - covariance) / weight
    assert result.certified
    assert_array_equal(x == 0, np.abs(signs) < 0.999)
    assert_allclose(signs[x != 0], np.sign(x[x != 0]), atol=1e-4)
    assert 10 < np.count_nonzero(x) < 54


def test_no_semidefinite_matrix_has_a_negative_trace():
    result = minimize(
        jnp.sum, np.eye(3), ineq=lambda x: -eigvalsh(x), eq=lambda x: jnp.trace(x) + 4
    )
    assert (result.status, result.violation) == (Status.INFEASIBLE, pytest.approx(1))


@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (lambda x: eigvalsh(x)[1] + jnp.sum(x**2), "convexity stops at eigh"),
        (lambda x: jnp.linalg.eigh(x)[1][0, 0] + jnp.sum(x**2), "convexity stops at eigh"),
        (lambda x: norm(x, 2) - slogdet(x + x.T)[1], "needs a symmetric matrix"),
        (lambda x: norm(x, 2) + jnp.cosh(x).sum(), "cosh at test_matrix_kinks.py"),
    ],
)
def test_what_is_not_convex_is_left_to_a_compiled_solver(fun, words):
    seen = explain(fun, np.diag([1.0, 2, 3]))
    assert (seen.solver, seen.convex) == ("RAlgorithm()", False)
    assert words in seen.reason


@pytest.mark.parametrize("weight", [1, 1e-4])
def test_the_derivative_is_right_at_a_simple_eigenvalue_and_refused_at_a_double_one(weight):
    def solution(data):
        def fun(x):
            return jnp.sum((x - data) ** 2) / 2 + weight * eigvalsh(jnp.diag(x))[-1]

        return minimize(fun, data).x

    assert_allclose(jax.jacfwd(solution)(1 + weight * np.array([0, 3.0])), np.eye(2), atol=1e-7)
    with pytest.raises(ValueError, match="kink"):
        jax.jacfwd(solution)(1 + weight * np.array([0, 0.3]))
