"""Derivatives through large sparse solves, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
import scipy.optimize
from numpy.testing import assert_allclose

from diffopt import minimize, safe

RNG = np.random.default_rng(3)
DATA, CHANGE = RNG.normal(size=(2, 3000))


def by_region(values, labels):
    return np.asarray(scipy.ndimage.mean(values, labels, labels))


@pytest.mark.slow
def test_isotonic_regression_averages_over_its_blocks():
    def fit(y):
        return minimize(
            lambda x, y: jnp.sum((x - y) ** 2), y, args=(y,), ineq=lambda x, y: -jnp.diff(x)
        ).x

    y = DATA + np.linspace(0, 2, DATA.size)
    blocks = np.unique(scipy.optimize.isotonic_regression(y).x, return_inverse=True)[1]
    slopes = jax.grad(lambda y: fit(y) @ CHANGE)(y)
    assert_allclose(slopes, by_region(CHANGE, blocks), atol=1e-9)


def variation(x, image, weight):
    edges = jnp.abs(jnp.diff(x, axis=0)).sum() + jnp.abs(jnp.diff(x, axis=1)).sum()
    return jnp.sum((x - image) ** 2) / 2 + weight * edges


@pytest.mark.parametrize("scale", [1, 1e-7, 1e6])
@pytest.mark.slow
def test_total_variation_averages_over_its_flat_regions(scale):
    """The edges within a region are dependent, but no change of the image sets them at odds."""
    image, change = scale * DATA[:1600].reshape(40, 40), CHANGE[:1600].reshape(40, 40)
    x, slopes = jax.jvp(
        lambda image: minimize(variation, image, args=(image, scale / 2)).x, (image,), (change,)
    )
    order = np.argsort(x, axis=None)
    levels = np.cumsum(np.diff(np.ravel(x)[order], prepend=0) > 1e-9 * scale)
    regions = levels[np.argsort(order)].reshape(40, 40)
    assert 20 < regions.max() < 1000
    assert_allclose(slopes, by_region(change, regions), atol=1e-8)


@pytest.mark.slow
def test_the_group_lasso_with_its_second_derivative():
    pairs = DATA.reshape(-1, 3)

    def fun(x, weight):
        return jnp.sum((x - pairs) ** 2) / 2 + weight * jnp.sum(safe.norm(x, axis=1))

    def solved(root):
        result = minimize(fun, pairs, args=(root**2,))
        return jnp.stack([jnp.sum(result.x**3), result.fun])

    def closed_form(root):
        x = pairs * jnp.maximum(1 - root**2 / np.linalg.norm(pairs, axis=1, keepdims=True), 0)
        return jnp.stack([jnp.sum(x**3), fun(x, root**2)])

    for derivative in jax.jacrev, lambda f: jax.jacfwd(jax.jacfwd(f)):
        assert_allclose(derivative(solved)(1.1), derivative(closed_form)(1.1), rtol=1e-8)


@pytest.mark.slow
def test_bounds_and_a_squared_hinge():
    """The hinge has no kink once it is squared, though its rows are on the edge."""
    is_pinned = np.arange(DATA.size) % 7 == 0

    def fit(y, floor):
        def fun(x, y):
            return jnp.sum((x - y) ** 2 + jax.nn.relu(x) ** 2)

        upper = jnp.where(is_pinned, floor, jnp.inf)
        return minimize(fun, np.zeros(y.size), args=(y,), bounds=(floor, upper)).x

    slopes = jax.jvp(fit, (DATA, -1.0), (CHANGE, 1.0))[1]
    free = np.where(DATA > 0, CHANGE / 2, CHANGE)
    assert_allclose(slopes, np.where(is_pinned | (DATA < -1), 1, free), atol=1e-8)


@pytest.mark.slow
def test_a_smooth_chain_under_jit():
    def fun(x, y):
        return jnp.sum((x - y) ** 2) + 9 * jnp.sum(jnp.diff(x) ** 2)

    slopes = jax.jit(jax.grad(lambda y: minimize(fun, y, args=(y,)).x @ CHANGE))(DATA)
    bands = np.array([[-9.0], [19]]).repeat(DATA.size, axis=1)
    bands[1, [0, -1]] = 10
    assert_allclose(slopes, scipy.linalg.solveh_banded(bands, CHANGE), atol=1e-10)


def three_distances(x, data):
    return jnp.sum(jnp.abs(x - data[0]) + jnp.abs(x - data[1]) + data[3] * jnp.abs(x - data[2]))


def medians(*last):
    data = np.stack([DATA[:500], DATA[:500] + 1, DATA[:500] + 2, np.ones(500)])
    data[:, -1] = last
    return jax.jvp(
        lambda data: minimize(three_distances, data[0], args=(data,)), (data,), (np.ones((4, 500)),)
    )[1]


@pytest.mark.parametrize(
    ("last", "words"), [((1, 1, 3, 1), "not independent"), ((1, 2, 3, 2), "not unique")]
)
@pytest.mark.slow
def test_one_irregular_entry_among_many_is_noticed(last, words):
    assert_allclose(medians(1, 2, 3, 1).x, 1, atol=1e-10)
    with pytest.raises((ValueError, RuntimeWarning), match=words):
        medians(*last)


@pytest.mark.slow
def test_a_coefficient_on_the_edge_is_refused():
    def lasso(y):
        return minimize(lambda x, y: jnp.sum((x - y) ** 2 / 2 + jnp.abs(x)), y, args=(y,)).x

    slopes = jax.jvp(lasso, (DATA,), (CHANGE,))[1]
    assert_allclose(slopes, np.where(np.abs(DATA) > 1, CHANGE, 0), atol=1e-10)
    with pytest.raises(ValueError, match="one-sided"):
        jax.jvp(lasso, (np.r_[1, DATA[1:]],), (CHANGE,))
