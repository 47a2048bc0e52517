import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import fresnel

import diffopt
from benchmarks.curve_cases import CENTRAL_BODY, reached
from diffopt.models import curves

POINTS = CENTRAL_BODY / 100


def level_ended(points, p=1):
    return curves.approximate(points, p=p, start_angle=0, end_angle=0)


def distances_by_scipy(curve, points):
    def distance(point):
        def squared(s):
            return np.sum((reached(curve, s, 64)[:2] - point) ** 2)

        limits = 0, float(curve.length)
        return minimize_scalar(squared, bounds=limits, options={"xatol": 1e-12}).fun ** 0.5

    return np.array([distance(point) for point in points[1:-1]])


def through_the_ends(curvatures):
    return curves.fit_cubic((*POINTS[0], 0, curvatures[0]), (*POINTS[-1], 0, curvatures[1])).curve


def test_the_central_body():
    found = level_ended(POINTS)
    assert found.success
    assert found.curve.is_s_shaped
    distances = distances_by_scipy(found.curve, POINTS)
    assert distances.sum() <= 0.1023
    np.testing.assert_allclose(found.distances[1:-1], distances, atol=1e-7)
    assert found.fun == pytest.approx(distances.sum(), abs=1e-6)
    assert found.fun < distances_by_scipy(through_the_ends((2.42103, -0.52632)), POINTS).sum()


@pytest.mark.parametrize("p", [1, 2])
def test_the_units_do_not_matter(p):
    small, large = level_ended(POINTS, p), level_ended(CENTRAL_BODY, p)
    scaled = large.curve.coefficients * 100 ** np.arange(4.0, 0, -1)
    np.testing.assert_allclose(scaled, small.curve.coefficients, rtol=1e-6)
    assert large.fun == pytest.approx(100**p * float(small.fun))


@pytest.mark.slow
def test_the_map_is_the_objective_and_is_least_at_the_result():
    found = level_ended(CENTRAL_BODY)
    start, end = np.asarray(found.curve.curvature([0, found.curve.length]))
    offsets = np.linspace(-0.005, 0.005, 41)
    values = np.asarray(found.objective_map(start + offsets, end + offsets))
    assert np.unravel_index(values.argmin(), values.shape) == (20, 20)
    other = through_the_ends(100 * np.array([start + offsets[3], end + offsets[30]]))
    assert values[3, 30] == pytest.approx(100 * distances_by_scipy(other, POINTS).sum(), rel=1e-6)


def test_least_distances_ignore_an_outlier_and_least_squares_do_not():
    curve = through_the_ends((1.5, -1.0))
    points = np.array(curve.point(np.linspace(0, curve.length, 14)))
    points[5, 1] += 0.2
    np.testing.assert_allclose(
        level_ended(points).curve.coefficients, curve.coefficients, atol=1e-6
    )
    squares = level_ended(points, p=2)
    assert squares.fun < 0.9 * level_ended(points).fun ** 2


def test_free_end_angles_recover_curves_of_any_heading():
    rng = np.random.default_rng(0)
    for _ in range(5):
        curve = curves.Curve(rng.uniform(-0.5, 0.5, 4), 2, rng.uniform(-3, 3, 3))
        found = curves.approximate(np.asarray(curve.point(np.linspace(0, 2, 14))))
        assert found.success
        np.testing.assert_allclose(found.curve.coefficients, curve.coefficients, atol=1e-6)


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda points: level_ended(points).fun)(POINTS)
    with pytest.raises(ValueError, match="At least 6 points"):
        curves.approximate(POINTS[:5])
    with pytest.raises(ValueError, match="p must be 1"):
        curves.approximate(POINTS, p=3)
    with pytest.raises(ValueError, match="coincide"):
        curves.approximate(np.vstack([POINTS, POINTS[:1]]))


@pytest.mark.slow
def test_many_points_are_all_used():
    """An arc of the unit circle, with noise that a few hundred points do not average out."""
    rng, turn = np.random.default_rng(0), np.linspace(0, 1, 20_000)
    radius = 1 + np.r_[0, rng.laplace(0, 1e-3, len(turn) - 2), 0]
    fit = curves.approximate(np.c_[radius * np.sin(turn), 1 - radius * np.cos(turn)])
    assert fit.success
    on_the_circle = np.abs(radius - 1).sum()
    assert 0.999 * on_the_circle < float(fit.fun) <= on_the_circle


def test_a_batch_in_compiled_code_has_a_verdict_for_each_member():
    t = np.linspace(0, 1, 14)
    line, arc = np.c_[t, 0 * t], np.c_[np.sin(t), 1 - np.cos(t)]
    each = jax.jit(jax.vmap(lambda points, angle: curves.approximate(points, start_angle=angle)))
    found = each(np.stack([line, arc, arc * np.nan, arc]), np.array([0, 0, 0, np.nan]))
    assert found.success.tolist() == [True, True, False, False]
    np.testing.assert_allclose(found.curve.coefficients[:2], [[0] * 4, [0, 0, 0, 1]], atol=1e-6)


def test_a_far_outlier_does_not_lead_the_start_astray():
    t = np.linspace(0, 2, 12)
    points = np.c_[np.sin(t), 1 - np.cos(t)]
    points[4] += 3 * (points[4] - [0, 1])
    found = curves.approximate(points)
    assert found.success
    assert found.fun <= 3 + 1e-9  # what the arc leaves


def test_a_spiral_of_nearly_two_turns_arrives():
    s = np.linspace(0, 11**0.5, 60)
    points = np.c_[fresnel(s * (2 / np.pi) ** 0.5)[::-1]] * (np.pi / 2) ** 0.5
    found = curves.approximate(points)
    assert found.success
    np.testing.assert_allclose(found.curve.coefficients, [0, 0, 2, 0], atol=1e-7)


def test_coefficients_beyond_the_range_of_float32_are_no_success():
    assert level_ended(np.float32(POINTS)).success
    assert level_ended(np.float32(1e12 * POINTS)).status is diffopt.Status.NON_FINITE
