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

from diffopt._cli import user_file
from diffopt._cli.outcome import EXIT_INTERRUPTED, EXIT_NEGATIVE, EXIT_OK, Outcome


def add_arguments(parser: argparse.ArgumentParser) -> None:
    user_file.add_function_arguments(parser)
    user_file.add_solve_arguments(parser)
    parser.add_argument("--maximize", action="store_true", help="find a maximum instead")
    parser.add_argument("--solver", choices=user_file.SOLVER_NAMES, help="default: chosen by size")
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="go on from this file if it exists, and save an unfinished solve to it",
    )


def run(options: argparse.Namespace) -> Outcome:
    import diffopt
    from diffopt._compare import standard_solvers

    saved: Path | None = options.checkpoint
    if saved is not None and not saved.parent.is_dir():
        raise ValueError(f"--checkpoint cannot be written: there is no folder {saved.parent}")
    with user_file.opened(options) as file:
        result = (diffopt.maximize if options.maximize else diffopt.minimize)(
            file.fun,
            file.x0,
            options.solver and standard_solvers()[options.solver],
            history=options.plot is not None,
            progress=sys.stderr.isatty(),
            resume=diffopt.load_checkpoint(saved) if saved and saved.exists() else None,
            **file.solve_options(),
        )
    if saved and result.checkpoint:
        diffopt.save_checkpoint(result.checkpoint, saved)
    user_file.draw(options.plot, lambda plots: plots.convergence(result))
    failure = EXIT_INTERRUPTED if result.status == diffopt.Status.INTERRUPTED else EXIT_NEGATIVE
    return Outcome(str(result), user_file.record_of(result), EXIT_OK if result.success else failure)
