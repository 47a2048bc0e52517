"""What `diffopt check` does."""

import argparse
import dataclasses

import diffopt
from diffopt._cli import user_file
from diffopt._cli.outcome import Exit, Outcome
from diffopt._files.output import write_figure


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
        "verdict": report.verdict,
        "unverified": report.unverified,
        "kink": report.kink,
        "comparisons": [dataclasses.asdict(comparison) for comparison in report.comparisons],
        "taylor": report.taylor and {"ok": report.taylor.ok, "order": report.taylor.order},
        "notes": report.notes,
    }
    return Outcome(text, data, Exit.of(report.ok))
