"""Extremals that are no minima."""

import jax
import jax.numpy as jnp
import pytest

from diffopt.models import variational


def ramp(t, x, v, force):
    return v**2 / 2 - jax.nn.relu(force * x)


@pytest.mark.parametrize(("force", "length"), [(1.0, 1.0), (-3e4, 0.02), (1e-3, 50.0)])
def test_a_path_slides_off_a_ridge(force, length):
    path = variational.solve(ramp, (0,), (0,), interval=(0, length), args=(force,))
    assert (path.success, path.fun) == (True, pytest.approx(-(force**2) * length**3 / 24))


def test_a_flat_saddle_is_no_success_under_jit():
    path = jax.jit(lambda: variational.solve(lambda t, x, v: v**4 - x**3, (0,), (0,), degree=8))()
    assert not path.success
    assert "a path beside it is lower" in path.message


def step(t, x, v, height):
    return v**2 / 2 + jnp.where(x > 0.5, height, 0)


@pytest.mark.parametrize("height", [1.0, -1e-3])
def test_a_jump_that_symmetric_nodes_miss(height):
    assert not variational.solve(step, (0,), (1,), args=(height,), degree=32).success
