"""Cases in which a careless single kernel aborts the process, or cannot be compiled."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffopt import minimize
from diffopt.models import variational


def test_arguments_that_are_unused_empty_or_simplified_away():
    def fun(x, unused, only_for_aux, empty, cancelled, dead):
        value = jnp.sum(jnp.abs(x - 1)) + jnp.sum(empty) + (0 * cancelled).astype(float)
        return value + jnp.where(jnp.arange(2) < 0, dead, 0).sum(), only_for_aux * x

    args = np.ones(3), 2.0, np.ones((0, 2)), np.arange(1)[0], np.ones(2)
    assert_allclose(minimize(fun, [0, 0], args=args, has_aux=True).aux, 2)


def test_a_state_with_empty_arrays():
    path = variational.solve(lambda t, x, v: v**2 + x**2, start=(1,))
    assert path(1.0) == pytest.approx(1 / np.cosh(1))


def test_operations_that_the_kernel_lacks():
    result = minimize(lambda x: jnp.sum(jnp.sort(jnp.abs(x - 1))[-2:]), [0, 3, 5])
    assert_allclose(result.x, 1)


@pytest.mark.parametrize("rows", [3000, 20_000, 40_000])
def test_a_long_product_prints_nothing(rows, capfd):
    def squares(x, matrix):
        residual = matrix @ x - 1
        return residual @ residual

    matrix = np.random.default_rng(0).uniform(size=(rows, 3))
    found = minimize(squares, np.zeros(3), args=(matrix,))
    assert_allclose(found.x, np.linalg.lstsq(matrix, np.ones(rows))[0], rtol=1e-5)
    assert capfd.readouterr().err == ""
