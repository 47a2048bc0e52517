"""Losses of a residual that are spelt by cases, with numbers that do not round alike."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax

from diffopt import explain, minimize


def by_switch(e):
    branches = [lambda e: -e - 1, jnp.zeros_like, lambda e: e - 1]
    return jax.vmap(lambda e: lax.switch(jnp.int32(e > -1) + jnp.int32(e > 1), branches, e))(e)


# Each with the slopes and heights of the lines whose maximum it is.
LOSSES = {
    "where": (
        lambda e: jnp.where(e > 0.7, 3 * e - 1.4, jnp.where(e > 0, e, -e / 3)),
        [(3, -1.4), (1, 0), (-1 / 3, 0)],
    ),
    "hard_tanh": (lambda e: abs(e - jax.nn.hard_tanh(e)), [(1, -1), (0, 0), (-1, -1)]),
    "switch": (by_switch, [(1, -1), (0, 0), (-1, -1)]),
    "select": (
        lambda e: jnp.select([e < -1, (e >= -1) & (e < 0.3), e >= 0.3], [-e - 1, 0 * e, e - 0.3]),
        [(1, -0.3), (0, 0), (-1, -1)],
    ),
    "a long select": (
        lambda e: jnp.select(
            [e < k for k in range(-3, 4)],
            [(k - 0.5) * e - k * (k - 1) / 2 for k in range(-3, 4)],
            3.5 * e - 6,
        ),
        [(k - 0.5, -k * (k - 1) / 2) for k in range(-3, 5)],
    ),
    "piecewise": (
        lambda e: jnp.piecewise(e, [e < -1, e > 0.1], [lambda e: -e - 1, lambda e: 2 * e - 0.2, 0]),
        [(2, -0.2), (0, 0), (-1, -1)],
    ),
}


def regression(level):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(40, 3))
    return matrix, matrix @ np.full(3, level) + 3 * rng.normal(size=40)


def least_sum(matrix, y, lines):
    rows = np.vstack([np.c_[slope * matrix, -np.eye(y.size)] for slope, _ in lines])
    sides = np.concatenate([slope * y - height for slope, height in lines])
    costs = np.r_[0 * matrix[0], np.ones(y.size)]
    return scipy.optimize.linprog(costs, rows, sides, bounds=(None, None)).fun


@pytest.mark.parametrize("level", [1.0, 1e5])
@pytest.mark.parametrize("name", LOSSES)
def test_it_is_proved_like_the_linear_program(name, level):
    (matrix, y), (loss, lines) = regression(level), LOSSES[name]
    result = minimize(lambda x: jnp.sum(loss(matrix @ x - y)), np.zeros(3))
    assert float(result.gap) < 1e-5
    assert float(result.fun) == pytest.approx(least_sum(matrix, y, lines), rel=1e-8)


@pytest.mark.parametrize("level", [1.0, 1e5])
def test_a_small_jump_between_cases_is_not_taken_for_rounding(level):
    matrix, y = regression(level)

    def loss(x):
        e = matrix @ x - y
        return jnp.sum(jnp.select([e < 0, e < 1], [-e, e], e + 1e-7))

    assert not explain(loss, np.zeros(3)).convex


def test_the_first_case_of_select_wins_and_the_last_of_piecewise():
    def first(x):
        return jnp.select([x > 1, x > 0], [3 - 2 * x, x], 0.0) + x**2 / 4

    def last(x):
        return jnp.piecewise(x, [x > 0, x > 1], [lambda x: x, lambda x: 3 - 2 * x, 0]) + x**2 / 4

    for fun in first, last:
        result = minimize(fun, 3.0)
        assert (result.certified, float(result.x)) == (True, pytest.approx(4))


def test_missing_data_are_left_out_by_nansum():
    matrix, y = regression(1.0)
    y[::7], is_there = np.nan, np.arange(y.size) % 7 > 0
    result = minimize(lambda x: jnp.nansum(abs(matrix @ x - y)), np.zeros(3))
    assert result.certified
    least = least_sum(matrix[is_there], y[is_there], [(1, 0), (-1, 0)])
    assert float(result.fun) == pytest.approx(least, rel=1e-8)


def test_a_start_that_is_already_within_every_tolerance():
    matrix = regression(1.0)[0]
    result = minimize(lambda x: jnp.sum(jax.nn.relu(abs(matrix @ x) - 1)), np.zeros(3))
    assert (result.certified, float(result.fun)) == (True, 0)
    assert result.nit < 30
