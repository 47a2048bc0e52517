"""One folder a subcommand, named after it.

Its `__init__` has the help (a summary, then examples) and `add_arguments(parser)`, and loads no
JAX, which keeps `--help` quick. Its `action` has `run(options) -> Outcome`.
"""
