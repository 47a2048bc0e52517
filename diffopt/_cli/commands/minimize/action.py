"""What `diffopt minimize` does."""

import argparse
import dataclasses
import sys
from pathlib import Path

import diffopt
from diffopt._cli import user_file
from diffopt._cli.outcome import Exit, Outcome
from diffopt._cli.solve_report import in_command_terms, record_of_solve
from diffopt._files.output import require_writable, write_figure
from diffopt._solve.compare import solver_named
from diffopt._solve.explain import explained
from diffopt._solve.minimize import prepare


def run(options: argparse.Namespace) -> Outcome:
    if options.explain:
        return _explain(options)
    saved: Path | None = options.checkpoint
    if saved is not None:
        require_writable(saved)
    resumed = diffopt.load_checkpoint(saved) if saved and saved.exists() else None
    with user_file.opened(options) as file:
        result = (diffopt.maximize if options.maximize else diffopt.minimize)(
            file.fun,
            file.x0,
            options.solver and solver_named(options.solver),
            history=options.plot is not None,
            progress=sys.stderr.isatty(),
            resume=resumed,
            **file.solve_options(),
        )
    lines = [str(result := in_command_terms(result))]
    if resumed:
        lines.append(f"Went on from step {resumed.nit} of {saved}, not from the start.")
    if saved and result.checkpoint:
        diffopt.save_checkpoint(result.checkpoint, saved)
        lines.append(f"Saved to {saved}. A run with this --checkpoint goes on from there.")
    if options.plot is not None:
        write_figure(options.plot, diffopt.plots.convergence(result))
    code = Exit.INTERRUPTED if result.status == diffopt.Status.INTERRUPTED else Exit.of(result)
    return Outcome("\n".join(lines), record_of_solve(result), code)


def _explain(options: argparse.Namespace) -> Outcome:
    solver, sign = options.solver and solver_named(options.solver), -1 if options.maximize else 1
    with user_file.opened(options) as file:
        found = explained(prepare(file.fun, file.x0, solver, sign=sign, **file.solve_options()))
    return Outcome(str(found), dataclasses.asdict(found))
