import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffopt import safe

X = np.array([[3.0, -4.0, 0.0], [0.0, 0.0, 0.0]])


@pytest.mark.parametrize(
    "fun",
    [
        safe.norm,
        lambda x: safe.norm(x) ** 2,
        lambda x: safe.norm(x, 1.5),
        lambda x: safe.norm(x, np.inf),
        lambda x: jnp.sum(safe.abs(x)),
        lambda x: jnp.sum(safe.sqrt(x)),
        lambda x: jnp.sum(safe.power(x, 0.3)),
        lambda x: jnp.sum(safe.power(safe.abs(x), 1.5 + x)),
    ],
)
def test_value_and_gradient_are_zero_at_zero(fun):
    value, gradient = jax.jit(jax.value_and_grad(fun))(jnp.zeros(2, jnp.float32))
    assert (value, list(gradient), value.dtype) == (0, [0, 0], np.float32)


@pytest.mark.parametrize("root", [safe.sqrt, lambda x: safe.power(x, 0.5)])
def test_a_root_is_harmless_in_a_branch_that_is_not_selected(root):
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: jnp.where(x > 1, root(x), 3 * x))))
    assert_allclose(slopes(jnp.array([-2.0, 0.0, 4.0])), [3, 3, 0.25])
    assert np.isnan(root(-2.0))


@pytest.mark.parametrize("order", [1, 2, 3, np.inf])
def test_norms_have_numpys_values(order):
    assert_allclose(safe.norm(X, order, axis=1), np.linalg.norm(X, order, axis=1))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_norm_neither_overflows_nor_underflows(scale):
    value, gradient = jax.value_and_grad(safe.norm)(scale * X[0])
    assert value / scale == pytest.approx(5)
    assert_allclose(gradient, [0.6, -0.8, 0])


def test_powers_keep_their_ordinary_derivatives():
    assert jax.grad(safe.power, (0, 1))(2.0, 3.0) == pytest.approx((12, 8 * np.log(2)))
    assert jax.grad(safe.power)(-2.0, 3) == 12
    assert jax.grad(safe.power)(0.0, 1) == 1
    assert jax.hessian(safe.power)(0.0, 2) == 2
