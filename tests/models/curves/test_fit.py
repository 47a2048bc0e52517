import jax
import numpy as np
import pytest

from benchmarks.curve_cases import (
    CUBIC_ENDS,
    CUBIC_SOLUTION,
    LOOPED_LENGTHS,
    QUADRATICS,
    end_error,
    quadratic_data,
    random_ends,
    reached,
)
from diffopt import Status
from diffopt.models import curves
from diffopt.models.curves import _default_route
from diffopt.solvers import RAlgorithm

routes = pytest.mark.parametrize(
    "solver", [None, RAlgorithm(), RAlgorithm.classic()], ids=["newton", "robust", "classic"]
)


def unscaled(curve, scale=1.0):
    """(a, b, c, S) of the curve shrunk by `scale`."""
    coefficients = np.asarray(curve.coefficients)
    powers = np.arange(len(coefficients), 0, -1.0)
    return np.append((coefficients * scale**powers)[:3], curve.length / scale)


@routes
@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.slow
def test_the_reference_curves(solver, scale):
    for row in QUADRATICS:
        fit = curves.fit_quadratic(*quadratic_data(row, scale), solver=solver)
        assert fit.success
        np.testing.assert_allclose(unscaled(fit.curve, scale), row[-1], rtol=0, atol=1e-6)
    fit = curves.fit_cubic(*np.multiply(CUBIC_ENDS, [scale, scale, 1, 1]), solver=solver)
    assert fit.success
    np.testing.assert_allclose(unscaled(fit.curve, scale), CUBIC_SOLUTION, rtol=0, atol=1e-6)


@routes
def test_too_tight_a_length_limit_is_infeasible(solver):
    limit = 1.005 * np.sqrt(10)
    fit = curves.fit_cubic(*CUBIC_ENDS, solver=solver, max_length=limit)
    assert (bool(fit), fit.success, fit.status) == (False, False, Status.INFEASIBLE)
    assert "max_length" in fit.message
    assert fit.curve.length <= limit * (1 + 1e-12)
    if solver is not None:  # the thesis reports a least sum of 1.125e-2
        assert end_error(fit.curve, CUBIC_ENDS[1]) == pytest.approx(1.125e-2, rel=1e-3)


def test_the_published_form_keeps_its_angle_limit():
    ends = (0, 0, 1.5, 3), (1, 0, -1.5, 0)  # it must lean back past the vertical at once
    assert curves.fit_cubic(*ends).success
    assert not curves.fit_cubic(*ends, solver=RAlgorithm()).success


@routes
@pytest.mark.parametrize(("origin", "chord"), [(1e6, 10.0), (0.0, 1e-6), (0.0, 1e9)])
def test_accuracy_does_not_depend_on_place_or_size(solver, origin, chord):
    def fit(origin, chord):
        start = origin, -origin, 0.3, 0.5 / chord
        return curves.fit_cubic(start, (origin + chord, chord / 4 - origin, 0, -1 / chord), solver)

    moved = fit(origin, chord)
    assert moved.success
    np.testing.assert_allclose(
        unscaled(moved.curve, chord), unscaled(fit(0, 1).curve), rtol=1e-7 if solver else 1e-12
    )


@routes
@pytest.mark.parametrize("heading", [0, 0.6, np.pi / 2, np.pi, -2])
def test_a_straight_line(solver, heading):
    end = 5 * np.cos(heading), 5 * np.sin(heading), heading
    fits = [curves.fit_cubic((0, 0, heading, 0), (*end, 0), solver)]
    for share in 0.3, 0.5:
        fits += [curves.fit_quadratic((0, 0, heading), end, (share * end[0], heading), solver)]
    for fit in fits:
        assert fit.success
        np.testing.assert_allclose(
            unscaled(fit.curve), [0, 0, 0, 5], atol=1e-8 if solver else 1e-13
        )


@pytest.mark.parametrize("degrees", [1e-4, 30, 90, 180, 270, 350, -200])
def test_a_circular_arc(degrees):
    turn, k = np.radians(degrees), np.sign(degrees) / 2

    def on_arc(angle):
        return np.sin(angle) / k, 2 * np.sin(angle / 2) ** 2 / k, angle, k

    fit = curves.fit_cubic(on_arc(0), on_arc(turn))
    assert fit.success
    assert fit.curve.length == pytest.approx(turn / k, rel=1e-12)
    np.testing.assert_allclose(fit.curve.curvature(np.linspace(0, turn / k, 9)), k, rtol=1e-9)
    if abs(degrees) > 1:
        for share in 0.3, 0.5:
            fit = curves.fit_quadratic(on_arc(0)[:3], on_arc(turn)[:3], on_arc(share * turn)[::2])
            assert end_error(fit.curve, on_arc(turn)) < 1e-9


@routes
def test_ends_that_coincide_are_an_error(solver):
    with pytest.raises(ValueError, match="coincide"):
        curves.fit_cubic((1, 2, 0, 0), (1, 2, 1, 0), solver)
    with pytest.raises(ValueError, match="coincide"):
        curves.fit_quadratic((1, 2, 0), (1, 2, 1), (1, 0), solver)


@pytest.mark.parametrize("noise", [0.0, 1e-16, -1e-16, 1e-15, -1e-15])
@pytest.mark.parametrize("heading", [0.0, 1.0, -2.5])
def test_an_end_straight_behind_the_start(heading, noise):
    start, end = (0, 0, heading, 0), (-np.cos(heading), -np.sin(heading), heading + noise, 0)
    fit = curves.fit_cubic(start, end)
    assert fit.success
    assert fit.curve.length < 11  # the test below shows that nothing much shorter exists
    assert end_error(fit.curve, end) < 1e-9
    assert not curves.fit_cubic(start, end, RAlgorithm()).success


def test_no_curve_within_ten_chords_reaches_an_end_straight_behind():
    assert curves.all_cubics((0, 0, 0, 0), (-1, 0, 0, 0), max_length=10) == []


def test_moving_turning_and_scaling_change_nothing():
    rng = np.random.default_rng(1)
    for start, end in zip(*random_ends(60, 3, 4), strict=True):
        turn, scale, shift = rng.uniform(-20, 20), 10 ** rng.uniform(-2, 3), rng.normal(size=2)
        way = scale * np.array([np.cos(turn), np.sin(turn)])
        moved = curves.fit_cubic(
            (*shift, start[2] + turn, start[3] / scale),
            (*shift + way, end[2] + turn - 2 * np.pi, end[3] / scale),
        )
        assert moved.success
        expected = unscaled(curves.fit_cubic(start, end).curve)
        np.testing.assert_allclose(unscaled(moved.curve, scale), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.slow
def test_a_compiled_batch_gives_each_member_its_own_verdict_and_gradient():
    (starts, ends), hard = random_ends(1000, 1, 1), random_ends(500, np.pi, 10)
    starts, ends = np.vstack([starts, hard[0]]), np.vstack([ends, hard[1]])
    ends[0, :2], ends[1, 2] = 0, np.nan

    def length(start, end):
        fit = curves.fit_cubic(start, end)
        return fit.curve.length, fit

    nested = jax.jit(jax.vmap(jax.vmap(jax.grad(length, has_aux=True))))
    slopes, fits = nested(starts.reshape(3, -1, 4), ends.reshape(3, -1, 4))
    status = np.ravel(fits.status)
    assert list(status[:2]) == [Status.NON_FINITE] * 2
    assert (status[2:] == Status.CONVERGED).all()
    assert end_error(fits.curve, ends.reshape(3, -1, 4)).ravel()[2:].max() < 1e-9
    assert fits.message == "1498 converged, 2 non-finite"
    assert np.isnan(slopes[0, :2]).all()
    for row in 2, 1499:
        lengths = [length(starts[row] + h * np.eye(4)[2], ends[row])[0] for h in (1e-6, -1e-6)]
        assert slopes.reshape(-1, 4)[row, 2] == pytest.approx(
            np.subtract(*lengths) / 2e-6, abs=1e-7
        )


@pytest.mark.slow
def test_quadratics_in_any_direction_meet_their_control():
    rng, solved = np.random.default_rng(2), 0
    for _ in range(60):
        start, end = rng.uniform(-3, 3, (2, 3))
        control = rng.uniform(*sorted([start[0], end[0]])), rng.uniform(-3, 3)
        fit = curves.fit_quadratic(start, end, control)
        if fit.success:
            solved += 1
            x, _, angle, _ = reached(fit.curve, fit.control_length, 8192)
            assert end_error(fit.curve, end, 8192) < 1e-8
            assert (x, np.cos(angle - control[1])) == pytest.approx((control[0], 1), abs=1e-8)
            assert 0 <= fit.control_length <= fit.curve.length
    assert solved >= 55


def test_the_r_algorithm_takes_over_where_newton_fails(monkeypatch):
    def ruined(problem, guess):
        attempt, _ = first_stage(problem, guess)
        status = np.asarray(Status.INFEASIBLE.value)
        return attempt._replace(unknowns=attempt.unknowns * np.nan, status=status), False

    first_stage = _default_route._from_first_shape
    monkeypatch.setattr(_default_route, "_from_first_shape", ruined)
    fit = curves.fit_cubic(*CUBIC_ENDS, max_length=4)
    assert fit.success
    np.testing.assert_allclose(unscaled(fit.curve), CUBIC_SOLUTION, atol=1e-8)


def test_a_curvature_limit_holds_between_samples_too():
    sharpest = np.abs(np.polyval([*CUBIC_SOLUTION[:3], 0], np.linspace(0, 3.1885544, 10**5))).max()
    assert curves.fit_cubic(*CUBIC_ENDS, max_curvature=sharpest * (1 + 1e-6)).success
    assert not curves.fit_cubic(*CUBIC_ENDS, max_curvature=sharpest * (1 - 1e-6)).success


def test_all_four_solutions_of_table_3_1():
    data, lengths = quadratic_data(QUADRATICS[0]), [QUADRATICS[0][-1][-1], *LOOPED_LENGTHS]
    for count, max_length in enumerate([1.05, 2.0, 2.5, 2.7, 3.0]):
        fits = curves.all_quadratics(*data, max_length=max_length)
        np.testing.assert_allclose([fit.curve.length for fit in fits], lengths[:count], atol=1e-8)
    assert [bool(fit.curve.is_s_shaped) for fit in fits] == [True, False, False, False]
    for fit in fits:
        assert end_error(fit.curve, data[1]) < 1e-9
        followed = curves.fit_quadratic(*data, guess=fit.curve)
        assert followed.curve.length == pytest.approx(fit.curve.length)


def test_all_cubics_holds_any_curve_that_was_drawn_first():
    rng, tried = np.random.default_rng(3), 0
    while tried < 15:
        curve = curves.Curve(np.poly(rng.uniform(0, 1, 3)) * rng.uniform(-600, 600), 1.0)
        end = reached(curve)
        chord, heading = np.hypot(*end[:2]), np.arctan2(end[1], end[0])
        if chord > 0.2 and abs(end[2] - heading) < np.pi:
            tried += 1
            fits = curves.all_cubics((0, 0, 0, curve.coefficients[3]), end, max_length=1.1)
            assert sum(abs(float(fit.curve.length) - 1) < 1e-8 for fit in fits) == 1


@pytest.mark.parametrize(("scale", "scaled_guess"), [(1, False), (100, False), (100, True)])
def test_no_start_of_table_3_2_misleads_the_default_route(scale, scaled_guess):
    data, chord = quadratic_data(QUADRATICS[0], scale), scale * np.hypot(1, 0.29)
    units = scale ** -np.array([3.0, 2, 1]) if scaled_guess else 1
    rng = np.random.default_rng(2020)
    for width in 5, 25, 50, 100:
        for q in 1.2, 1.5, 2, 3:
            for coefficients in rng.uniform(-width, width, (10, 3)) * units:
                guess = curves.Curve(coefficients, chord)
                fit = curves.fit_quadratic(*data, max_length=q * chord, guess=guess)
                assert fit.success
                assert fit.curve.length == pytest.approx(scale * QUADRATICS[0][-1][-1])


def test_float32_stays_float32_and_reports_overflow():
    start, end = np.float32(CUBIC_ENDS)
    fit = curves.fit_cubic(start, end)
    assert fit.success
    assert fit.curve.coefficients.dtype == fit.curve.point(1.0).dtype == np.float32
    np.testing.assert_allclose(unscaled(fit.curve), CUBIC_SOLUTION, atol=2e-5)
    for scale in 1e-14, 1e14:
        factors = np.float32([scale, scale, 1, 1])
        assert curves.fit_cubic(start * factors, end * factors).status is Status.NON_FINITE


def test_python_numbers_far_from_the_origin_keep_their_digits_in_32_bit_mode():
    with jax.enable_x64(False):
        start, end = (np.add(row, [1e6 + 0.1, 1e7, 0, 0]).tolist() for row in CUBIC_ENDS)
        found = unscaled(curves.fit_cubic(start, end).curve)
    np.testing.assert_allclose(found, CUBIC_SOLUTION, atol=2e-5)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"start": (0, 0, 0)}, ValueError, r"start must be \(x, y, angle, curvature\)"),
        ({"end": (1, np.nan, 0, 0)}, ValueError, "end must be finite"),
        ({"end": (1, "0", 0, 0)}, TypeError, "real numbers"),
        ({"end": (1, 1j, 0, 0)}, TypeError, "real numbers"),
        ({"end": (1, None, 0, 0)}, TypeError, "real numbers"),
        ({"max_length": -1}, ValueError, "max_length must be above 0"),
        ({"solver": "newton"}, TypeError, "solver object"),
        ({"guess": [0, 0, 0, 1]}, TypeError, "guess must be a Curve"),
    ],
)
def test_mistakes_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        curves.fit_cubic(**{"start": (0, 0, 0, 0), "end": (1, 0, 0, 0)} | changes)


def test_the_search_for_all_solutions_states_its_limits():
    with pytest.raises(ValueError, match="at most 10 chords"):
        curves.all_cubics(*CUBIC_ENDS, max_length=100)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda start: curves.all_cubics(start, CUBIC_ENDS[1], max_length=4))(np.zeros(4))
