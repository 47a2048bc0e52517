"""Settings for the tests and doctests: float64, and no silent dtype or rank promotion."""

import os
from pathlib import Path

# Compiling is most of the time. Many tests compile the same programs, and so does the next run.
# Entries are found by the program's text, so none is ever stale; `--cache-clear` drops them.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(__file__).parent / ".pytest_cache/d/jax")
    os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**30)  # a limit makes JAX lock the folder
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
