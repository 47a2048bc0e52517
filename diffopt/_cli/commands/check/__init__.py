"""Check the gradient or Jacobian of a JAX function from a Python file.

examples:
  diffopt check model.py:loss --x0 0.5 2
  diffopt check model.py:loss --grad loss_gradient --plot taylor.png

exit code: 0 the check passed, 1 it failed or could not tell, 2 an error
"""

import argparse

from diffopt._cli import shared_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared_options.add_function_arguments(parser)
    shared_options.add_gradient_argument(parser)
    parser.add_argument(
        "--rtol", type=float, help="the relative difference allowed (default: 5e-7)"
    )
