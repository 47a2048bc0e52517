"""Write a curve as CSV, SVG or DXF, nowhere further from it than a tolerance."""

import io
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import jax
import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from diffopt._base.control import is_traced
from diffopt._base.options import require_range
from diffopt._files.output import require_writable, write_bytes, write_csv
from diffopt.models.curves import Contour, Curve

ENDINGS = (".csv", ".svg", ".dxf")
MAX_SEGMENTS = 200_000
_DXF_UNITS = {None: 0, "in": 1, "mm": 4, "cm": 5, "m": 6}


def save_curve(
    curve: Curve | Contour,
    path: str | os.PathLike[str],
    *,
    tolerance: float | None = None,
    units: Literal["mm", "cm", "m", "in"] | None = None,
    degrees: bool = False,
    one_spline: bool = False,
) -> None:
    """Write a curve for CAD. If writing fails, an older file at `path` stays whole.

    Args:
        curve: one `Curve` or `Contour`, such as `fit.curve`.
        path: a name that ends in .dxf, .svg or .csv.
        tolerance: how far the file may stray from the curve; by default a millionth of its length.
        units: the curve's unit of length, to record in a DXF or SVG file.
        degrees: whether the angles in a CSV file are in degrees, not radians.
        one_spline: whether a DXF file holds a contour as one spline, not as one for each piece.
    """
    path = Path(path)
    if not isinstance(curve, Curve | Contour):
        raise TypeError(f"Pass fit.curve or fit.contour, not {type(curve).__name__}")
    if is_traced(curve) or curve.length.ndim:
        raise TypeError("save_curve takes one curve, outside jit, vmap and grad")
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(curve)):
        raise ValueError("The curve holds NaN or inf; look at the fit's success and message")
    if units not in _DXF_UNITS:
        raise ValueError(f'units must be "mm", "cm", "m", "in" or None, not {units!r}')
    require_range("tolerance", tolerance, optional=True)
    require_writable(path, ENDINGS)
    tolerance = tolerance or default_tolerance(curve)
    if path.suffix.lower() == ".csv":
        _write_polyline(path, curve, tolerance, degrees)
    elif path.suffix.lower() == ".svg":
        _write_svg(path, curve, tolerance, units)
    else:
        _write_dxf(path, curve, _splines(curve, tolerance, 2), units, one_spline)


def default_tolerance(curve: Curve | Contour) -> float:
    return max(1e-6 * float(curve.length), _finest_tolerance(curve))


def _finest_tolerance(curve: Curve | Contour) -> float:
    """What rounding leaves of the curve's points."""
    stack = curve._stack if isinstance(curve, Contour) else curve
    size = 100 * float(curve.length) + 2 * float(np.abs(np.asarray(stack.start)[..., :2]).max())
    return float(np.finfo(curve.length.dtype).eps) * size


def _write_polyline(path: Path, curve: Curve | Contour, tolerance: float, degrees: bool) -> None:
    """CSV rows of s, x, y, angle and curvature, so close that straight lines may join them."""

    def step(k: np.ndarray, dk: np.ndarray, ddk: np.ndarray) -> float:
        return math.sqrt(8 * tolerance / np.abs(k).max())  # a chord sags by at most k h^2 / 8

    s = np.unique(np.concatenate(_divisions(curve, tolerance, step)))
    angle = np.asarray(curve.angle(s))
    names = ["s", "x", "y", "angle_deg" if degrees else "angle_rad", "curvature"]
    columns = s, curve.point(s), np.degrees(angle) if degrees else angle, curve.curvature(s)
    rows = np.column_stack(columns).tolist()
    write_csv(path, names, (dict(zip(names, row, strict=True)) for row in rows))


def _write_dxf(
    path: Path, curve: Curve | Contour, splines: list[BSpline], units: str | None, as_one: bool
) -> None:
    from ezdxf.filemanagement import new

    drawing = new("R2010", units=_DXF_UNITS[units])
    space, splines = drawing.modelspace(), [_joined(splines)] if as_one else splines
    for spline, piece in zip(splines, _pieces(curve), strict=False):
        *varying, curvature = np.asarray(piece.coefficients, float).tolist()
        if as_one or isinstance(curve, Curve) or any(varying):
            space.add_open_spline(spline.c.tolist(), 3, spline.t.tolist())
        elif curvature == 0:
            space.add_line(*spline.c[[0, -1]].tolist())
        else:
            x, y, angle = np.asarray(piece.start, float).tolist()
            centre = x - math.sin(angle) / curvature, y + math.cos(angle) / curvature
            turn, first = (
                math.degrees(curvature * float(piece.length)),
                math.degrees(angle) - math.copysign(90, curvature),
            )
            if math.isclose(abs(turn), 360, rel_tol=1e-6):
                space.add_circle(centre, 1 / abs(curvature))
            else:
                space.add_arc(centre, 1 / abs(curvature), first, first + turn, turn > 0)
    text = io.StringIO()
    drawing.write(text)
    write_bytes(path, drawing.encode(text.getvalue()))


def _write_svg(path: Path, curve: Curve | Contour, tolerance: float, units: str | None) -> None:
    """One path of cubic Bezier segments in the curve's own coordinates, shown with y upwards."""
    segments = np.concatenate([_beziers(spline) for spline in _splines(curve, tolerance, 1)])
    low, high = segments.min(axis=(0, 1)), segments.max(axis=(0, 1))
    margin = float(np.max(high - low)) / 50
    width, height = (high - low + 2 * margin).tolist()
    scale, unit = (1000, "mm") if units == "m" else (1, units)
    if units is None:
        scale, unit = 800 / max(width, height), "px"

    def numbers(values: np.ndarray) -> str:
        return " ".join(map(repr, np.ravel(values).tolist()))

    box = numbers(np.array([low[0] - margin, -high[1] - margin, width, height]))
    steps = "\n".join([f"M {numbers(segments[0, 0])}", *(f"C {numbers(b[1:])}" for b in segments)])
    text = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{box}" '
        f'width="{scale * width!r}{unit}" height="{scale * height!r}{unit}">\n'
        f'<path transform="scale(1 -1)" fill="none" stroke="black" '
        f'stroke-width="{margin / 8:.3g}" d="{steps}"/>\n</svg>\n'
    )
    write_bytes(path, text.encode())


def _splines(curve: Curve | Contour, tolerance: float, orders: int) -> list[BSpline]:
    """For each piece, the twice differentiable cubic spline that has its end tangents. With two
    `orders` it has the end curvatures too, for one more knot beside each end."""

    def step(k: np.ndarray, dk: np.ndarray, ddk: np.ndarray) -> float:
        # Such a spline errs by at most 5 h^4 / 384 times the curve's fourth derivative.
        return float(384 / 5 * tolerance / np.hypot(ddk - k**3, 3 * k * dk).max()) ** 0.25

    divisions = _divisions(curve, tolerance, step)
    everywhere, cuts = np.concatenate(divisions), np.cumsum([len(s) for s in divisions])[:-1]
    points = np.split(np.asarray(curve.point(everywhere), float), cuts)
    splines = []
    for s, xy, piece in zip(divisions, points, _pieces(curve), strict=True):
        length = s[-1] - s[0]
        turns = np.polyval(np.polyint(np.asarray(piece.coefficients, float)), [0, length])
        angles = float(np.asarray(piece.start)[2]) + turns  # its own, as a joint may be a corner
        bends = np.polyval(np.asarray(piece.coefficients, float), [0, length])
        tangents = length * np.exp(1j * angles)
        ends = [
            [(1, [a.real, a.imag]), (2, [b.real, b.imag])][:orders]
            for a, b in zip(tangents, 1j * length * bends * tangents, strict=True)
        ]
        shares = np.linspace(0, 1, len(s))
        beside = np.full(orders - 1, shares[1] / 3)
        knots = np.r_[[0] * 4, beside, shares[1:-1], 1 - beside, [1] * 4]
        spline = make_interp_spline(shares, xy - xy[0], t=knots, bc_type=ends)
        splines.append(BSpline(spline.t, spline.c + xy[0], 3))
    return splines


def _joined(splines: list[BSpline]) -> BSpline:
    """The same curve, with a triple knot at each joint and a parameter near to the arc length."""
    spans = [np.hypot(*np.diff(spline(spline.t[3:-3]), axis=0).T).sum() for spline in splines]
    starts = np.cumsum([0, *spans])
    knots = [
        a + (b - a) * spline.t[4:-4]
        for a, b, spline in zip(starts, starts[1:], splines, strict=False)
    ]
    knots = [np.r_[inner, [end] * 3] for inner, end in zip(knots, starts[1:], strict=True)]
    controls = np.concatenate([splines[0].c[:1], *(spline.c[1:] for spline in splines)])
    return BSpline(np.r_[[0] * 4, *knots, starts[-1]], controls, 3)


def _pieces(curve: Curve | Contour) -> tuple[Curve, ...]:
    return curve.pieces if isinstance(curve, Contour) else (curve,)


def _beziers(spline: BSpline) -> np.ndarray:
    """Four control points for each span."""
    knots = spline.t[3:-3]
    points, slopes, thirds = spline(knots), spline(knots, 1), np.diff(knots)[:, None] / 3
    inner = points[:-1] + thirds * slopes[:-1], points[1:] - thirds * slopes[1:]
    return np.stack([points[:-1], *inner, points[1:]], 1)


def _divisions(
    curve: Curve | Contour, tolerance: float, step: Callable[..., float]
) -> list[np.ndarray]:
    """Evenly spaced arc lengths on each piece, at most `step(k, k', k'')` apart."""
    pieces = _pieces(curve)
    finest = _finest_tolerance(curve)
    if not finest <= tolerance < math.inf:
        raise ValueError(f"the tolerance must be finite and at least {finest:.2g}, not {tolerance}")
    counts, lengths = [], [float(piece.length) for piece in pieces]
    for piece, length in zip(pieces, lengths, strict=True):
        k, s = np.asarray(piece.coefficients, float), np.linspace(0, length, 201)
        with np.errstate(divide="ignore"):  # a straight piece is one segment
            longest = step(*(np.polyval(np.polyder(k, order), s) for order in range(3)))
        counts.append(max(1, math.ceil(1.01 * length / longest)))
    if sum(counts) > MAX_SEGMENTS:
        raise ValueError(
            f"a tolerance of {tolerance:g} needs {sum(counts)} segments, and the limit is "
            f"{MAX_SEGMENTS}; raise the tolerance"
        )
    joints = np.cumsum([0, *lengths])
    return [np.linspace(joints[i], joints[i + 1], count + 1) for i, count in enumerate(counts)]
