"""Fits from saddles, maxima and flat lines, and their errors at bounds and in other units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from diffopt import Status, least_squares
from diffopt._tracing.closure import closure
from diffopt._tracing.roles import roles_in

T = np.linspace(0, 5, 40)
NOISE = np.random.default_rng(3).normal(size=T.size)
RISE = 2.5 - 2 * np.exp(-T)


def decay(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) + p[2] - y


def charging(p, t, y):
    return p[0] * (1 - jnp.exp(-p[1] * t)) + p[2] - y


@pytest.mark.parametrize("around", [lambda solve: solve, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize(
    ("residual", "start", "least"),
    [
        (lambda p: p[0] * jnp.cos(p[1] * T) - np.cos(0.3 * T), [1.0, 0.0], 0),
        (lambda p: [p**2 - 1, 0.1 * p], 0.0, 0.009975),
        (lambda p: charging(p, T, RISE), [0.0, 0, 0], 0),
        (lambda p: p[0] * p[1] * T * 1e-9 - 4e6 * T, [0.0, 0], 0),
        (lambda p: p[0] * p[1] * p[2] * T - 2 * T, [0.0, 0, 0], 0),
    ],
)
def test_it_goes_on_from_a_saddle_or_a_maximum(around, residual, start, least):
    fit = around(lambda x: least_squares(residual, x))(np.array(start))
    assert (fit.success, fit.fun) == (True, pytest.approx(least, rel=1e-9, abs=1e-14))


FLAT_LINES = [
    (T, RISE, [-2, 1, 2.5], np.zeros(3)),
    (u := np.linspace(36, 72, 40), 2 * np.exp(0.1 * u), [2, -0.1, 0], np.ones(3)),
    (u := np.linspace(60, 3060, 40), 80 * np.exp(-u / 400) + 20, [80, 1 / 400, 20], np.ones(3)),
    (u := np.linspace(2e5, 9e5, 40), 1e-7 * np.exp(-u / 3e5), [1e-7, 1 / 3e5, 0], [5.0, 2, 3]),
]


@pytest.mark.parametrize(("t", "y", "truth", "start"), FLAT_LINES)
def test_a_scan_leads_off_a_flat_line(t, y, truth, start):
    fit = least_squares(decay, start, args=(t, y), history=True)
    assert (fit.success, fit.certified) == (True, True)
    assert_allclose(fit.x[:2], truth[:2], rtol=1e-7)
    assert fit.history.best[-1] == fit.fun


def test_under_vmap_a_flat_line_is_no_success():
    t, y, _, starts = (np.array(column) for column in zip(*FLAT_LINES, strict=True))
    fits = jax.jit(jax.vmap(lambda x, t, y: least_squares(decay, x, args=(t, y))))(starts, t, y)
    assert np.array_equal(fits.success, fits.fun < 1e-20 * np.sum(y**2, axis=1))


@pytest.mark.parametrize("degree", range(2, 10))
def test_powers_of_a_year_give_the_least_sum_or_advice(degree):
    years, y = 1980 + 8 * T, np.sin(T) + 0.01 * NOISE
    fit = least_squares(lambda p: jnp.polyval(p, years) - y, np.zeros(degree + 1))
    if degree < 5 or fit.success:
        assert fit.fun == pytest.approx(np.polyfit(T, y, degree, full=True)[1][0], rel=1e-3)
    else:
        assert (fit.status, "Centre and scale" in fit.message) == (Status.STALLED, True)


def peak(p, t, y):
    return p["height"] * jnp.exp(-(((t - p["centre"]) / p["width"]) ** 2)) - y


def test_a_guess_keeps_its_minimum_and_ones_find_the_least():
    t = np.linspace(400, 700, 3000)
    y = np.exp(-(((t - 450) / 9) ** 2)) + 3 * np.exp(-(((t - 620) / 12) ** 2))
    near = least_squares(peak, {"height": 1.0, "centre": 447.0, "width": 8.0}, args=(t, y))
    assert_allclose(jax.tree.leaves(near.x), [450, 1, 9])
    best = least_squares(peak, dict.fromkeys(near.x, 1.0), args=(t, y))
    assert_allclose(jax.tree.leaves(best.x), [620, 3, 12])
    assert "scan" in best.message
    bounds = {"centre": 400, "width": 0}, {"centre": 500, "width": 30}
    within = least_squares(peak, dict.fromkeys(near.x, 0.0), args=(t, y), bounds=bounds)
    assert_allclose(jax.tree.leaves(within.x), [450, 1, 9])


@pytest.mark.parametrize("unit", [1e-6, 1e4])
def test_a_frequency_is_no_alias(unit):
    def wave(p, t, y):
        return p[0] * jnp.sin(p[1] * t + p[2]) - y

    fit = least_squares(wave, np.ones(3), args=(unit * T, 2 * np.sin(7 * T + 4)))
    assert_allclose(fit.x, [2, 7 / unit, 4])


def test_a_fit_from_its_own_result_is_certified():
    for scale in 1e-12, 1e6:
        y = scale * (RISE + 0.05 * NOISE)
        fit = least_squares(decay, np.ones(3), args=(T, y))
        for change in 0, 1e-9, 1e-6:
            assert least_squares(decay, fit.x * (1 + change), args=(T, y)).certified


@pytest.mark.parametrize(
    ("function", "linear"),
    [
        (lambda p: decay(p, T, RISE), [0, 2]),
        (lambda p: jnp.exp(-T[:, None] * p[None, 1::2]) @ p[::2], [0, 2]),
        (lambda p: jnp.polyval(p[:3], T) * jnp.exp(p[3] * T), [0, 1, 2]),
        (lambda p: jax.lax.scan(lambda a, t: (a * p[1] + p[2], a), p[0], T[:4])[1], [0, 2]),
        (lambda p: p[np.array([3, 0])] / p[1:3], [0, 3]),
        (lambda p: p[0] * (1 + p[1] * T + p[2] * T**2) + p[3] ** 2, [1, 2]),
        (lambda p: jnp.where(p[0] < T, p[1], p[2] * T) + jnp.abs(p[3]), [1, 2]),
    ],
)
def test_the_linear_parameters_are_told_from_the_program(function, linear):
    size = 4
    found = roles_in(closure(lambda _, p: function(p), None, np.ones(size)), size).is_linear
    assert set(linear) <= set(np.flatnonzero(found))
    at, way = np.linspace(1, 2, size), found * np.linspace(3, 1, size)
    assert_allclose(function(at + way) + function(at - way), 2 * function(at), atol=1e-12)


@pytest.mark.parametrize("unit", [1, 1e-12, 1e9])
def test_the_errors_are_those_with_the_bound_held(unit):
    y = unit * (2 * T - 0.7 + 0.5 * NOISE)
    fit = least_squares(lambda p: p[0] * T + p[1] - y, [unit, unit], bounds=([-np.inf, 0], None))
    slope = T @ y / (T @ T)
    error = np.sqrt(np.sum((y - slope * T) ** 2) / 39 / (T @ T))
    assert_allclose(np.r_[fit.x, fit.stderr], [slope, 0, error, 0])
    assert (fit.dof, fit.undetermined) == (39, [])
    assert "A bound holds x[1]" in fit.message


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_value_near_zero_is_determined_in_any_unit(unit):
    t = np.linspace(-1, 1, 5)
    fit = least_squares(lambda p: p[0] + p[1] * t / unit - t**2, np.zeros(2))
    assert_allclose(fit.stderr[1], unit * np.sqrt(np.var(t**2) * 5 / 3 / (t @ t)))


def test_absolute_sigma_is_scipys():
    sigma = 0.02 + 0.03 * T
    y = RISE + 3 * sigma * NOISE
    fit = least_squares(lambda p: decay(p, T, y) / sigma, [-1, 2, 2], absolute_sigma=True)
    peer = scipy.optimize.curve_fit(
        lambda t, a, k, c: a * np.exp(-k * t) + c, T, y, fit.x, sigma, absolute_sigma=True
    )
    assert_allclose(fit.covariance, peer[1], rtol=1e-4)


@pytest.mark.parametrize(
    "residual",
    [
        lambda p, y: p[0] * T + p[1] - y[:, None],
        lambda p, y: (y - p[0] * T[:, None] - p[1]).ravel(),
        lambda p, y: (p[0] * T + p[1] - y) / np.ones((40, 1)),
    ],
)
def test_a_column_less_a_row_is_refused(residual):
    with (
        jax.numpy_rank_promotion("allow"),
        pytest.raises(ValueError, match=r"\(40,\) and \(40, 1\)"),
    ):
        least_squares(residual, np.ones(2), args=(RISE,))


def test_a_true_table_is_fitted():
    table = 2 * T[:, None] + RISE[None]
    fit = least_squares(lambda p: p * T[:, None] + RISE[None] - table, 1.0)
    assert (fit.x, fit.dof) == (pytest.approx(2), 1599)
