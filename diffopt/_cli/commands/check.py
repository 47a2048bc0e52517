"""Check the gradient or Jacobian of a JAX function from a Python file.

examples:
  diffopt check model.py:loss --x0 0.5 2
  diffopt check model.py:loss --grad loss_gradient --plot taylor.png

exit code: 0 the check passed, 1 it failed, 2 an error
"""

import argparse
import dataclasses

import diffopt
from diffopt._cli import function_options, user_file
from diffopt._cli.outcome import EXIT_NEGATIVE, EXIT_OK, Outcome
from diffopt._files.output import write_figure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    function_options.add_function_arguments(parser)
    parser.add_argument(
        "--rtol", type=float, help="the relative difference allowed (default: 5e-7)"
    )


def run(options: argparse.Namespace) -> Outcome:
    with user_file.opened(options) as file:
        report = diffopt.check_gradient(
            file.fun, file.x0, file.grad, args=file.args, rtol=options.rtol
        )
    text = str(report)
    if options.plot is not None and report.taylor is not None:
        write_figure(options.plot, diffopt.plots.taylor(report))
    elif options.plot is not None:
        text += "\nNo picture was written, as the Taylor test does not apply here."
    data = {
        "ok": report.ok,
        "kink": report.kink,
        "comparisons": [dataclasses.asdict(comparison) for comparison in report.comparisons],
        "taylor": report.taylor and {"ok": report.taylor.ok, "order": report.taylor.order},
        "notes": report.notes,
    }
    return Outcome(text, data, EXIT_OK if report.ok else EXIT_NEGATIVE)
