"""Run several solvers on a JAX function from a Python file.

examples:
  diffopt compare model.py:loss --x0 -1.2 1
  diffopt compare model.py:loss --solvers r-algorithm bfgs --plot convergence.png

exit code: 0 some solver converged, 1 none did, 2 an error, 130 interrupted
"""

import argparse

from diffopt._cli import shared_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared_options.add_function_arguments(parser)
    shared_options.add_solve_arguments(parser)
    parser.add_argument(
        "--solvers",
        nargs="+",
        choices=shared_options.SOLVER_NAMES,
        default=shared_options.COMPARED_SOLVERS,
        metavar="NAME",
        help=f"some of {', '.join(shared_options.SOLVER_NAMES)} (default: all but the last)",
    )
