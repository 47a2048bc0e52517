"""Ready models, each a set of pure functions: no files and no plots."""
