"""Each format, read back by other code, stays within its tolerance."""

import re
from xml.etree import ElementTree

import ezdxf
import jax
import numpy as np
import pytest

from benchmarks.curve_cases import reached
from diffopt import save_curve
from diffopt._files.points import read_points
from diffopt.models import curves

LOOPED = curves.Curve([0, 8.166, -28.32, 18.389], 2.698, (1e4, -3, 0.4))
LINE = curves.Curve([0, 0, 0, 0], 5, (1, 2, 0.7))
SHARES = np.linspace(0, 1, 401)
cases = pytest.mark.parametrize(
    ("curve", "tolerance"), [(LOOPED, 1e-2), (LOOPED, 1e-6), (LINE, 1e-9)]
)


def largest_gap(curve, points):
    """Between points at even shares of the length and the curve's own: a bound both ways."""
    exact = [reached(curve, share * curve.length, 1024)[:2] for share in SHARES]
    return np.linalg.norm(np.subtract(points, exact), axis=1).max()


@cases
def test_dxf(tmp_path, curve, tolerance):
    save_curve(curve, tmp_path / "c.dxf", tolerance=tolerance, units="mm")
    drawing = ezdxf.readfile(tmp_path / "c.dxf")
    assert drawing.units == ezdxf.units.MM
    assert not drawing.audit().has_errors
    (spline,) = drawing.modelspace()
    points = [point.xyz[:2] for point in spline.construction_tool().points(SHARES)]
    assert largest_gap(curve, points) <= tolerance


@cases
def test_svg(tmp_path, curve, tolerance):
    save_curve(curve, str(tmp_path / "c.svg"), tolerance=tolerance)
    root = ElementTree.parse(tmp_path / "c.svg").getroot()
    controls = np.array(re.sub("[MC]", "", root[0].get("d")).split(), float).reshape(-1, 2)
    count = len(controls) // 3
    segment = np.minimum(SHARES * count, count - 1).astype(int)
    t = (SHARES * count - segment)[:, None]
    weights = (1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3
    points = sum(weight * controls[3 * segment + i] for i, weight in enumerate(weights))
    assert largest_gap(curve, points) <= tolerance
    corner, size = np.array(root.get("viewBox").split(), float).reshape(2, 2)
    assert (np.abs(points * [1, -1] - corner - size / 2) < size / 2).all()


@cases
def test_csv(tmp_path, curve, tolerance):
    save_curve(curve, tmp_path / "c.csv", tolerance=tolerance, degrees=True)
    s, x, y, angle, _ = np.loadtxt(tmp_path / "c.csv", delimiter=",", skiprows=1).T
    points = np.transpose([np.interp(SHARES * s[-1], s, values) for values in (x, y)])
    assert largest_gap(curve, points) <= tolerance
    assert angle[-1] == pytest.approx(np.degrees(reached(curve)[2]))
    assert read_points(tmp_path / "c.csv").angle_unit == "degrees"


def test_the_splines_of_a_contour_meet_and_claim_no_unit(tmp_path):
    circle = curves.fit_contour([(1, 0), (0, 1), (-1, 0)], closed=True).contour
    save_curve(circle, tmp_path / "c.dxf", tolerance=1e-5)
    drawing = ezdxf.readfile(tmp_path / "c.dxf")
    splines = [np.array(list(s.construction_tool().points(SHARES))) for s in drawing.modelspace()]
    assert (len(splines), drawing.units) == (3, 0)
    assert np.abs(np.linalg.norm(splines, axis=2) - 1).max() <= 1e-5
    np.testing.assert_allclose(splines[0][-1], splines[1][0], atol=1e-14)


def test_a_tolerance_that_cannot_be_met_is_refused(tmp_path):
    with pytest.raises(ValueError, match="at least"):
        save_curve(LOOPED, tmp_path / "c.dxf", tolerance=1e-13)
    with pytest.raises(ValueError, match="raise the tolerance"):
        save_curve(LOOPED, tmp_path / "c.csv", tolerance=3e-10)
    assert not list(tmp_path.iterdir())


def test_the_default_tolerance_suits_float32(tmp_path):
    save_curve(curves.Curve(np.float32([1]), np.pi), tmp_path / "c.CSV")
    _, x, y, angle, _ = np.loadtxt(tmp_path / "c.CSV", delimiter=",", skiprows=1).T
    np.testing.assert_allclose([x, y], [np.sin(angle), 1 - np.cos(angle)], atol=1e-5)


@pytest.mark.parametrize(
    ("curve", "name", "options", "cause"),
    [
        ("a fit", "c.dxf", {}, "fit.curve"),
        (LINE, "c.step", {}, "must end in"),
        (LINE, "missing/c.dxf", {}, "no folder"),
        (LINE, "c.dxf", {"units": "feet"}, "units"),
        (LINE, "c.dxf", {"tolerance": 0}, "tolerance"),
        (jax.tree.map(lambda leaf: leaf * np.nan, LINE), "c.dxf", {}, "NaN"),
        (jax.tree.map(lambda leaf: leaf[None], LINE), "c.dxf", {}, "one curve"),
    ],
)
def test_mistakes_are_named(tmp_path, curve, name, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        save_curve(curve, tmp_path / name, **options)
