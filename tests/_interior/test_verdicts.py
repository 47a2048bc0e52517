"""What the default calls a success must be a minimum, in any basis and any dtype."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from benchmarks import hard_verdicts, steep_kinks
from diffopt import Status, minimize
from diffopt.solvers import BFGS, InteriorPoint, RAlgorithm


def least_maximum(matrix, y):
    """By a linear program in an orthogonal basis."""
    basis, ones = np.linalg.qr(matrix)[0], np.ones((len(y), 1))
    rows = np.block([[basis, -ones], [-basis, -ones]])
    return scipy.optimize.linprog(
        np.eye(rows.shape[1])[-1], rows, np.r_[y, -y], bounds=(None, None)
    ).fun


@pytest.mark.parametrize("n", [600, 57])
def test_a_chain_in_float32(n):
    result = minimize(
        lambda x: jnp.abs(x[0] - 1) + 2 * jnp.sum(jnp.abs(jnp.diff(x))), np.zeros(n, np.float32)
    )
    assert (result.certified, result.fun) == (True, 0)


@pytest.mark.parametrize("level", [300, 0, -2e4])
def test_total_variation_at_any_level_in_float32(level):
    """Each half moves toward the other by the weight over its length."""
    y = (level + np.repeat([0, 1], 2000)).astype(np.float32)
    result = minimize(lambda x: jnp.sum((x - y) ** 2) / 2 + 250 * jnp.sum(jnp.abs(jnp.diff(x))), y)
    assert result.certified
    assert_allclose(result.x - np.float32(level), np.repeat([0.125, 0.875], 2000), atol=1e-7)


@pytest.mark.parametrize("miss", [1e-3, 1e3])
@pytest.mark.parametrize("units", [(1e4, 1e-3), (1e-5, 1), (3, 1e6)])
def test_constraints_in_mixed_units_from_far_off_in_float32(units, miss):
    units = np.array(units, np.float32)
    result = minimize(
        lambda x: jnp.sum(jnp.abs(x / units - 2)),
        units * np.float32(miss),
        ineq=lambda x: jnp.sum((x / units) ** 2) - 2,
    )
    assert result.certified
    assert_allclose(result.x, units, rtol=1e-6)


@pytest.mark.parametrize(("epoch", "span"), [(1.7e12, 2e4), (1.7e9, 3600), (2020, 1)])
def test_a_line_through_timestamps(epoch, span):
    t = epoch + np.linspace(0, span, 24)
    y = 40 * (t - epoch) / span + 5
    result = minimize(lambda p: jnp.sum((p[0] * t + p[1] - y) ** 2), [1.0, 1.0])
    assert result.certified
    assert result.fun < 1e-9


@pytest.mark.parametrize("terms", [3, 4, 6, 13])
def test_a_polynomial_on_years_is_right_or_no_success(terms):
    t = np.linspace(1990, 2020, 200)
    matrix, y = np.vander(t, terms), np.sin(t / 3)
    result = minimize(lambda c: jnp.max(jnp.abs(matrix @ c - y)), np.zeros(terms))
    least = least_maximum(np.vander(t - 2005, terms), y)
    assert result.fun <= np.abs(y).max()
    assert result.success == result.certified
    assert result.success or terms > 4
    assert not result.success or abs(result.fun - least) <= result.gap < 1e-3


def test_rounding_that_hides_the_minimum_is_named():
    t = np.linspace(1990, 2020, 200, dtype=np.float32)
    result = minimize(lambda c: jnp.max(jnp.abs(jnp.vander(t, 4) @ c - jnp.sin(t / 7))), 0 * t[:4])
    assert (result.status, result.certified) == (Status.STALLED, False)
    assert "Centre and scale" in result.message


def test_the_best_octic_has_the_error_that_chebyshev_gives():
    """The error of the best fit is within the least and the largest of 10 alternating peaks."""
    t = np.linspace(0, 1, 200)
    result = minimize(lambda c: jnp.max(jnp.abs(np.vander(t, 9) @ c - np.exp(t))), np.zeros(9))
    errors = np.vander(t, 9) @ result.x - np.exp(t)
    runs = np.split(np.abs(errors), np.flatnonzero(np.diff(np.sign(errors))) + 1)
    assert result.certified
    assert_allclose([run.max() for run in runs], np.full(10, result.fun), rtol=1e-3)


@pytest.mark.parametrize(
    ("fun", "x0", "options", "least"),
    [
        (lambda x: x[0] ** 2 + x[1] ** 3, [1.0, 0], {"bounds": (-1, 1)}, -1),
        (lambda x: jnp.abs(x[0]) - x[1] ** 4, [1.0, 0], {"bounds": (-3, 3)}, -81),
        (
            lambda x: x[1] - x[0] ** 2 - x[0] ** 4,
            [0.0, 0],
            {"bounds": (-2, 1), "eq": lambda x: x[1] - x[0] ** 2},
            -1,
        ),
        (
            lambda x: 1e12 * (x[0] + x[1] - 1) + (x[0] - 3) ** 2,
            [0.0, 1],
            {"eq": lambda x: x[0] + x[1] - 1},
            0,
        ),
    ],
    ids=["inflection", "flat saddle", "a maximum along the constraint", "a heavy constraint"],
)
def test_a_stationary_start_is_left(fun, x0, options, least):
    result = minimize(fun, x0, **options)
    assert (result.certified, result.fun) == (True, pytest.approx(least, abs=1e-3))


@pytest.mark.parametrize(
    ("fun", "x0", "options"),
    [
        (lambda x: -1 / jnp.linalg.norm(x - 1), [0.0, 0.3], {}),
        (lambda x: jnp.log(jnp.abs(x)), 0.7, {}),
        (
            lambda p: jnp.log(p[0]) + (p[1] - 1) ** 2 / (2 * p[0] ** 2),
            [1.0, 0.0],
            {"bounds": (np.array([0, -np.inf]), None)},
        ),
    ],
)
def test_a_pole_is_no_success(fun, x0, options):
    result = minimize(fun, x0, **options)
    assert (result.success, result.certified, result.gap) == (False, False, np.inf)


def test_a_normal_law_that_collapses_on_its_one_datum_is_never_certified():
    def surprise(p, datum, weight):
        return weight * jnp.log(p[0]) + (p[1] - datum) ** 2 / (2 * p[0] ** 2)

    rng, bounds = np.random.default_rng(0), (np.array([0, -np.inf]), None)
    for _ in range(30):
        x0 = [rng.uniform(0.3, 3), rng.normal()]
        args = rng.choice([1.0, 0.3, 7.1]), rng.choice([1.0, 2.0])
        assert not minimize(surprise, x0, InteriorPoint(), args=args, bounds=bounds).success


def test_linear_programs_with_no_minimum_end_in_tens_of_steps():
    infeasible = minimize(jnp.sum, [0.0, 0], ineq=lambda x: [1 - x[0], 1 - x[1], x.sum() - 1])
    assert (infeasible.status, infeasible.violation) == (Status.INFEASIBLE, pytest.approx(1 / 3))
    unbounded = minimize(lambda x: -x.sum(), [0.0, 0], ineq=lambda x: x[0] - x[1] - 1)
    assert unbounded.status is Status.UNBOUNDED
    assert max(infeasible.nit, unbounded.nit) < 50


def test_feasibility_is_restored_where_the_steps_jam():
    """The example of Waechter and Biegler (2000), on which plain barrier methods fail."""
    result = minimize(
        lambda x: x[0],
        [-2.0, 1.0, 1.0],
        eq=lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5],
        bounds=(np.array([-np.inf, 0, 0]), None),
    )
    assert result.certified
    assert_allclose(result.x, [1, 0, 0.5], atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("seed", range(6))
def test_the_gap_bounds_the_distance_to_the_minimum(seed, dtype):
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-4, 4)
    y = (unit * (rng.normal(size=31) + 10**seed / 100)).astype(dtype)
    result = minimize(lambda x: jnp.sum(jnp.abs(x - y)), dtype(0))
    least = np.abs(y.astype(np.longdouble) - np.median(y)).sum()
    assert abs(float(result.fun) - least) <= float(result.gap) < np.finfo(dtype).eps ** 0.4 * least


def test_a_problem_that_is_not_convex_has_no_gap():
    result = jax.jit(lambda x: minimize(lambda x: jnp.sum(jnp.cos(x) + jnp.abs(x) / 9), x))(
        np.full(5, 3.0)
    )
    assert (result.certified, result.gap) == (True, np.inf)


@pytest.mark.parametrize("seed", [*range(40, 70), 122, 265, 313, 322, 923])
def test_fits_in_bad_bases(seed):
    row, verdict, is_gap_false = hard_verdicts.fit_verdict(seed)
    assert (verdict != "false success", is_gap_false) == (True, False)
    assert row != "condition under 1e10" or verdict == "solved"


@pytest.mark.parametrize("seed", range(15))
def test_no_feasible_point_no_floor_and_matrix_kinks(seed):
    assert hard_verdicts.edge_verdict(seed)[1:] == ("solved", False)


@pytest.mark.parametrize("loss", hard_verdicts.LOSSES)
@pytest.mark.parametrize(("span", "groups"), [(1e2, 1), (1e5, 1), (1e7, 600)])
def test_a_parabola_that_the_squares_of_timestamps_have_lost(loss, span, groups):
    """The best line is all that can be found. It is not the minimum that was asked for."""
    u = np.linspace(0, 1, 3 * groups + 100)
    t, levels = 1.7e12 + span * u, np.eye(groups)[np.arange(u.size) % groups]
    args = loss, np.c_[t * t, t, levels], (u - 0.5) ** 2 + np.cos(40 * (u - 0.5)) / 100
    result = minimize(hard_verdicts.fit, np.zeros(groups + 2), InteriorPoint(), args=args)
    assert not result.success or result.fun <= hard_verdicts.LOSSES[loss](0 * u + 0.01)


@pytest.mark.parametrize("seed", [33, 45, 63, 82, 96, 97, 99])
def test_starts_on_saddles_and_inflections_and_near_poles_and_walls(seed):
    kind, verdict, has_gap = hard_verdicts.other_verdict(seed)
    assert (verdict, has_gap) == ("solved" if kind == "stationary" else "no success", False)


def test_a_search_for_any_feasible_point():
    result = minimize(lambda x: 0.0, np.ones(3), ineq=lambda x: jnp.abs(x - 5) - 1)
    assert (result.certified, result.violation, result.gap) == (True, 0, pytest.approx(0))


def test_a_wall_is_named():
    result = minimize(lambda x: jnp.where(x @ x > 1, 1e10, -x[0] - 2 * x[1]), [0.5, -0.5])
    assert result.status is Status.STALLED
    assert "jump" in result.message


@pytest.mark.parametrize("loss", hard_verdicts.LOSSES)
@pytest.mark.parametrize("mixture", [[0.1, 0.1, 0.1, 0, 0, 0], [0, 0, 0, 0, 0.3, 0.7]])
def test_columns_that_are_dependent_on_purpose(loss, mixture):
    rng = np.random.default_rng(0)
    groups, y = np.eye(3)[rng.integers(3, size=200)], rng.normal(size=200)
    columns = np.c_[groups, 1990 + 30 * rng.random(200), rng.normal(size=(200, 2))]
    plain, doubled = (
        minimize(hard_verdicts.fit, np.zeros(matrix.shape[1]), args=(loss, matrix, y))
        for matrix in (columns, np.c_[columns, columns @ mixture])
    )
    assert doubled.certified
    assert doubled.fun == pytest.approx(float(plain.fun), rel=1e-11)


@pytest.mark.parametrize("steep", [1e6, 1e10, 1e12, 1e14, 1e16, 1e20])
def test_no_success_where_the_rounding_of_a_curved_kink_hides_the_floor(steep):
    result = minimize(lambda x: steep * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, [-1.2, 1])
    if result.success:
        assert result.fun < min(1e-14 * steep, 0.01)
    else:
        assert (steep > 1e12, result.certified) == (True, False)
        assert "rounding hides the minimum" in result.message


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 1e8 * jnp.abs(x @ x - 1) + 1 - x[0],
        lambda x: 1e12 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2,
        lambda x: 1e9 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
    ],
)
def test_nor_by_the_solver_that_takes_over_in_float32(fun):
    with jax.enable_x64(False):
        result = minimize(fun, [-1.2, 1])
    assert not result.success or result.fun < 0.02


@pytest.mark.parametrize("seed", [4488, 4610, 10272])
def test_columns_that_differ_by_two_roundings_are_not_taken_for_dependent(seed):
    _, verdict, is_gap_false = hard_verdicts.fit_verdict(seed)
    assert verdict != "false success"
    assert not is_gap_false


@pytest.mark.parametrize("size", [6, 20, 60])
def test_a_singular_quadratic_is_unbounded_only_if_it_slopes_along_its_null_space(size):
    random = np.random.default_rng(size)
    loadings, returns = random.normal(size=(size, size // 2)), random.normal(size=size)
    covariance, start = loadings @ loadings.T, np.ones(size)
    for risk in lambda x: x @ covariance @ x, lambda x: jnp.sum((x @ loadings) ** 2):
        result = minimize(lambda x, risk=risk: risk(x) - returns @ x, start)
        assert result.status is Status.UNBOUNDED
        assert result.nit < 20
        result = minimize(lambda x, risk=risk: risk(x) - 2 * returns @ covariance @ x, start)
        assert result.certified
        assert result.fun == pytest.approx(-returns @ covariance @ returns)


@pytest.mark.parametrize("condition", [1e10, 1e12, 1e14])
def test_a_quadratic_that_is_only_nearly_singular_is_not_unbounded(condition):
    random = np.random.default_rng(0)
    axes, slope = np.linalg.qr(random.normal(size=(12, 12)))[0], random.normal(size=12)
    form = (axes * np.geomspace(1, 1 / condition, 12)) @ axes.T
    result = minimize(lambda x: x @ form @ x - slope @ x, np.zeros(12))
    assert result.status is (Status.CONVERGED if condition < 1e13 else Status.STALLED)


@pytest.mark.parametrize("fun", [steep_kinks.sphere, steep_kinks.line])
@pytest.mark.parametrize("steep", [1e16, 1e20])
def test_nor_where_the_steep_term_is_large_at_0(fun, steep):
    for start in [2.0, -1.0], [0.07, 2.7], [-2.1, 2.7]:
        result = minimize(fun, start, args=(np.float64(steep),))
        assert not result.success or result.fun < 0.02


@pytest.mark.parametrize("centre", [[0.024, 0.0009, 0.0068], [300.0, 5, 2], [1e-3, 1e-3, 1e-5]])
def test_an_inflection_at_a_value_of_0_is_left_beside_a_flat_minimum(centre):
    def fun(x):
        u = (x - np.array(centre)) / centre[0]
        return -(u[0] ** 3) + u[1] ** 2 + u[2] ** 4 + jnp.sum(u**6)

    assert minimize(fun, centre).fun == pytest.approx(-0.25)


@pytest.mark.parametrize("steep", [1e18, 1e22, 1e24])
def test_the_floor_between_very_steep_squares_is_no_minimum(steep):
    def circle(x, steep):
        return steep * (x @ x - 2) ** 2 + jnp.sum((x - 1) ** 2)

    for start in np.random.default_rng(1).uniform(-3, 3, (3, 2)):
        result = minimize(circle, start, args=(steep,))
        assert not result.success or result.fun < 1e-6


def steep_kink(x, factor):
    return factor * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2


def walled(x, height):
    return jnp.where(x @ x > 1, height, -x[0] - 2 * x[1])


def pole(x, place):
    return jnp.log(jnp.abs(x[0] - place)) + x[1] ** 2


@pytest.mark.parametrize(
    ("fun", "x0", "number", "least"),
    [
        (steep_kink, np.array([-1.2, 1]), 1e16, 0),
        (steep_kink, np.float32([-1.2, 1]), 1e7, 0),
        (steep_kink, np.float32([-1.2, 1]), 1e15, 0),
        (walled, np.array([0.5, -0.5]), 1e10, -(5**0.5)),
        (pole, np.ones(2), 0.0, -np.inf),
    ],
)
def test_a_tiny_problem_under_jit_has_no_false_success(fun, x0, number, least):
    result = jax.jit(lambda x0: minimize(fun, x0, args=(number,)))(x0)
    assert not result.success or result.fun < least + 1e-3


def test_in_a_tiny_batch_only_the_members_in_doubt_go_to_the_host():
    u = np.linspace(0, 10, 31)
    y, epochs = np.sin(0.7 * u) + 0.3 * u, np.array([-5, 2000, -4, 3000.0])

    def fit(epoch):
        return minimize(lambda c: jnp.max(abs(jnp.vander(epoch + u, 3) @ c - y)), np.zeros(3))

    result = jax.jit(jax.vmap(fit))(epochs)
    assert result.success.all()
    assert result.certified.tolist() == [False, True, False, True]
    assert_allclose(result.fun, least_maximum(np.vander(u, 3), y), rtol=1e-8)


@pytest.mark.parametrize("solver", [RAlgorithm(), BFGS()], ids=repr)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("fun", "number", "words"),
    [
        (pole, 0, "pole"),
        (lambda x, place: -1 / jnp.sum((x - place) ** 2), 3.3, "pole"),
        (walled, 1e10, "jump"),
    ],
)
def test_a_named_solver_does_not_succeed_at_a_pole_or_a_wall(fun, number, words, dtype, solver):
    result = minimize(fun, dtype([0.5, -0.4]), solver, args=(dtype(number),))
    assert not result.success
    assert words in result.message or result.status is not Status.STALLED


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "term",
    [
        lambda r: jnp.log(jnp.abs(r) + 1e-3) + r**2,
        lambda r: jnp.tanh(50 * jnp.abs(r)) + jnp.abs(r) / 100,
        lambda r: jnp.where(r > 0, 0.9999 * r, -1e-4 * r),
        lambda r: 1e3 * jnp.exp(r) - 1e3 * (r + 1),
    ],
)
def test_a_sharp_minimum_is_no_pole_or_wall(term, dtype):
    result = minimize(lambda x: jnp.sum(term(x - 70)), dtype([70.1, 69.8]), RAlgorithm())
    assert result.success
    assert_allclose(result.x, 70, atol=1e-3)
