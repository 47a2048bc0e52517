"""Minimise a JAX function from a Python file.

examples:
  diffopt minimize model.py:loss --x0 -1.2 1
  diffopt minimize model.py:loss --ineq limits --lower 0 --plot convergence.png
  diffopt minimize model.py:loss --time-limit 600 --checkpoint run.npz --json

exit code: 0 converged, 1 not converged, 2 an error, 130 interrupted
"""

import argparse
import sys
from pathlib import Path

import diffopt
from diffopt._cli import function_options, user_file
from diffopt._cli.outcome import (
    EXIT_INTERRUPTED,
    EXIT_NEGATIVE,
    EXIT_OK,
    Outcome,
    in_command_terms,
    record_of_solve,
)
from diffopt._files.output import require_writable, write_figure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    function_options.add_function_arguments(parser)
    function_options.add_solve_arguments(parser)
    parser.add_argument("--maximize", action="store_true", help="find a maximum instead")
    parser.add_argument(
        "--solver", choices=function_options.SOLVER_NAMES, help="default: chosen by size"
    )
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="go on from this file if it exists, and save an unfinished solve to it",
    )


def run(options: argparse.Namespace) -> Outcome:
    from diffopt._compare import standard_solvers

    saved: Path | None = options.checkpoint
    if saved is not None:
        require_writable(saved)
    resumed = diffopt.load_checkpoint(saved) if saved and saved.exists() else None
    try:
        with user_file.opened(options) as file:
            result = (diffopt.maximize if options.maximize else diffopt.minimize)(
                file.fun,
                file.x0,
                options.solver and standard_solvers()[options.solver],
                history=options.plot is not None,
                progress=sys.stderr.isatty(),
                resume=resumed,
                **file.solve_options(),
            )
    except ValueError as error:
        raise ValueError(in_command_terms(str(error))) from error
    lines = [in_command_terms(str(result))]
    if resumed:
        lines.append(f"Went on from step {resumed.nit} of {saved}, not from the start.")
    if saved and result.checkpoint:
        diffopt.save_checkpoint(result.checkpoint, saved)
        lines.append(f"Saved to {saved}. A run with this --checkpoint goes on from there.")
    if options.plot is not None:
        write_figure(options.plot, diffopt.plots.convergence(result))
    failure = EXIT_INTERRUPTED if result.status == diffopt.Status.INTERRUPTED else EXIT_NEGATIVE
    return Outcome(
        "\n".join(lines), record_of_solve(result), EXIT_OK if result.success else failure
    )
