"""Fits against closed forms, NIST's certified values and SciPy."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

from diffopt import Status, least_squares, losses, minimize, solvers
from diffopt._solve.plateau import review
from diffopt.solvers import Point, Problem

T = np.linspace(0, 5, 40)
NOISE = np.random.default_rng(0).normal(size=(1000, T.size))
TRUTH = {"height": 3.0, "offset": 0.5, "rate": 1.2}
START = {"height": 1.0, "offset": 0.0, "rate": 0.3}
CLEAN = 3 * np.exp(-1.2 * T) + 0.5
Y = CLEAN + 0.05 * NOISE[0]


def decay(p, y):
    return p["height"] * jnp.exp(-p["rate"] * T) + p["offset"] - y


def by_scipy(y=Y, **options):
    def model(t, height, offset, rate):
        return height * np.exp(-rate * t) + offset

    return scipy.optimize.curve_fit(model, T, y, [1, 0.6, 0.3], ftol=1e-14, xtol=1e-14, **options)


def flat(tree):
    return np.stack(jax.tree.leaves(tree), axis=-1)


def test_parameters_and_covariance_are_those_of_curve_fit():
    fit, (expected, covariance) = least_squares(decay, START, args=(Y,)), by_scipy()
    assert (fit.status, fit.certified) == (Status.CONVERGED, True)
    assert (fit.dof, fit.undetermined) == (37, [])
    assert_allclose(flat(fit.x), expected, rtol=1e-7)
    assert_allclose(fit.covariance, covariance, rtol=1e-5)
    errors = np.sqrt(np.diag(covariance))
    assert_allclose(fit.correlation, covariance / np.outer(errors, errors), rtol=1e-5)
    row = str(pickle.loads(pickle.dumps(fit))).splitlines()[-1].split()
    assert row[0] == "x['rate']"
    assert_allclose([float(cell) for cell in row[1:]], [expected[2], errors[2]], rtol=5e-3)


@pytest.mark.parametrize(("unit", "scale"), [(1e-9, 1e12), (1e7, 1e-15)])
def test_units_do_not_matter(unit, scale):
    def scaled(p, unit, scale):
        return scale * decay(p | {"rate": p["rate"] / unit}, Y)

    fit = least_squares(scaled, START | {"rate": 0.3 * unit}, args=(unit, scale))
    expected, covariance = by_scipy()
    assert_allclose(flat(fit.x) / [1, 1, unit], expected, rtol=1e-7)
    assert_allclose(flat(fit.stderr) / [1, 1, unit], np.sqrt(np.diag(covariance)), rtol=1e-5)


@pytest.mark.parametrize("tiny", [0.0, 1e-9, 1e-25])
def test_a_start_that_is_tiny_by_chance(tiny):
    fit = least_squares(decay, START | {"offset": tiny, "height": tiny}, args=(Y,))
    assert_allclose(flat(fit.x), by_scipy()[0], rtol=1e-7)


def test_the_intervals_of_a_batch_hold_the_truth_95_times_in_100():
    fits = jax.jit(jax.vmap(lambda y: least_squares(decay, START, args=(y,))))(CLEAN + 0.05 * NOISE)
    assert np.all(fits.success)
    is_held = np.abs(flat(fits.x) - flat(TRUTH)) < scipy.stats.t.ppf(0.975, 37) * flat(fits.stderr)
    assert_allclose(is_held.mean(axis=0), 0.95, atol=0.02)
    assert fits[0].names == ["x['height']", "x['offset']", "x['rate']"]


def test_bounds_and_fixed_parameters():
    bounded = least_squares(decay, START, args=(Y,), bounds=({"offset": 0.6}, None))
    expected = by_scipy(bounds=([-np.inf, 0.6, -np.inf], np.inf), gtol=1e-14)[0]
    assert (bounded.success, bounded.x["offset"]) == (True, 0.6)
    assert_allclose(flat(bounded.x), expected, rtol=1e-6)
    free = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t) + 0.6, T, Y)[1]
    for fixed in ["offset"], {"offset": True}, [1]:
        fit = least_squares(decay, START | {"offset": 0.6}, args=(Y,), fixed=fixed)
        assert_allclose(flat(fit.x), expected, rtol=1e-6)
        assert_allclose(flat(fit.stderr), np.insert(np.sqrt(np.diag(free)), 1, 0), rtol=1e-3)


def test_nonnegative_least_squares_with_many_parameters():
    matrix, right = NOISE[:20].T + 1, NOISE[20] + 2
    fit = least_squares(lambda x: matrix @ x - right, np.zeros(20), bounds=(0, None))
    assert fit.certified
    assert_allclose(fit.x, scipy.optimize.nnls(matrix, right)[0], atol=1e-10)


def test_the_derivative_by_the_data():
    matrix = np.vander(T, 3)
    slopes = jax.jacrev(lambda y: least_squares(lambda x: matrix @ x - y, np.zeros(3)).x)(Y)
    assert_allclose(slopes, np.linalg.pinv(matrix), atol=1e-11)


def test_what_the_data_leave_open_is_named():
    def redundant(x):
        return (x[0] * x[1]) * T + x[2] + 0 * x[3] - Y

    fit, line = least_squares(redundant, np.ones(4)), scipy.stats.linregress(T, Y)
    assert (fit.success, fit.undetermined) == (True, ["x[0]", "x[1]", "x[3]"])
    assert "do not determine x[0], x[1], x[3]" in fit.message
    assert_allclose(fit.stderr, [np.inf, np.inf, line.intercept_stderr, np.inf], rtol=1e-9)
    from_a_saddle = least_squares(redundant, np.array([0, 0, Y.mean(), 1]))
    assert from_a_saddle.undetermined[:2] == ["x[0]", "x[1]"]


def test_fewer_residuals_than_parameters_by_reverse_mode():
    @jax.custom_vjp
    def square(x):
        return x @ x

    square.defvjp(lambda x: (x @ x, x), lambda x, slope: (2 * slope * x,))
    fit = least_squares(lambda x: square(x) - 4, np.ones(3))
    assert fit.success
    assert fit.x @ fit.x == pytest.approx(4, rel=1e-13)
    assert np.isinf(fit.stderr).all()


def test_a_minimum_where_the_jacobian_is_singular():
    """Freudenstein and Roth's function, with the value that More, Garbow and Hillstrom give."""

    def residual(x):
        a, b = x
        return a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b

    fit = least_squares(residual, [0.5, -2.0])
    assert (fit.success, fit.fun) == (True, pytest.approx(48.9842, abs=1e-4))


@pytest.mark.parametrize(
    "loss",
    [losses.l1, losses.trimmed, functools.partial(losses.mixture, sigma=0.05)],
    ids=["l1", "trimmed", "mixture"],
)
def test_a_robust_loss_passes_over_outliers(loss):
    spoilt = Y + 5 * np.isin(np.arange(T.size), [7, 20, 33])
    start = {"height": 2.8, "offset": 0.45, "rate": 1.0}
    fit, errors = least_squares(decay, start, args=(spoilt,), loss=loss), np.diag(by_scipy()[1])
    assert fit.success
    assert np.all(np.abs(flat(fit.x) - flat(TRUTH)) < 3 * flat(fit.stderr))
    assert_allclose(flat(fit.stderr), 1.4 * np.sqrt(errors), rtol=0.5)


def test_nan_in_the_data_is_pointed_at():
    fit = least_squares(decay, START, args=(np.where(np.arange(40) == 17, np.nan, Y),))
    assert fit.status is Status.NON_FINITE
    assert "residual 17 is nan" in fit.message
    assert np.isnan(flat(fit.stderr)).all()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"fixed": ["slope"]}, ValueError, "keys of x0 are"),
        ({"fixed": {"rate": 1.2}}, TypeError, "value goes in x0"),
        ({"fixed": [3]}, ValueError, "has 3 entries"),
        ({"loss": "huber"}, TypeError, "diffopt.losses"),
        ({"loss": jnp.square}, ValueError, "The loss must return a scalar"),
    ],
)
def test_a_mistake_says_what_to_change(options, error, words):
    with pytest.raises(error, match=words):
        least_squares(decay, START, args=(Y,), **options)


def test_a_vector_passed_to_minimize_points_here():
    with pytest.raises(ValueError, match="least_squares"):
        minimize(decay, START, args=(Y,))


DAYS, DEMAND = np.array([1.0, 2, 3, 5, 7, 10]), np.array([109.0, 149, 149, 191, 213, 224])
WARMTH = np.arange(50.0, 126, 5)
RESISTANCE = np.r_[
    [34780.0, 28610, 23650, 19630, 16370, 13720, 11540, 9744],
    [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872],
]


def box_bod(b, y=DEMAND):
    return b[0] * (1 - jnp.exp(-b[1] * DAYS)) - y


def meyer(b):
    return b[0] * jnp.exp(b[1] / (WARMTH + b[2])) - RESISTANCE


def squares(b, residual, *args):
    return jnp.sum(residual(b, *args) ** 2)


@pytest.mark.parametrize(
    ("residual", "starts", "least"),
    [
        (box_bod, [[1, 1], [100, 0.75], [10, 90]], 1168.0088766),
        (meyer, [[2, 4e5, 2.5e4], [0.02, 4000, 250]], 87.945855171),
    ],
    ids=["BoxBOD", "MGH10"],
)
def test_two_of_nists_problems_that_have_a_plateau(residual, starts, least):
    for start in starts:
        for result in (
            least_squares(residual, start),
            minimize(squares, start, args=(residual,)),
            minimize(squares, start, solvers.RAlgorithm(), args=(residual,)),
        ):
            assert (result.status, result.fun) == (Status.CONVERGED, pytest.approx(least, rel=1e-8))


def test_a_best_value_at_infinity_is_no_success():
    """These data are highest on the first day, so the best rate is infinite."""
    level = np.array([201.0, 200, 199, 200, 199, 200])
    fit = least_squares(box_bod, [100, 0.75], args=(level,))
    assert (fit.status, fit.undetermined) == (Status.PLATEAU, ["x[1]"])
    result = minimize(squares, [100, 0.75], args=(box_bod, level))
    assert (result.status, result.certified) == (Status.PLATEAU, False)
    assert not jax.jit(lambda y: minimize(squares, [100, 0.75], args=(box_bod, y)))(level).success


@pytest.mark.parametrize("solver", [None, solvers.RAlgorithm()], ids=["default", "penalty"])
def test_a_plateau_under_constraints(solver):
    def fun(b, y, limit):
        return squares(b, box_bod, y)

    def solve(start, y, limit):
        return minimize(fun, start, solver, args=(y, limit), ineq=lambda b, _, limit: b[0] - limit)

    assert solve([10.0, 90], DEMAND, 500.0).fun == pytest.approx(1168.0088766, rel=1e-8)
    held = scipy.optimize.minimize_scalar(lambda rate: fun([160, rate], DEMAND, 0), (0.5, 2))
    result = solve([10.0, 90], DEMAND, 160.0)
    assert (result.status, result.fun) == (Status.CONVERGED, pytest.approx(held.fun, rel=1e-8))
    level = np.array([201.0, 200, 199, 200, 199, 200])
    assert solve([100.0, 0.75], level, 500.0).status is Status.PLATEAU


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6])
@pytest.mark.parametrize("far", [1e4, 1e18, 1e22])
def test_a_tail_is_found_however_far_along_it_the_solver_stopped(unit, far):
    def evaluate(x):
        return Point(x, *jax.value_and_grad(lambda x: 1 + jnp.exp(-x[0] / unit))(x))

    problem, best = Problem(evaluate=evaluate, unravel=None), evaluate(jnp.array([far * unit]))
    assert review(problem, best, jnp.array([unit]), 0.0).is_on_a_tail


@pytest.mark.parametrize("power", [1, 2, 3])
def test_a_flat_floor_is_a_minimum(power):
    def fun(x, power):
        return jnp.maximum(1 - x[0], 0) ** power + jnp.exp(x[1]) - x[1]

    assert minimize(fun, [-5.0, 3.0], solvers.RAlgorithm(), args=(float(power),)).success


@pytest.mark.parametrize("floor", [0.0, 1.0])
def test_an_unknown_that_began_at_its_minimum_is_on_no_plateau(floor):
    def fun(x, floor):
        return floor * jnp.maximum(1 - x[0], 0) ** 2 + jnp.exp(x[1]) - x[1] + jnp.abs(x[2] - 2)

    starts = np.array([-5.0, 1e-13, 3.0]) * NOISE[:64, :3] ** 2
    assert np.all(jax.vmap(lambda start: minimize(fun, start, args=(floor,)).success)(starts))
