"""Settings for the tests and doctests: float64, and no silent dtype or rank promotion."""

import gc
import os
from pathlib import Path

# Compiling is most of the time. Many tests compile the same programs, and so does the next run.
# Entries are found by the program's text, so none is ever stale; `--cache-clear` drops them.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(__file__).parent / ".pytest_cache/d/jax")
    os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**30)  # a limit makes JAX lock the folder
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"

# Each worker has one core, on which more threads only wait for each other.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True, scope="module")
def _forget_earlier_files():
    """JAX's caches grow to millions of objects, and each full collection would visit them all."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    """An empty folder, and JAX's own rules of promotion."""
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
