"""The paper's formulas: the gradient (47), the two directions, and the misprints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

from diffopt.models import variational
from diffopt.models.variational._directions import shortest_hypogradient, shortest_subgradient

# Functions on [0, 1] as vectors whose dot product is that of L2.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(6)
T, ROOTS = (NODES + 1) / 2, np.sqrt(WEIGHTS / 2)
NORMALS = ROOTS * np.stack([T**0, 1 - T, (1 - T) ** 2 / 2])
QUINTIC_GRADIENT = ROOTS * 2 * (60 - 360 * T + 360 * T**2)

subgradient, hypogradient = jax.jit(shortest_subgradient), jax.jit(shortest_hypogradient)


@pytest.mark.parametrize("slip", [1.0, 1.001])
def test_autodiff_agrees_with_formula_47_unless_a_partial_is_wrong(slip):
    def integrand(t, x, v, a, j):
        return jnp.sqrt(1 + j @ j) + t * x[0] * a[1] + jnp.sin(v[0]) * x[1]

    def partials(t, x, v, a, j):
        by_x = jnp.array([t * a[1], slip * jnp.sin(v[0])])
        by_v = jnp.array([jnp.cos(v[0]) * x[1], 0])
        return by_x, by_v, jnp.array([0, t * x[0]]), j / jnp.sqrt(1 + j @ j)

    def path(t):
        return jnp.array([jnp.sin(t), jnp.exp(t / 2)])

    report = variational.check_gradient(
        integrand, partials, path, order=3, interval=(0.5, 2), degree=12
    )
    assert report.ok == (slip == 1), report


@pytest.mark.parametrize("seed", range(20))
def test_directions_are_the_shortest_in_their_sets(seed):
    rng = np.random.default_rng(seed)
    gradient, weight = rng.normal(size=6), 10 ** rng.uniform(-1, 2)
    misses = rng.normal(size=3) * (np.arange(3) != seed % 3) * rng.integers(0, 2, 3)

    def shortest(columns, offset):
        return offset + columns @ lsq_linear(columns, -offset, (-weight, weight), "bvls", 1e-14).x

    expected = shortest(NORMALS[misses == 0].T, gradient + weight * np.sign(misses) @ NORMALS)
    np.testing.assert_allclose(subgradient(gradient, NORMALS, misses, weight), expected, atol=1e-9)
    offset = np.r_[-weight * np.abs(misses).sum(), gradient]
    expected = shortest(np.vstack([misses, NORMALS.T]), offset)[1:]
    np.testing.assert_allclose(hypogradient(gradient, NORMALS, misses, weight), expected, atol=1e-9)


def test_clipping_as_printed_after_63_gives_a_direction_of_ascent():
    weight = 100.0

    def slope_against(g):
        return -QUINTIC_GRADIENT @ g + weight * np.abs(NORMALS @ g).sum()

    free = -np.linalg.solve(NORMALS @ NORMALS.T, NORMALS @ QUINTIC_GRADIENT) / weight
    clipped = QUINTIC_GRADIENT + weight * np.clip(free, -1, 1) @ NORMALS
    solved = np.asarray(subgradient(QUINTIC_GRADIENT, NORMALS, np.zeros(3), weight))
    assert slope_against(clipped) > 0
    assert slope_against(solved) == pytest.approx(-solved @ solved)
    assert 0 < np.linalg.norm(solved) < np.linalg.norm(clipped)


def test_the_subdifferential_is_a_box_and_not_the_segment_printed_after_61():
    """The quintic is a minimum, so 0 must be a subgradient there once the weight is large."""
    g = NORMALS.sum(axis=0)
    nearest_on_the_whole_line = QUINTIC_GRADIENT - g * (g @ QUINTIC_GRADIENT) / (g @ g)
    assert np.linalg.norm(nearest_on_the_whole_line) > 50
    assert np.linalg.norm(subgradient(QUINTIC_GRADIENT, NORMALS, np.zeros(3), 1e4)) < 1e-9
