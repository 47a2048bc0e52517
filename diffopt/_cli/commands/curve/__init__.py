"""Fit a smooth curve between two ends or to points, and write it for CAD.

examples:
  diffopt curve --start 0 1 10 0 --end 3 2 5 0 --degrees -o wall.dxf -o wall.png
  diffopt curve --start 0 2.46 0 --end 1 2.75 0 --control 0.7 12 --degrees
  diffopt curve measured.csv --angles 0 0 --degrees -o fit.svg --map map.png
  diffopt curve airfoil.dat --within 1e-4 -o airfoil.dxf -o airfoil.png
  diffopt curve knots.csv --through -o contour.csv --tolerance 0.001

exit code: 0 a curve was found, 1 none was (no file is written), 2 a wrong input
"""

import argparse
from pathlib import Path

from diffopt._cli.shared_options import add_sheet_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    unit = parser.add_mutually_exclusive_group()
    for name in "degrees", "radians":
        unit.add_argument(
            f"--{name}",
            dest="angle_unit",
            action="store_const",
            const=name,
            help=f"angles are in {name}",
        )
    parser.add_argument("--max-curvature", type=float, metavar="K", help="a limit on |k|")

    ends = parser.add_argument_group("between two ends")
    ends.add_argument(
        "--start",
        type=float,
        nargs="+",
        metavar="N",
        help="X Y ANGLE CURVATURE for cubic k(s), or X Y ANGLE with --control",
    )
    ends.add_argument("--end", type=float, nargs="+", metavar="N", help="like --start")
    ends.add_argument(
        "--control",
        type=float,
        nargs=2,
        metavar=("X", "ANGLE"),
        help="the angle at this x, for quadratic k(s)",
    )
    ends.add_argument("--max-length", type=float, metavar="S", help="a limit on the arc length")
    ends.add_argument("--all", action="store_true", help="list every curve up to --max-length")
    ends.add_argument(
        "--solver",
        choices=("r-algorithm", "classic"),
        help="minimise the published sum of residuals in place of Newton's method",
    )

    points = parser.add_argument_group("to points")
    points.add_argument(
        "points",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="rows of x, y along the contour, or a DXF",
    )
    points.add_argument(
        "--columns", metavar="X,Y", help="names or numbers of x, y, and perhaps angle, curvature"
    )
    add_sheet_argument(points)
    points.add_argument("--layer", metavar="NAME", help="of a DXF file that has several outlines")
    points.add_argument(
        "--shape",
        choices=("monotone", "convex", "s"),
        help="monotone curvature, no inflection, or one; with --within or --through",
    )
    points.add_argument(
        "--within", type=float, metavar="D", help="few fair pieces within D of every point"
    )
    points.add_argument(
        "--corners",
        metavar="N,N",
        help='with --within, the points at corners, counted from 1, or "none" (default: found)',
    )
    points.add_argument(
        "--angles",
        type=float,
        nargs=2,
        metavar=("START", "END"),
        help="at the first and last point (default: chosen to suit)",
    )
    points.add_argument(
        "--least-squares", action="store_true", help="in place of the least sum of distances"
    )
    points.add_argument("--map", type=Path, metavar="PNG", help="draw the objective's level lines")
    points.add_argument(
        "--through",
        action="store_true",
        help="pass through every point; implied by a column of angles or curvatures",
    )
    points.add_argument("--closed", action="store_true", help="and back to the first point")

    output = parser.add_argument_group("output")
    output.add_argument(
        "-o",
        "--output",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="a .csv, .svg or .dxf of the curve, or a .png of its plots; may be repeated",
    )
    output.add_argument(
        "--tolerance",
        type=float,
        metavar="D",
        help="how far a file may stray from the curve (default: a millionth of its length)",
    )
    output.add_argument("--one-spline", action="store_true", help="in DXF, not one for each piece")
    output.add_argument(
        "--units", choices=("mm", "cm", "m", "in"), help="the unit of length to record in DXF, SVG"
    )
