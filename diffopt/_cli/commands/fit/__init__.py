"""Fit a JAX model to a table of measurements, with standard errors.

examples:
  diffopt fit model.py:decay data.csv --x0 1 0.5 --plot fit.png
  diffopt fit model.py:decay data.csv --t time --y counts --sigma error --json
  diffopt fit model.py:decay data.csv --loss l1 --fixed offset --lower 0

exit code: 0 converged, 1 not converged, 2 an error, 130 interrupted
"""

import argparse
from pathlib import Path

from diffopt._cli import shared_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared_options.add_function_arguments(parser, "the model, a JAX function f(x, t, *args)")
    parser.usage = "%(prog)s FILE.py:FUNCTION DATA.csv [options]"
    parser.add_argument("data", type=Path, metavar="DATA.csv", help="a table, one point a row")
    columns = parser.add_argument_group(
        "columns", "Each by its name, or its number from 1. A table of two needs none of these."
    )
    columns.add_argument("--t", nargs="+", metavar="COLUMN", help="the model's input")
    columns.add_argument("--y", metavar="COLUMN", help="the measurements")
    columns.add_argument("--sigma", metavar="COLUMN", help="their standard deviations")
    shared_options.add_sheet_argument(parser)
    parser.add_argument(
        "--absolute-sigma",
        action="store_true",
        help="take the errors from --sigma alone, and not from the scatter of the residuals",
    )
    parser.add_argument(
        "--loss", choices=("l1", "trimmed"), help="for data with outliers (default: squares)"
    )
    parser.add_argument(
        "--fixed", nargs="+", metavar="KEY", help="parameters to hold: keys, or indices from 0"
    )
    shared_options.add_limit_arguments(parser)
