"""Parse the command line, run one subcommand and print its outcome."""

import argparse
import contextlib
import importlib
import importlib.metadata
import io
import os
import pkgutil
import re
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from diffopt._cli import commands, interrupts
from diffopt._cli.code_cache import keep_compiled_code
from diffopt._cli.outcome import Exit, to_json


class _UsageError(SystemExit):
    """argparse's exit, which still knows its message."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.code = int(Exit.ERROR)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        # Before Python 3.14 argparse takes a value such as -1.2,1 or -1e-3 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d|-inf")

    def error(self, message: str) -> NoReturn:
        print(f"{self.format_usage()}{self.prog}: error: {message}", file=sys.stderr)
        raise _UsageError(message)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="diffopt",
        description="Differentiable modelling and nonsmooth optimisation on JAX.",
        epilog="Start with `diffopt demo`. `diffopt COMMAND --help` shows examples.",
    )
    parser.add_argument(
        "--version", action="version", version=importlib.metadata.version("diffopt-jax")
    )
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{found.name}")
        summary, _, examples = (module.__doc__ or "").partition("\n\n")
        subparser = subparsers.add_parser(
            found.name,
            help=summary,
            description=summary,
            epilog=examples,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.add_arguments(subparser)
        subparser.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """With `arguments` it runs within another program, and leaves the process's settings alone."""
    try:
        return _run(arguments)
    except Exception:  # Python would exit with 1, which here means that the answer is no
        traceback.print_exc()
        return Exit.ERROR


def _run(arguments: Sequence[str] | None) -> int:
    words = sys.argv[1:] if arguments is None else arguments
    try:
        options = build_parser().parse_args(words)
    except _UsageError as error:
        if "--json" in words:
            print(to_json({"error": str(error)}))
        raise
    try:
        with interrupts.ending_at_once() if arguments is None else contextlib.nullcontext():
            import jax

        jax.config.update("jax_enable_x64", True)
        if arguments is None:
            interrupts.repeat_if_lost()
            if isinstance(sys.stdout, io.TextIOWrapper):  # its code page may lack a name's letters
                sys.stdout.reconfigure(errors="backslashreplace")
            warnings.formatwarning = lambda text, *_, **__: f"diffopt: warning: {text}\n"
            keep_compiled_code()
        # Whatever a user's code prints must not get into the result.
        with contextlib.redirect_stdout(sys.stderr):
            action = importlib.import_module(f"{commands.__name__}.{options.command}.action")
            outcome = action.run(options)
    except (ValueError, TypeError, OSError, MemoryError) as error:
        return _failure(options, str(error) or type(error).__name__, Exit.ERROR)
    except KeyboardInterrupt:
        return _failure(options, "interrupted", Exit.INTERRUPTED)
    try:
        print(to_json(outcome.data) if options.json else outcome.text, flush=True)
    except BrokenPipeError:  # as with `| head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return outcome.exit_code


def _failure(options: argparse.Namespace, message: str, exit_code: int) -> int:
    print(f"diffopt {options.command}: error: {message}", file=sys.stderr)
    if options.json:
        print(to_json({"error": message}))
    return exit_code
