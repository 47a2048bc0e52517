"""Minimise a JAX function from a Python file.

examples:
  diffopt minimize model.py:loss --x0 -1.2 1
  diffopt minimize model.py:loss --ineq limits --lower 0 --plot convergence.png
  diffopt minimize model.py:loss --time-limit 600 --checkpoint run.npz --json

exit code: 0 converged, 1 not converged, 2 an error, 130 interrupted
"""

import argparse
from pathlib import Path

from diffopt._cli.shared_options import SOLVER_NAMES, add_function_arguments, add_solve_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_function_arguments(parser)
    add_solve_arguments(parser)
    parser.add_argument("--maximize", action="store_true", help="find a maximum instead")
    parser.add_argument("--solver", choices=SOLVER_NAMES, help="default: chosen for the problem")
    parser.add_argument(
        "--explain",
        action="store_true",
        help="tell what is read and which solver runs; solve nothing",
    )
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="go on from this file if it exists, and save an unfinished solve to it",
    )
