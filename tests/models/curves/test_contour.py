import jax
import numpy as np
import pytest

from benchmarks.curve_cases import QUADRATICS, end_error, reached
from benchmarks.outlines import distances, traced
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
    fit = curves.laval_nozzle((0, 3), (3, 1), (9, 1.1), outlet_angle=-0.1, throat_radius=10)
    assert not fit.success
    assert "widen after it" in fit.message


@pytest.mark.parametrize("radius", [3, 4, 15, 20])
def test_a_wall_narrows_to_its_throat_and_only_widens_after_it(radius):
    fit = curves.laval_nozzle(
        (0, 40), (50, 10), (150, 30), outlet_angle=0.1745, throat_radius=radius
    )
    assert fit.success
    assert_smooth(fit.contour)
    line, k = traced(fit.contour)
    rises = np.diff(line[:, 1]) * np.sign(line[1:, 0] + line[:-1, 0] - 100)
    assert min(rises.min(), np.diff(line[:, 0]).min()) > -1e-9
    assert k[len(k) // 2, 0] == pytest.approx(1 / radius)
    assert end_error(fit.contour.pieces[-1], (150, 30, 0.1745)) < 1e-9


def test_a_wall_of_many_pieces_has_its_derivative():
    def length(y):
        wall = curves.laval_nozzle((0, 40), (50, 10), (150, y), outlet_angle=0.17, throat_radius=15)
        return wall.contour.length

    slope = (length(30.01) - length(29.99)) / 0.02
    np.testing.assert_allclose(jax.grad(length)(30.0), slope, rtol=0.02)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
def test_the_ends_of_a_spiral_are_joined_with_monotone_curvature(unit):
    angles = 0.4 * np.log1p(np.linspace(0, 20, 20001))
    end = unit * np.trapezoid(np.exp(1j * angles), dx=1 / 20000)
    ends = {"angles": angles[[0, -1]], "curvatures": np.array([8, 0.4 / 1.05]) / unit}
    fit = curves.fit_contour([(0, 0), (end.real, end.imag)], shape="monotone", **ends)
    k = traced(fit.contour)[1].ravel() * unit
    assert fit.success
    assert np.diff(k).max() < 1e-9
    np.testing.assert_allclose(k[[0, -1]], [8, 0.4 / 1.05])
    assert end_error(fit.contour.pieces[-1], (end.real, end.imag, angles[-1])) < 1e-9 * max(unit, 1)


@pytest.mark.parametrize(
    ("points", "shape", "closed"),
    [
        ([(0, 0), (5, 0), (10, 0.01), (10.5, 1), (10, 2), (0, 2), (-1, 1)], "convex", True),
        ([(0, 0), (2, 0.01), (3, 0.1), (3.5, 1), (4, 1.9), (5, 1.99), (7, 2)], "s", False),
    ],
)
def test_a_shape_on_request_has_no_other_inflection(points, shape, closed):
    plain, fit = (curves.fit_contour(points, closed=closed, shape=s) for s in (None, shape))
    line, k = traced(fit.contour)
    assert np.count_nonzero(np.diff(np.sign(k[abs(k) > 1e-9]))) == (shape == "s")
    assert (bool(fit.success), len(plain.contour.inflections) > 1) == (True, True)
    assert distances(np.array(points), line).max() < 1e-6


def test_a_shape_that_the_points_deny_is_no_success():
    assert not curves.fit_contour([(0, 0), (1, 1), (2, 0), (3, 1)], shape="convex").success
    with pytest.raises(ValueError, match="shape must be"):
        curves.fit_contour([(0, 0), (1, 1)], shape="S")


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
