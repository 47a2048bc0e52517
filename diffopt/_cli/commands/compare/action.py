"""What `diffopt compare` does."""

import argparse
import sys

import diffopt
from diffopt._cli import user_file
from diffopt._cli.outcome import Exit, Outcome
from diffopt._cli.solve_report import in_command_terms, record_of_solve
from diffopt._files.output import write_figure
from diffopt._solve.compare import compare, solver_named


def run(options: argparse.Namespace) -> Outcome:
    solvers = {name: solver_named(name) for name in options.solvers}
    with user_file.opened(options) as file:
        found = compare(
            file.fun, file.x0, solvers, progress=sys.stderr.isatty(), **file.solve_options()
        )
    if options.plot is not None:
        write_figure(options.plot, diffopt.plots.convergence(found))
    records = {
        name: record_of_solve(in_command_terms(result))
        | {"seconds": found.seconds[name], "compile_seconds": found.compile_seconds[name]}
        for name, result in found.results.items()
    }
    statuses = [result.status for result in found.results.values()]
    exit_code = Exit.OK if diffopt.Status.CONVERGED in statuses else Exit.NEGATIVE
    if diffopt.Status.INTERRUPTED in statuses:
        exit_code = Exit.INTERRUPTED
    return Outcome(str(found), {"results": records}, exit_code)
