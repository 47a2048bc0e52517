"""On CPUs with fused multiply-add, plain `jax.jit(jax.grad(...))` fails the first test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffopt._tracing.steady import steady


def pieces(x):
    a, b = x[:-1], x[1:]
    return -a - b, -a - b + a**2 + b**2 - 1


def in_a_scan(x):
    return jax.lax.scan(lambda _, x: (None, jnp.maximum(*pieces(x))), None, x[None])[1]


@pytest.mark.parametrize(
    "larger",
    [
        lambda x: jnp.maximum(*pieces(x)),
        lambda x: -jnp.min(-jnp.stack(pieces(x)), axis=0),
        jax.checkpoint(in_a_scan),
    ],
)
def test_the_compiled_gradient_of_a_maximum_is_right(larger):
    gradient = jax.jit(jax.grad(steady(lambda x, unit, shift: jnp.sum(larger((x - shift) / unit)))))
    x, shift = np.random.default_rng(0).normal(size=(2, 60))
    y = (x - shift) / 1.1
    outside = y[:-1] ** 2 + y[1:] ** 2 > 1
    expected = np.r_[2 * y[:-1] * outside - 1, 0] + np.r_[0, 2 * y[1:] * outside - 1]
    assert_allclose(gradient(x, 1.1, shift), expected / 1.1)


def test_custom_derivatives_are_left_alone():
    straight_through = jax.custom_jvp(lambda x: jnp.maximum(x, 0))
    straight_through.defjvps(lambda tangent, *_: tangent)
    assert jax.grad(steady(straight_through))(-1.0) == 1
