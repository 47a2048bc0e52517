"""What depends on JAX's settings: its announced rules, its 64-bit mode, and its own caches."""

import contextlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffopt
from diffopt._base.host import on_host
from diffopt.models import nozzle

ANNOUNCED = "jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3"


@pytest.fixture
def announced_rules():
    known = {name: jax.config.values[name] for name in ANNOUNCED if name in jax.config.values}
    if "jax_custom_jvp3" not in known:
        pytest.skip("this JAX has not announced them")
    with contextlib.ExitStack() as stack:
        for name, value in known.items():
            jax.config.update(name, True)
            stack.callback(jax.config.update, name, value)
        yield


@pytest.mark.parametrize("kink", [jnp.abs, jax.nn.relu, diffopt.safe.abs])
def test_a_kinked_solve_and_its_derivative_under_the_announced_rules(kink, announced_rules):
    def solve(data):
        return diffopt.minimize(
            lambda x, data: jnp.sum((x - data) ** 2 / 2 + kink(x)), np.ones(2), args=(data,)
        )

    data = jnp.array([3.0, 0.5])
    assert solve(data).certified
    assert_allclose(solve(data).x, [2, 0], atol=1e-12)
    assert_allclose(jax.grad(lambda data: solve(data).x.sum())(data), [1, 0], atol=1e-9)


def test_a_maximum_in_a_checkpoint_under_the_announced_rules(announced_rules):
    worst = jax.checkpoint(lambda x, data: jnp.max(jnp.abs(x - data)))
    batch = jax.vmap(lambda data: diffopt.minimize(worst, 0.0, args=(data,)).x)
    assert_allclose(batch(jnp.array([[1.0, 2, 7], [0, -4, 1]])), [4, -1.5])


def test_loading_all_of_diffopt_within_a_trace_leaves_it_valid():
    program = """
import importlib, pkgutil, jax, diffopt
traces = []

@jax.jit
def function(x):
    traces.append(1)
    for module in pkgutil.walk_packages(diffopt.__path__, "diffopt."):
        if "._cli" not in module.name and "__main__" not in module.name:
            importlib.import_module(module.name)
    diffopt._tracing.one_kernel.can_mark()
    return x

for _ in range(3):
    function(1.0)
print(len(traces))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "1"


@pytest.fixture
def only_this_thread_in_64_bit_mode():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        jax.config.update("jax_enable_x64", True)


def test_multipliers_under_jit_in_a_64_bit_context(only_this_thread_in_64_bit_mode):
    @jax.jit
    def proof(least):
        found = diffopt.minimize(jnp.square, 0.0, ineq=lambda x: least - x)
        return found.multipliers.ineq[0], found.stationarity

    for least in np.linspace(1, 2, 20):
        assert_allclose(proof(least), [2 * least, 0], atol=1e-6)


def test_numbers_cross_to_the_host_with_all_their_digits(only_this_thread_in_64_bit_mode):
    @jax.jit
    def crossed(matrix):  # the product makes XLA call back from a thread of its own
        x = (matrix @ matrix)[0, :2] + 2.0**-40
        return on_host(lambda x, k: k * x, x, x, np.int64(2**40))

    for _ in range(10):
        assert crossed(np.eye(400)).tolist() == [2**40 + 1, 1]


def test_what_numpy_computes_has_no_silent_derivative():
    with pytest.raises(TypeError, match="cannot differentiate"):
        jax.jacfwd(nozzle.gradient)(nozzle.cone(0.01))
