"""The options that several subcommands take."""

import argparse
from pathlib import Path

_OWN_SOLVERS = ("r-algorithm", "bfgs", "lbfgs", "adaptive-step", "sliding-mode")
COMPARED_SOLVERS = (*_OWN_SOLVERS, "optax-lbfgs", "optax-adam")
SOLVER_NAMES = (*COMPARED_SOLVERS, "interior-point")


def add_output_folder(parser: argparse.ArgumentParser, command: str, contents: str) -> None:
    default, text = Path(f"diffopt-{command}"), f"where the {contents} go (default: %(default)s)"
    parser.add_argument("-o", "--output", type=Path, default=default, metavar="FOLDER", help=text)


def add_function_arguments(
    parser: argparse.ArgumentParser, function: str = "a JAX function f(x, *args)"
) -> None:
    # The function comes first, or an option that takes several values would swallow it.
    parser.usage = "%(prog)s FILE.py:FUNCTION [options]"
    parser.add_argument("target", metavar="FILE.py:FUNCTION", help=function)
    parser.add_argument(
        "--x0",
        nargs="+",
        default=["x0"],
        metavar="VALUE",
        help="numbers, JSON, or the name of a variable in the file (default: its x0)",
    )
    parser.add_argument(
        "--args", nargs="+", default=[], metavar="VALUE", help="further arguments, each like --x0"
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="a picture: .png, .svg or .pdf")


def add_gradient_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--grad", metavar="NAME", help="a hand-written gradient in the file")


def add_solve_arguments(parser: argparse.ArgumentParser) -> None:
    add_gradient_argument(parser)
    parser.add_argument("--ineq", metavar="NAME", help="a function whose values must be <= 0")
    parser.add_argument("--eq", metavar="NAME", help="a function whose values must be 0")
    add_limit_arguments(parser)


def add_limit_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--lower", nargs="+", metavar="VALUE", help="lower bounds, like --x0")
    parser.add_argument("--upper", nargs="+", metavar="VALUE", help="upper bounds, like --x0")
    parser.add_argument("--max-steps", type=int, metavar="N", help="the step limit")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="the time limit")


def add_sheet_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--sheet", metavar="NAME", help="of a workbook: its name, or number from 1")
