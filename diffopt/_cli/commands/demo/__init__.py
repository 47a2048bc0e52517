"""Solve a problem with kinks, design a nozzle's wall and find defects in an image.

examples:
  diffopt demo
  diffopt demo --output pictures/ --json

exit code: 0 every part succeeded, 1 one did not, 2 an error
"""

import argparse

from diffopt._cli.shared_options import add_output_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_folder(parser, "demo", "pictures")
