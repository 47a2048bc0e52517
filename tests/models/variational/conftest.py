import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def _quick_compilation():
    """Compiling is nearly all of these tests' time. The doctest and the docs run optimised."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
