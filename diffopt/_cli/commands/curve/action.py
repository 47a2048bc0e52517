"""What `diffopt curve` does."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from diffopt._cli.commands.curve.report import record_of, table_of
from diffopt._cli.outcome import Exit, Outcome
from diffopt._files.curves import ENDINGS, default_tolerance, save_curve
from diffopt._files.output import require_writable, write_figure
from diffopt._files.points import Points, read_points
from diffopt.models import curves
from diffopt.solvers import RAlgorithm

_SOLVERS = {None: None, "r-algorithm": RAlgorithm(), "classic": RAlgorithm.classic()}
_FOR_ENDS = ("start", "end", "control", "max_length", "all", "solver")
_FOR_APPROXIMATION = ("least_squares", "map")
_FOR_POINTS = (
    *_FOR_APPROXIMATION,
    "angles",
    "through",
    "closed",
    "columns",
    "sheet",
    "layer",
    "shape",
    "within",
    "corners",
)
_MAX_PIECES = 2000


class _Found(NamedTuple):
    shapes: list[Any]
    """One curve or contour; with --all, any number of curves."""
    verdict: dict[str, Any]
    points: np.ndarray | None = None
    approximation: curves.Approximation | None = None
    within: curves.ToleranceFit | None = None


def run(options: Namespace) -> Outcome:
    _check_outputs(options)
    if options.points is None:
        lines, found = [], _between_ends(options)
    else:
        _refuse(options, _FOR_ENDS, "does not go with a file of points")
        points = read_points(options.points, options.columns, options.sheet, options.layer)
        options.closed |= points.closed
        lines, found = [points.account], _to_points(points, options)
        found.verdict["read"] = points.account
    lines.append(found.verdict["message"])
    if not found.verdict["success"]:
        return Outcome("\n".join(lines), found.verdict | {"files": []}, Exit.NEGATIVE)

    first = found.shapes[0]
    parts = first.pieces if isinstance(first, curves.Contour) else found.shapes
    records = [record_of(part) for part in parts]
    noun = "piece" if isinstance(first, curves.Contour) else "curve"
    names = [f"{noun} {number}" for number in range(1, len(parts) + 1)]
    lines.append(table_of(names, records))
    data = found.verdict | {"curves": records}
    if (within := found.within) is not None:
        corners = (np.asarray(within.corners) + 1).tolist()
        at = f"corners at points {', '.join(map(str, corners))}" if corners else "no corners"
        lines.append(f"Largest distance: {np.max(np.asarray(within.distances)):.6g}; {at}")
        data |= {"distances": within.distances, "corners": corners}
    if (approximation := found.approximation) is not None:
        total = "Sum of squared distances" if options.least_squares else "Sum of distances"
        angles = np.degrees(first.angle([0, first.length]))
        lines += [
            f"{total}: {approximation.fun:.6g}; largest distance: "
            f"{approximation.distances.max():.6g}",
            f"End angles: {angles[0]:z.4f} and {angles[1]:z.4f} degrees",
        ]
        if options.tolerance:
            lines.append(
                "--tolerance holds the files to the curve. To hold the curve to the points, use "
                "--within."
            )
        data |= {"fun": approximation.fun, "distances": approximation.distances}

    tolerance = options.tolerance or default_tolerance(first)
    for path in options.output:
        _write(path, found, tolerance, options)
        near = "" if path.suffix.lower() == ".png" else f", within {tolerance:.3g} of the curve"
        lines.append(f"Wrote {path}{near}")
    if options.map and approximation is not None:
        from diffopt.plots.curves import objective_map

        write_figure(options.map, objective_map(approximation))
        lines.append(f"Wrote {options.map}")
    files = [str(path) for path in _outputs(options)]
    return Outcome("\n".join(lines), data | {"tolerance": tolerance, "files": files})


def _between_ends(options: Namespace) -> _Found:
    if options.start is None or options.end is None:
        raise ValueError("give a CSV file of points, or both --start and --end")
    _refuse(options, _FOR_POINTS, "needs a file of points")
    is_cubic = options.control is None
    if {len(options.start), len(options.end)} != {4 if is_cubic else 3}:
        raise ValueError(
            "--start and --end each take X Y ANGLE CURVATURE, or with --control X Y ANGLE"
        )
    rows = [options.start, options.end]
    rows = [[x, y, _radians(angle, options), *rest] for x, y, angle, *rest in rows]
    if not is_cubic:
        rows.append([options.control[0], _radians(options.control[1], options)])
    limits = {"max_length": options.max_length, "max_curvature": options.max_curvature}
    if not options.all:
        fit_one: Any = curves.fit_cubic if is_cubic else curves.fit_quadratic
        fit = fit_one(*rows, solver=_SOLVERS[options.solver], **limits)
        return _Found([fit.curve], _verdict(fit) | {"residual": fit.residual})
    _refuse(options, ["solver"], "does not go with --all")
    if options.max_length is None:
        raise ValueError("--all needs --max-length")
    fits = (curves.all_cubics if is_cubic else curves.all_quadratics)(*rows, **limits)
    message = f"{len(fits)} curve{'s' * (len(fits) != 1)} within the limits"
    verdict = {"success": bool(fits), "status": "converged" if fits else "infeasible"}
    return _Found([fit.curve for fit in fits], verdict | {"message": message})


def _to_points(points: Points, options: Namespace) -> _Found:
    if points.angle_unit and options.angle_unit not in (None, points.angle_unit):
        raise ValueError(
            f"the header of {options.points} says {points.angle_unit}, but the command says "
            f"--{options.angle_unit}"
        )
    options.angle_unit = options.angle_unit or points.angle_unit
    ends = [_radians(angle, options) for angle in options.angles or (None, None)]
    if options.within is not None:
        return _within(points, ends, options)
    _refuse(options, ["corners"], "needs --within")
    if options.through or options.closed or points.angles or points.curvatures:
        return _through(points, ends, options)
    _refuse(options, ["max_curvature"], "needs --within, --through, or --start and --end")
    _refuse(options, ["shape"], "needs --within or --through")
    p = 2 if options.least_squares else 1
    fit = curves.approximate(points.xy, p=p, start_angle=ends[0], end_angle=ends[1])
    return _Found([fit.curve], _verdict(fit), points.xy, fit)


def _within(points: Points, ends: list[Any], options: Namespace) -> _Found:
    _refuse(options, (*_FOR_APPROXIMATION, "through"), "does not go with --within")
    if not 0 < options.within < math.inf:
        raise ValueError(f"--within must be above 0 and finite, not {options.within}")
    corners = None
    if options.corners is not None:
        words = [] if options.corners == "none" else options.corners.replace(",", " ").split()
        if not all(word.isdecimal() and 1 <= int(word) <= len(points.xy) for word in words):
            raise ValueError(f'--corners takes numbers from 1 to {len(points.xy)}, or "none"')
        corners = [int(word) - 1 for word in words]
    fit = curves.fit_within(
        points.xy,
        options.within,
        options.closed,
        corners=corners,
        start_angle=ends[0],
        end_angle=ends[1],
        max_curvature=options.max_curvature,
        shape=options.shape,
        progress=True,
    )
    verdict = _verdict(fit)
    if points.angles or points.curvatures:
        verdict["message"] += " --within does not use the file's angles and curvatures."
    return _Found([fit.contour], verdict, within=fit)


def _through(points: Points, ends: list[Any], options: Namespace) -> _Found:
    _refuse(options, _FOR_APPROXIMATION, "does not apply to a contour through every point")
    count = len(points.xy)
    if count > _MAX_PIECES:
        raise ValueError(
            f"a contour may pass through {_MAX_PIECES} points at most, not {count}; use --within"
        )
    angles = [_radians(angle, options) for angle in points.angles or [None] * count]
    if options.angles:
        if (angles[0], angles[-1]) != (None, None):
            raise ValueError("the file already gives an end angle; leave out --angles")
        angles[0], angles[-1] = ends
    fit = curves.fit_contour(
        points.xy,
        angles=angles,
        curvatures=points.curvatures,
        closed=options.closed,
        max_curvature=options.max_curvature,
        shape=options.shape,
    )
    return _Found([fit.contour], _verdict(fit) | {"residual": fit.residual})


def _radians(angle: float | None, options: Namespace) -> float | None:
    if not angle:  # 0 is the same in both units
        return angle
    if options.angle_unit is None:
        raise ValueError(f"say whether the angle {angle:g} is in --degrees or --radians")
    return math.radians(angle) if options.angle_unit == "degrees" else angle


def _verdict(fit: Any) -> dict[str, Any]:
    return {"success": bool(fit.success), "status": str(fit.status), "message": fit.message}


def _refuse(options: Namespace, names: Any, reason: str) -> None:
    for name in names:
        if (value := getattr(options, name)) is not None and value is not False:
            raise ValueError(f"--{name.replace('_', '-')} {reason}")


def _outputs(options: Namespace) -> list[Path]:
    return [*options.output, *([options.map] if options.map else [])]


def _check_outputs(options: Namespace) -> None:
    """Before any work is done."""
    if options.tolerance is not None and not 0 < options.tolerance < math.inf:
        raise ValueError(f"--tolerance must be above 0 and finite, not {options.tolerance}")
    if options.map in options.output:
        raise ValueError(f"{options.map} is named by both --map and --output")
    for path in _outputs(options):
        if options.all and path.suffix.lower() != ".png":
            raise ValueError(
                f"with --all the name {path} must end in .png; CAD files hold one curve"
            )
        require_writable(path, [".png"] if path is options.map else [*ENDINGS, ".png"])
        if options.points and path.exists() and path.samefile(options.points):
            raise ValueError(f"{path} is the input; choose another name for the output")


def _write(path: Path, found: _Found, tolerance: float, options: Namespace) -> None:
    if path.suffix.lower() == ".png":
        from diffopt.plots.curves import deviations, profile

        fit = found.within
        write_figure(path, deviations(fit) if fit else profile(*found.shapes, points=found.points))
    else:
        style = {"degrees": options.angle_unit != "radians", "one_spline": options.one_spline}
        save_curve(found.shapes[0], path, tolerance=tolerance, units=options.units, **style)
