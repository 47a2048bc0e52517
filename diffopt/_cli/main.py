"""Parse the command line, run one subcommand and print its outcome."""

import argparse
import importlib
import importlib.metadata
import pkgutil
import sys
from collections.abc import Sequence

from diffopt._cli import commands
from diffopt._cli.outcome import EXIT_ERROR, to_json

EXIT_INTERRUPTED = 130


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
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
        subparser.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)

    import jax

    jax.config.update("jax_enable_x64", True)
    try:
        outcome = options.run(options)
    except (ValueError, TypeError, OSError) as error:
        print(f"diffopt {options.command}: error: {error}", file=sys.stderr)
        if options.json:
            print(to_json({"error": str(error)}))
        return EXIT_ERROR
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    print(to_json(outcome.data) if options.json else outcome.text)
    return outcome.exit_code
