"""One module a subcommand, named after it.

A module has a docstring (a one-line summary, then examples), `add_arguments(parser)` and
`run(options) -> Outcome`. It imports JAX only inside `run`, which keeps `--help` quick.
"""
