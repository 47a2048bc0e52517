"""`fit_within`, against distances and splines from SciPy."""

import ezdxf
import jax
import numpy as np
import pytest
from scipy.interpolate import BSpline, CubicSpline, splev, splprep

import diffopt
from benchmarks.outlines import distances, traced
from diffopt import Status
from diffopt.models import curves
from diffopt.plots.curves import deviations

TURN = np.linspace(0, 2 * np.pi, 400, endpoint=False)
WAVE = np.c_[TURN, np.sin(TURN)]
SIDE = np.arange(10) / 10
SQUARE = np.concatenate([at + SIDE * to for at, to in ((0, 1), (1, 1j), (1 + 1j, -1), (1j, -1j))])
SQUARE = np.c_[SQUARE.real, SQUARE.imag]


def naca(camber, thickness, count=60):
    x = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    half = 5 * thickness * (0.2969 * x**0.5 - np.polyval([0.1036, -0.2843, 0.3516, 0.126, 0], x))
    middle = 4 * camber * x * (1 - x)
    return np.r_[np.c_[x, middle + half][::-1], np.c_[x, middle - half][1:]].round(5)


def track(seed):
    phases = np.random.default_rng(seed).uniform(0, 6, 10)
    radius = 500 + sum(150 / k * np.cos(k * TURN + phase) for k, phase in enumerate(phases, 2))
    return radius[:, None] * np.c_[np.cos(TURN), np.sin(TURN)]


def variation(dx, dy, ddx, ddy):
    curvature = (dx * ddy - dy * ddx) / np.hypot(dx, dy) ** 3
    return np.abs(np.diff(curvature)).sum(), np.count_nonzero(np.diff(np.sign(curvature)))


def smoothing_spline(points, tolerance, closed):
    rows, u = np.r_[points, points[: int(closed)]], np.linspace(0, 1, 50_001)
    for budget in len(points) * tolerance**2 * 0.8 ** np.arange(40):
        spline = splprep(rows.T, s=budget, per=closed)[0]
        if distances(points, np.transpose(splev(u, spline))).max() <= tolerance:
            break
    return len(np.unique(spline[0])) - 1, variation(*splev(u, spline, 1), *splev(u, spline, 2))[0]


@pytest.mark.parametrize(
    ("points", "tolerance", "closed"),
    [
        (naca(0.02, 0.12), 1e-4, False),
        (250 * naca(0.04, 0.03), 0.05, False),
        (track(0) + np.array([5e5, 5e6]), 0.1, True),
        (WAVE + np.random.default_rng(0).uniform(-0.006, 0.006, WAVE.shape), 0.01, False),
    ],
    ids=["airfoil", "thin airfoil", "track on a map", "noisy wave"],
)
def test_it_holds_the_tolerance_with_fewer_and_fairer_pieces(points, tolerance, closed):
    fit = curves.fit_within(points, tolerance, closed)
    line, k = traced(fit.contour)
    assert fit.success
    assert distances(points, line).max() <= tolerance
    misreported = np.asarray(fit.distances) - distances(points, line)
    assert misreported.min() > -tolerance / 50
    assert np.quantile(misreported, 0.95) < tolerance / 50  # at a thin tail the far side is nearer
    jumps = (np.roll(k[:, 0], -1) - k[:, -1])[: None if closed else -1]
    assert np.abs(jumps).max() < 1e-6 * np.abs(k).max()
    spans, spline_variation = smoothing_spline(points, tolerance, closed)
    assert len(k) <= spans
    assert np.abs(np.diff(k.ravel())).sum() <= spline_variation


def test_corners_are_found_or_given_and_repeats_are_merged():
    fit = curves.fit_within(np.repeat(SQUARE, 2, axis=0), 1e-3, closed=True)
    assert (fit.corners.tolist(), len(fit.distances)) == ([0, 20, 40, 60], 80)
    assert float(fit.contour.length) == pytest.approx(4)
    rounded = curves.fit_within(SQUARE, 1e-2, closed=True, corners=[10])
    assert (bool(rounded.success), rounded.corners.tolist()) == (True, [10])
    assert curves.fit_within(naca(0.02, 0.12), 1e-3, closed=True).corners.tolist() == [0]
    assert curves.fit_within(naca(0, 0.06, count=12), 1e-3).corners.tolist() == []


def test_end_angles_and_a_limit_on_curvature():
    fit = curves.fit_within(WAVE, 0.05, start_angle=0.7, end_angle=0.9, max_curvature=0.8)
    assert fit.success
    np.testing.assert_allclose(fit.contour.angle([0, fit.contour.length]), [0.7, 0.9], atol=1e-6)
    assert np.abs(traced(fit.contour)[1]).max() <= 0.8
    assert curves.fit_within(WAVE, 0.01, max_curvature=0.3).status is Status.INFEASIBLE


def test_points_that_scatter_too_much_are_no_success():
    points = WAVE + np.random.default_rng(0).normal(0, 0.02, WAVE.shape)
    fit = curves.fit_within(points, 0.01)
    assert not fit.success
    assert "misses point" in fit.message


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((WAVE, 0), {}, "tolerance must be above 0"),
        ((np.zeros((5, 2)), 1), {}, "different points"),
        ((WAVE, 0.1), {"corners": [400]}, "indices of the 400 points"),
        ((WAVE, 0.1, True), {"start_angle": 0}, "no ends"),
        (((100 * WAVE + 5e6).astype(np.float32), 0.1), {}, "resolve only 0.5"),
    ],
)
def test_wrong_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        curves.fit_within(*arguments, **options)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(curves.fit_within)(WAVE, 0.1)


def test_a_contour_with_corners_as_one_spline_and_as_a_picture(tmp_path):
    fit = curves.fit_within(SQUARE, 1e-2, closed=True, corners=[10, 20])
    diffopt.save_curve(fit.contour, tmp_path / "one.dxf", tolerance=1e-4, one_spline=True)
    (spline,) = ezdxf.readfile(tmp_path / "one.dxf").modelspace()
    knots = np.array(spline.knots)
    points = BSpline(knots, np.array(spline.control_points)[:, :2], 3)(
        np.linspace(0, knots[-1], 999)
    )
    assert distances(points, traced(fit.contour)[0]).max() < 1e-4
    plotted = deviations(fit).axes[2].lines[0].get_ydata()
    np.testing.assert_allclose(np.abs(plotted), fit.distances)


@pytest.mark.parametrize(
    "points",
    [
        [(x, x**2 / 10) for x in np.linspace(1, 3, 5)],
        [(0, 0), (1, 0.01), (2, 0.04), (3, 0.5), (4, 2)],
    ],
)
def test_through_points_a_contour_is_as_fair_as_a_cubic_spline(points):
    points = np.array(points)
    along = np.r_[0, np.cumsum(np.hypot(*np.diff(points, axis=0).T))]
    spline, s = CubicSpline(along, points), np.linspace(0, along[-1], 4001)
    total, inflections = variation(*spline(s, 1).T, *spline(s, 2).T)
    k = traced(curves.fit_contour(points).contour)[1].ravel()
    assert np.abs(np.diff(k)).sum() <= total
    assert np.count_nonzero(np.diff(np.sign(k))) <= inflections


def test_a_contour_through_points_names_what_spoils_it():
    with pytest.raises(ValueError, match="Point 3 lies behind"):
        curves.fit_contour([(0, 0), (100, 0), (99.9, 0.01), (200, 0), (300, 0)])
    with pytest.warns(UserWarning, match=r"resolve only 0\.5"):
        curves.fit_contour((100 * WAVE[::80] + [5e5, 5e6]).astype(np.float32))
