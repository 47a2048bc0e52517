"""What `diffopt demo` does."""

import argparse

from diffopt._cli.commands.demo import contour, detection, minimax
from diffopt._cli.outcome import Outcome
from diffopt._files.output import make_folder


def run(options: argparse.Namespace) -> Outcome:
    make_folder(options.output)
    runs = {"minimax": minimax.run, "contour": contour.run, "detection": detection.run}
    parts = {name: run(options.output) for name, run in runs.items()}
    exit_code = max(part.exit_code for part in parts.values())
    return Outcome(
        "\n\n".join(part.text for part in parts.values()),
        {"success": exit_code == 0} | {name: part.data for name, part in parts.items()},
        exit_code,
    )
