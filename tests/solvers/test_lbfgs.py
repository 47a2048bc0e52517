"""Smooth objectives cost few evaluations, with bounds too, and the quick stop is no false one."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from benchmarks import bounded, bounded_cases
from diffopt import Status, minimize
from diffopt.solvers import LBFGS


def test_active_bounds_cost_about_the_evaluations_of_l_bfgs_b():
    rng, ratios = np.random.default_rng(5), []
    for family in bounded_cases.FAMILIES:
        peer, reached, stopped, _ = bounded.compared(bounded_cases.Case("", *family(16, rng)))
        ratios.append([reached / peer, stopped / peer])
    assert np.isfinite(ratios).all()
    assert (np.median(ratios, axis=0) <= [1.5, 3]).all()


def squares(x, matrix, data, unit, factor, offset):
    return factor * jnp.sum((matrix @ (x / unit) - data) ** 2) + offset


@pytest.mark.parametrize(
    ("unit", "factor", "offset"),
    [(1, 1, 0), (1e-7, 1e-9, 0), (1e6, 1e12, 0), (np.geomspace(1e-6, 1e9, 12), 1, 0), (1, 1, 1e5)],
    ids=["plain", "tiny", "huge", "mixed units", "offset"],
)
def test_a_nonnegative_fit_in_any_units(unit, factor, offset):
    rng, unit = np.random.default_rng(0), unit * np.ones(12)
    for _ in range(5):
        matrix, data = rng.normal(size=(20, 12)), rng.normal(size=20)
        args = matrix, data, unit, float(factor), float(offset)
        result = minimize(squares, unit, LBFGS(), args=args, bounds=(0, None))
        assert result.success
        assert_allclose(
            result.x / unit, optimize.nnls(matrix, data)[0], atol=1e-4 if offset else 1e-6
        )


@pytest.mark.parametrize(
    ("fun", "least"),
    [
        (lambda y: y**4 - y**2, -1 / 4),
        (lambda y: y**3 + y**4, -27 / 256),
        (lambda y: y**4 - y**3, -27 / 256),
        (lambda y: (1e-12 * y - 1) ** 2, 0),
        (lambda y: 1e9 * jnp.maximum(y - 1, 0) - y, -1),
    ],
    ids=["saddle", "inflection", "mirrored", "huge unknown", "wall"],
)
def test_an_unknown_whose_slope_is_lost_beside_the_others_is_still_solved(fun, least):
    result = minimize(
        lambda x: jnp.sum(jnp.cosh(x[1:] - jnp.arange(3.0))) + fun(x[0]), np.zeros(4), LBFGS()
    )
    assert (result.success, result.fun) == (True, pytest.approx(3 + least, abs=1e-6))


def test_kinks_beside_active_bounds():
    rng = np.random.default_rng(1)
    matrix, data = rng.normal(size=(15, 6)), rng.normal(size=15)
    result = minimize(
        lambda x: jnp.sum(jnp.abs(matrix @ x - data)), np.zeros(6), LBFGS(), bounds=(-0.1, 0.2)
    )
    equations, limits = np.hstack([matrix, np.eye(15), -np.eye(15)]), [(-0.1, 0.2), (0, None)]
    cost, bounds = np.repeat([0, 1], [6, 30]), np.repeat(limits, [6, 30], axis=0)
    least = optimize.linprog(cost, A_eq=equations, b_eq=data, bounds=bounds).fun
    assert (result.success, result.fun) == (True, pytest.approx(least))


def test_the_edge_of_a_domain_is_no_minimum():
    result = minimize(lambda x: jnp.sum(x + 0 * jnp.sqrt(x)), np.ones(2), LBFGS())
    assert result.status is Status.NON_FINITE
