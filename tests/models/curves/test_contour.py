import jax
import numpy as np
import pytest

from benchmarks.curve_cases import QUADRATICS, end_error, reached
from diffopt import Status
from diffopt.models import curves

KEY_POINTS = (0, 2.95), (2.16, 2.46), (6.38, 2.75)


def assert_smooth(contour):
    for piece, following in zip(contour.pieces, contour.pieces[1:], strict=False):
        expected = [*following.start, following.coefficients[-1]]
        np.testing.assert_allclose(reached(piece), expected, atol=1e-9)


def test_uneven_points_on_a_circle_give_the_circle():
    at = np.array([0, 0.4, 1.9, 2.5, 4.0, 5.5])
    points = 2 * np.column_stack([np.cos(at), np.sin(at)])
    assert curves.fit_contour(points).contour.length == pytest.approx(11, rel=1e-12)
    contour = curves.fit_contour(points, closed=True).contour
    s = np.linspace(0, 4 * np.pi, 30)
    np.testing.assert_allclose(contour.angle(s), s / 2 + np.pi / 2, atol=1e-10)
    np.testing.assert_allclose(contour.point(s)[:, 0], 2 * np.cos(s / 2), atol=1e-10)
    near = contour.nearest([[0, -3], [-1, 0]])
    np.testing.assert_allclose([near.s, near.distance], [[3 * np.pi, 2 * np.pi], [1, 1]])


def test_given_conditions_are_kept_and_the_rest_is_smooth():
    points = np.array([(0, 0), (2, 1), (3, 3), (1, 4), (-2, 3), (-4, 5)])
    fit = curves.fit_contour(
        points, angles=[0, None, 1.5, None, None, None], curvatures=[0, 0.5, *[None] * 4]
    )
    assert fit.success
    assert_smooth(fit.contour)
    joints = fit.contour.joints
    np.testing.assert_allclose(fit.contour.point(joints), points, atol=1e-9)
    np.testing.assert_allclose(fit.contour.angle(joints)[::2][:2], [0, 1.5], atol=1e-12)
    np.testing.assert_allclose(fit.contour.curvature(joints)[:2], [0, 0.5], atol=1e-12)


def test_an_inflection_at_a_joint_counts():
    contour = curves.fit_contour([(-1, -1), (0, 0), (1, 1)], angles=[0, 1.2, 0]).contour
    np.testing.assert_allclose(contour.inflections, [contour.length / 2])
    assert contour.is_s_shaped


def test_a_failed_piece_is_named():
    fit = curves.fit_contour(
        [(0, 0), (1, 0), (2, 1)], angles=[0] * 3, curvatures=[0] * 3, max_curvature=0.1
    )
    assert fit.status is Status.INFEASIBLE
    assert "piece 2 of 2" in fit.message


def test_the_published_frankl_nozzle():
    controls = (0.7, np.radians(-12)), (5, np.radians(4))
    fit = curves.frankl_nozzle(*KEY_POINTS, controls=controls)
    assert fit.success
    for piece, row in zip(fit.contour.pieces, (QUADRATICS[3], QUADRATICS[5]), strict=True):
        np.testing.assert_allclose([*piece.coefficients, piece.length], row[-1], atol=1e-8)


def test_a_frankl_nozzle_with_continuous_curvature():
    contour = curves.frankl_nozzle(*KEY_POINTS).contour
    assert_smooth(contour)
    assert end_error(contour.pieces[1], (*KEY_POINTS[2], 0)) < 1e-9
    assert len(contour.inflections) == 2


def test_a_laval_nozzle_and_its_derivative():
    def wall(radius):
        return curves.laval_nozzle((0, 3), (3, 1), (9, 3), outlet_angle=0.1, throat_radius=radius)

    fit = wall(1.5)
    assert fit.success
    assert_smooth(fit.contour)
    assert fit.contour.curvature(fit.contour.joints[1]) == pytest.approx(1 / 1.5)
    assert end_error(fit.contour.pieces[1], (9, 3, 0.1)) < 1e-9
    slope = (wall(1.5001).contour.length - wall(1.4999).contour.length) / 2e-4
    assert jax.grad(lambda r: wall(r).contour.length)(1.5) == pytest.approx(float(slope), rel=1e-6)


def test_a_wall_that_dips_below_its_throat_is_no_success():
    fit = curves.laval_nozzle((0, 3), (3, 1), (9, 1.1), outlet_angle=0.6, throat_radius=10)
    assert not fit.success
    assert "below the throat" in fit.message


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="Points 2 and 3 coincide"):
        curves.fit_contour([(0, 0), (1, 1), (1, 1)])
    with pytest.raises(ValueError, match="angles must be 2 numbers"):
        curves.fit_contour([(0, 0), (1, 1)], angles=[0])
    with pytest.raises(ValueError, match="least y"):
        curves.frankl_nozzle((0, 1), (1, 2), (2, 1))
    with pytest.raises(ValueError, match="x must rise"):
        curves.frankl_nozzle(*KEY_POINTS[::-1])


def test_a_ring_that_repeats_its_first_point_up_to_rounding():
    turn = np.linspace(0, 2 * np.pi, 5)
    fit = curves.fit_contour(np.column_stack([np.cos(turn), np.sin(turn)]), closed=True)
    assert (len(fit.contour.pieces), float(fit.contour.max_curvature)) == (4, pytest.approx(1))


def test_a_contour_through_a_thousand_points_gives_its_pieces():
    turn = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    pieces = curves.fit_contour(np.c_[np.cos(turn), np.sin(turn)], closed=True).contour.pieces
    np.testing.assert_allclose([piece.length for piece in pieces], 2 * np.pi / 1000, rtol=1e-9)
