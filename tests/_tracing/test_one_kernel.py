"""Cases in which a careless single kernel aborts the process, or cannot be compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffopt import minimize
from diffopt.models import variational
from diffopt.solvers import RAlgorithm

CLASSIC = RAlgorithm.classic(2, 1, 0.95, xtol=1e-9)


def wasteful(x, only_for_aux, unused, empty, cancelled, dead):
    value = jnp.sum(jnp.abs(x - 1)) + jnp.sum(empty) + (0 * cancelled).astype(float)
    return value + jnp.where(jnp.arange(2) < 0, dead, 0).sum(), only_for_aux * x


def aux_of_wasteful(factor):
    args = factor, np.ones(3), np.ones((0, 2)), np.arange(1)[0], np.ones(2)
    return minimize(wasteful, [0, 0.5], CLASSIC, args=args, has_aux=True).aux


def test_arguments_that_are_unused_empty_or_simplified_away():
    assert_allclose(aux_of_wasteful(2.0), 2)


@pytest.mark.parametrize("shape", [(1, 1), (2, 3)])
def test_a_batch_whose_steps_have_only_constant_arguments(shape):
    factors = 1.0 + np.arange(np.prod(shape)).reshape(shape)
    batch = jax.jit(jax.vmap(jax.vmap(aux_of_wasteful))).lower(factors)
    assert "xla_cpu_small_call" in batch.as_text()
    assert_allclose(batch.compile()(factors), np.stack([factors] * 2, -1))


def test_a_state_with_empty_arrays():
    path = variational.solve(lambda t, x, v: v**2 + x**2, start=(1,))
    assert path(1.0) == pytest.approx(1 / np.cosh(1))


def test_operations_that_the_kernel_lacks():
    def solution(start):
        return minimize(lambda x: jnp.sum(jnp.sort(jnp.abs(x - 1))[-2:]), start, CLASSIC).x

    starts = np.array([[0, 3, 5.0], [2, 4, -1]])
    assert_allclose(solution(starts[0]), 1)
    assert_allclose(jax.vmap(solution)(starts), 1)


@pytest.mark.parametrize("rows", [3000, 20_000, 40_000])
def test_a_long_product_prints_nothing(rows, capfd):
    def squares(x, matrix):
        residual = matrix @ x - 1
        return residual @ residual

    matrix = np.random.default_rng(0).uniform(size=(rows, 3))
    found = minimize(squares, np.zeros(3), RAlgorithm(), args=(matrix,))
    assert_allclose(found.x, np.linalg.lstsq(matrix, np.ones(rows))[0], rtol=1e-5)
    assert capfd.readouterr().err == ""
