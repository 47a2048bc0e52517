"""The slips that someone makes who comes from SciPy or NumPy."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from diffopt import least_squares, minimize


def distance(x):
    return jnp.abs(x[0] - 1) + jnp.abs(x[1] - 2)


def fills_an_array(x):
    residual = np.zeros(2)
    residual[0] = x[0]
    return residual.sum()


@pytest.mark.parametrize(
    ("fun", "options", "advice"),
    [
        (distance, {"maxiter": 5}, "max_steps"),
        (distance, {"tol": 1e-3}, "xtol"),
        (distance, {"constraints": []}, "ineq"),
        (distance, {"histroy": True}, "history"),
        (distance, {"solver": optax.adam(0.1)}, r"Optax\(optimizer\)"),
        (fills_an_array, {}, "NumPy array"),
        (lambda x, count: x[:count].sum(), {"args": (np.array(1),)}, "Python int"),
    ],
)
def test_an_error_names_the_remedy(fun, options, advice):
    with pytest.raises((TypeError, IndexError), match=advice):
        minimize(fun, [0, 0], **options)


@pytest.mark.parametrize(
    "bounds", [[(0, 5), (0, 5)], ((0, None), (0, None)), [(0, 5), (1, 6)], [[-1, 1], [-1, 1]]]
)
def test_scipys_bounds_on_two_unknowns_get_a_warning(bounds):
    with pytest.warns(UserWarning, match="SciPy's form") as caught:
        minimize(distance, [0, 0], bounds=bounds)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("bounds", [((0, 0), (5, 5)), [(0, 0), (5, 5)], ([0, 1], [5, 6])])
def test_our_own_bounds_get_none(bounds):
    result = minimize(distance, [0, 0], bounds=bounds)
    np.testing.assert_allclose(result.x, [1, 2])
    with pytest.raises(TypeError, match=r"result\.x"):
        result["x"]


def test_a_start_that_is_too_short_gets_a_warning():
    with pytest.warns(UserWarning, match="index 1 of an axis of length 1"):
        minimize(distance, [3.0])


def test_a_flat_objective_is_pointed_out():
    assert "flat" in minimize(lambda x: (jnp.round(x) - 3) ** 2, 0.2).message
    assert "flat" not in minimize(distance, [1, 2]).message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"args": (1.0,), "eq": lambda x: x["w"]}, "eq is called with x and then all of args"),
        ({"ineq": [lambda x: x["w"]] * 2}, "One function may return several"),
        ({"bounds": ({"W": 0}, None)}, "x0 has no key 'W'"),
    ],
)
def test_a_slip_in_the_constraints_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(lambda x, *_: x["w"] ** 2, {"w": 1.0}, **options)


def test_a_sum_of_squares_in_the_place_of_residuals_is_named():
    fit = least_squares(lambda x: jnp.sum((x - 1) ** 2) + 1, [3.0, 4.0])
    assert "not their sum of squares" in fit.message
