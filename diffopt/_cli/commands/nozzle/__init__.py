"""Simulate a water cannon, sweep conical nozzles, or find the nozzle with the strongest jet.

examples:
  diffopt nozzle simulate --cone 0.01
  diffopt nozzle sweep --piston-mass 10
  diffopt nozzle optimize --cannon cannon.toml --max-pressure 150e6
  diffopt nozzle simulate --shape diffopt-nozzle/shape.csv --cells 1280

All numbers are in SI units. `diffopt nozzle ACTION --help` lists the options.

exit code: 0 a sound result, 1 the flow left the model or the search failed, 2 a wrong input
"""

import argparse
from pathlib import Path

from diffopt._cli.shared_options import add_output_folder, add_sheet_argument

CONSTANTS = {
    "barrel_radius": ("M", "0.033"),
    "nozzle_length": ("M", "0.253"),
    "column_length": ("M", "0.28, the water's initial length"),
    "initial_speed": ("M/S", "76"),
    "piston_mass": ("KG", "2.25"),
    "density": ("KG/M3", "1000"),
    "sound_speed": ("M/S", "1475"),
    "tait_exponent": ("N", "7.15"),
    "outflow_time": ("S", "3e-4, over which the force is averaged"),
    "cavitation_pressure": ("PA", "-1e5, measured from the atmosphere's"),
}
LIMITS = {
    "max_slope": ("SLOPE", "of the wall, |d radius / dx|"),
    "min_exit_radius": ("M", None),
    "max_exit_radius": ("M", None),
    "min_pressure": ("PA", "default: the cavitation pressure; -inf lets water bear any tension"),
    "max_pressure": ("PA", None),
}
SOLVERS = ("l-bfgs-b", "adaptive-step", "r-algorithm", "sliding-mode")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    simulate = _action(actions, "simulate", "fire through one nozzle; by default a straight pipe")
    wall = simulate.add_mutually_exclusive_group()
    wall.add_argument("--cone", type=float, metavar="M", help="a cone with this exit radius")
    wall.add_argument("--shape", type=Path, metavar="CSV", help="a wall as points x, radius")
    add_sheet_argument(simulate)

    sweep = _action(actions, "sweep", "fire through cones with a range of exit radii")
    sweep.add_argument(
        "--radii",
        type=float,
        nargs=2,
        metavar=("FROM", "TO"),
        help="in m (default: a tenth of the barrel's radius, to all of it)",
    )
    sweep.add_argument("--count", type=int, default=28, help="how many cones (default: 28)")

    optimize = _action(actions, "optimize", "find the shape with the largest force", "optimise")
    optimize.add_argument("--segments", type=int, help="pieces of the wall (default: 64)")
    optimize.add_argument("--starts", type=int, help="shapes to start from (default: 8)")
    optimize.add_argument(
        "--solver",
        choices=SOLVERS,
        default=SOLVERS[0],
        help="(default: %(default)s, by diffopt's LBFGS)",
    )
    optimize.add_argument("--max-steps", type=int, help="for each local search (default: 1000)")
    limits = optimize.add_argument_group("limits")
    for name, (unit, meaning) in LIMITS.items():
        limits.add_argument(_flag(name), type=float, metavar=unit, help=meaning)
    limits.add_argument("--may-widen", action="store_true", help="let the bore widen again")


def _action(
    actions: argparse._SubParsersAction, name: str, summary: str, *aliases: str
) -> argparse.ArgumentParser:
    parser = actions.add_parser(
        name, aliases=aliases, help=summary, description=summary, allow_abbrev=False
    )
    parser.set_defaults(action=name)
    add_output_folder(parser, "nozzle", "tables and pictures")
    parser.add_argument(
        "--json", action="store_true", default=argparse.SUPPRESS, help="print the result as JSON"
    )
    cells = "of the first search (default: 64)" if name == "optimize" else "(default: 128)"
    parser.add_argument("--cells", type=int, help=f"cells in the grid {cells}")
    constants = parser.add_argument_group("constants (an option overrides the file)")
    constants.add_argument("--cannon", type=Path, metavar="TOML", help="lines of name = value")
    for constant, (unit, default) in CONSTANTS.items():
        constants.add_argument(_flag(constant), type=float, metavar=unit, help=f"default {default}")
    return parser


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
