"""Points as CAD gives them, shapes on request, and what goes into a DXF file."""

import json

import ezdxf
import numpy as np
import pytest
from scipy.interpolate import BSpline

import diffopt
from benchmarks.outlines import apart, drawn, outline, traced
from diffopt._cli.main import main
from diffopt._files.points import read_points
from diffopt.models import curves

FILLET = 0, 2.5 * np.pi, 0.2, 0.2
PLATE, TRUE_PLATE = drawn([(0, 90, 0, 0), FILLET, (0, 50, 0, 0), FILLET] * 2, sag=0.0135)


def constant_curvatures(contour):
    pieces = [np.asarray(piece.coefficients) for piece in contour.pieces]
    return sorted(k[-1] for k in pieces if not k[:-1].any())


def inflections(contour):
    k = traced(contour)[1]
    return np.count_nonzero(np.diff(np.sign(k[abs(k) > 1e-7 * abs(k).max()])))


@pytest.mark.parametrize("count", [None, 400, 3000])
@pytest.mark.parametrize("unit", [1, 1e-3])
def test_a_rounded_plate_is_four_sides_and_four_arcs(count, unit):
    points = PLATE[:-1]
    if count:
        s = np.r_[0, np.cumsum(np.hypot(*np.diff(TRUE_PLATE, axis=0).T))]
        along = np.linspace(0.07, s[-1] + 0.07, count, endpoint=False)
        points = np.transpose([np.interp(along, s, column) for column in TRUE_PLATE.T])
    fit = curves.fit_within(unit * points, unit * 0.01, closed=True)
    assert (bool(fit.success), inflections(fit.contour)) == (True, 0)
    assert apart(fit.contour, unit * TRUE_PLATE) < unit * 0.01
    expected = np.repeat([0, 0.2 / unit], 4)
    np.testing.assert_allclose(constant_curvatures(fit.contour), expected, rtol=2e-3)


def test_a_road_of_two_straights_and_an_arc():
    points, truth = drawn([(0, 500, 0, 0), (0, 100, -0.01, -0.01), (0, 500, 0, 0)], sag=0.066)
    fit = curves.fit_within(points, 0.05)
    assert (len(points), bool(fit.success), len(fit.contour.pieces)) == (17, True, 5)
    assert apart(fit.contour, truth) < 0.05


@pytest.mark.parametrize(
    "points",
    [
        [(0, 0), (60, 0), (60, 10), (10, 10), (10, 40), (0, 40)],
        [(0, 0), (60, 0), (60, 30), (30, 35), (0, 30)],
        [(0, 0), (9, 0), (2, 1)],
    ],
)
def test_a_polygon_has_straight_sides(points):
    fit = curves.fit_within(points, 0.01, closed=True)
    assert constant_curvatures(fit.contour) == [0] * len(points)
    assert apart(fit.contour, np.array([*points, points[0]], float)) < 1e-6


@pytest.mark.parametrize("seed", range(1000, 1008))
def test_a_seeded_outline_is_followed_between_its_points(seed):
    points, truth, tolerance, closed = outline(seed)
    fit = curves.fit_within(points, tolerance, closed)
    assert fit.success
    assert apart(fit.contour, truth) < 5 * tolerance


X = np.linspace(0, 3, 120)
NOISE = np.random.default_rng(0).uniform(-0.005, 0.005, X.size)


@pytest.mark.parametrize(
    ("shape", "y"),
    [
        (None, np.maximum(X - 1.5, 0) ** 3),
        ("convex", np.hypot(X - 1.5, 0.1)),
        ("s", np.tanh(4 * X - 6)),
        ("monotone", np.log(X + 0.8)),
    ],
)
def test_noisy_points_get_no_bend_that_they_do_not_demand(shape, y):
    fit = curves.fit_within(np.c_[X, y + NOISE], 0.01, shape=shape, corners=[])
    assert (bool(fit.success), inflections(fit.contour)) == (True, shape == "s")
    if shape == "monotone":
        assert np.diff(traced(fit.contour)[1].ravel()).min() > -1e-7


def test_a_wave_is_not_convex():
    assert not curves.fit_within(np.c_[X, np.sin(2 * X)][::6], 0.01, shape="convex").success


def test_the_splines_of_a_track_meet_with_one_curvature(tmp_path):
    turn = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    points = (5 + np.cos(3 * turn))[:, None] * np.c_[np.cos(turn), np.sin(turn)]
    contour = curves.fit_contour(points, closed=True).contour
    diffopt.save_curve(contour, tmp_path / "track.dxf", tolerance=1e-3)
    bends = []
    for entity in ezdxf.readfile(tmp_path / "track.dxf").modelspace():
        spline = BSpline(np.array(entity.knots), np.array(entity.control_points) @ [1, 1j, 0], 3)
        slope, bend = spline([0, 1], 1), spline([0, 1], 2)
        bends.append((bend * slope.conj()).imag / abs(slope) ** 3)
    np.testing.assert_allclose(bends, traced(contour)[1][:, [0, -1]], atol=1e-8)


def test_a_drawing_goes_through_the_command_as_lines_and_arcs(tmp_path, capsys):
    drawing, bulge = ezdxf.new(), -np.tan(np.pi / 8)
    corners = [(0, 0, 0), (0, 55, bulge), (5, 60, 0), (100, 60, 0), (100, 0, 0)]
    drawing.modelspace().add_lwpolyline(corners, "xyb", close=True, dxfattribs={"layer": "cut"})
    drawing.modelspace().add_circle((50, 30), 4)
    drawing.modelspace().add_text("Plate 7")
    drawing.saveas(tmp_path / "in.dxf")
    line = ["curve", str(tmp_path / "in.dxf"), "--within", "0.01", "-o", str(tmp_path / "out.dxf")]
    assert main(line) == 2
    assert "2 separate outlines" in capsys.readouterr().err
    assert main([*line, "--layer", "CUT", "--shape", "convex", "--json"]) == 0
    assert "closed outline" in json.loads(capsys.readouterr().out)["read"]
    written = ezdxf.readfile(tmp_path / "out.dxf").modelspace()
    (arc,) = written.query("ARC")
    assert len(written.query("LINE")) == 4
    np.testing.assert_allclose([*arc.dxf.center.xyz[:2], arc.dxf.radius], [5, 55, 5], atol=0.03)
    assert 90 < arc.dxf.start_angle % 360 < arc.dxf.end_angle % 360 < 180
    assert read_points(tmp_path / "out.dxf").closed
    (tmp_path / "in.dxf").write_text("1,2\n3,4")
    assert main(line) == 2


@pytest.mark.parametrize(("tolerance", "unit"), [(0.03, 1), (0.01, 1e3)])
def test_the_sides_of_a_neck_narrower_than_the_tolerance_stay_apart(tolerance, unit):
    t = np.linspace(0, 2 * np.pi, 150)
    points = unit * np.c_[np.cos(t), np.sin(t) * (0.004 + 0.6 * np.cos(t) ** 4)]
    fit = curves.fit_within(points, unit * tolerance, closed=True)
    x, y = np.transpose(fit.contour.point(np.linspace(0, fit.contour.length, 4000)))
    in_the_neck, leftwards = abs(x) < unit / 2, np.gradient(x) < 0
    upper, lower = (np.flatnonzero(in_the_neck & side) for side in (leftwards, ~leftwards))
    assert fit.success
    assert np.all(y[lower] < np.interp(x[lower], x[upper], y[upper], period=4 * unit))


def test_a_figure_of_eight_may_cross_itself():
    t = np.linspace(0, 2 * np.pi, 80)
    assert curves.fit_within(np.c_[np.sin(t), np.sin(2 * t)], 0.01, closed=True).success
