"""Run several solvers on a JAX function from a Python file.

examples:
  diffopt compare model.py:loss --x0 -1.2 1
  diffopt compare model.py:loss --solvers r-algorithm bfgs --plot convergence.png

exit code: 0 some solver converged, 1 none did, 2 an error, 130 interrupted
"""

import argparse
import sys

import diffopt
from diffopt._cli import function_options, user_file
from diffopt._cli.outcome import EXIT_INTERRUPTED, EXIT_NEGATIVE, EXIT_OK, Outcome, record_of_solve
from diffopt._files.output import write_figure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    function_options.add_function_arguments(parser)
    function_options.add_solve_arguments(parser)
    parser.add_argument(
        "--solvers",
        nargs="+",
        choices=function_options.SOLVER_NAMES,
        default=function_options.SOLVER_NAMES,
        metavar="NAME",
        help=f"some of {', '.join(function_options.SOLVER_NAMES)} (default: all)",
    )


def run(options: argparse.Namespace) -> Outcome:
    from diffopt._compare import compare, standard_solvers

    solvers = {name: standard_solvers()[name] for name in options.solvers}
    with user_file.opened(options) as file:
        found = compare(
            file.fun, file.x0, solvers, progress=sys.stderr.isatty(), **file.solve_options()
        )
    if options.plot is not None:
        write_figure(options.plot, diffopt.plots.convergence(found))
    records = {
        name: record_of_solve(result)
        | {"seconds": found.seconds[name], "compile_seconds": found.compile_seconds[name]}
        for name, result in found.results.items()
    }
    statuses = [result.status for result in found.results.values()]
    exit_code = EXIT_OK if diffopt.Status.CONVERGED in statuses else EXIT_NEGATIVE
    if diffopt.Status.INTERRUPTED in statuses:
        exit_code = EXIT_INTERRUPTED
    return Outcome(str(found), {"results": records}, exit_code)
