"""Check gradients, design a nozzle's wall and find defects in an image.

examples:
  diffopt demo
  diffopt demo --output pictures/ --json

exit code: 0 every part succeeded, 1 one did not, 2 an error
"""

import argparse
from pathlib import Path

from diffopt._cli.outcome import Outcome
from diffopt._files.output import make_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("diffopt-demo"),
        metavar="FOLDER",
        help="where the pictures go (default: %(default)s)",
    )


def run(options: argparse.Namespace) -> Outcome:
    from diffopt._cli import demo_contour, demo_detection

    make_folder(options.output)
    parts = {
        "contour": demo_contour.run(options.output),
        "detection": demo_detection.run(options.output),
    }
    exit_code = max(part.exit_code for part in parts.values())
    return Outcome(
        "\n\n".join(part.text for part in parts.values()),
        {"success": exit_code == 0} | {name: part.data for name, part in parts.items()},
        exit_code,
    )
