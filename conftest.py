"""Settings for the tests and doctests: float64, and no silent dtype or rank promotion."""

import atexit
import os
import shutil
import tempfile

# Compiling is most of the time, and many tests, in several processes, compile the same programs.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="diffopt-tests-")
    os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**32)  # a limit makes JAX lock the folder
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
    atexit.register(shutil.rmtree, folder, ignore_errors=True)

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
