import functools

import jax
import numpy as np
import pytest

import diffopt
from diffopt import losses
from diffopt.models import periodic

SHAPE = (9, 11)
RANDOM = np.random.default_rng(0)
BASIS = np.concatenate([periodic.polynomial_basis(SHAPE, 2), RANDOM.random((1, *SHAPE))])
IMAGE = RANDOM.normal(size=SHAPE)
PARAMETERS = {
    name: tuple(0.4 * RANDOM.normal(size=shape) for shape in shapes)
    for name, shapes in {
        "stripes": [(3, 7), (2, 4)],
        "product": [(4, 7), (2, 3), (2, 4)],
        "lattice": [(4, 7), (2, 5, 4)],
    }.items()
}


@pytest.mark.parametrize("loss", losses.__all__)
@pytest.mark.parametrize("name", PARAMETERS)
def test_autodiff_equals_the_hand_derived_gradient(name, loss):
    arguments = PARAMETERS[name], IMAGE, BASIS, getattr(losses, loss)
    automatic, by_hand = jax.grad(periodic.objective)(*arguments), periodic.gradient(*arguments)
    for ours, theirs in zip(automatic, by_hand, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


def test_the_checker_accepts_the_lattice():
    args = IMAGE, BASIS, functools.partial(losses.mixture, sigma=0.5, outliers=0.3)
    diffopt.assert_gradient(periodic.objective, PARAMETERS["lattice"], periodic.gradient, args=args)
    with pytest.raises(ValueError, match="formulas only"):
        periodic.gradient(PARAMETERS["lattice"], IMAGE, BASIS, np.sum)


def test_values_follow_the_formulas():
    coefficients = PARAMETERS["lattice"][0]
    q1, q2, q3, q4 = np.tensordot(coefficients, BASIS, axes=1)
    sine, raised_cosine = [[0, 0], [0, 1]], [[1, 0, 2], [0, 0, 0]]
    series = np.zeros((2, 5, 2))
    series[0, 0, 1], series[1, 3, 0] = 3, 1
    pairs = [
        (periodic.stripes(coefficients[:3], sine, BASIS), q1 + np.sin(q2) * q3),
        (
            periodic.product(coefficients, sine, raised_cosine, BASIS),
            q1 + np.sin(q2) * (1 + 2 * np.cos(2 * q3)) * q4,
        ),
        (
            periodic.lattice(coefficients, series, BASIS),
            q1 + (3 * np.cos(q3 - 2 * q2) + np.sin(q2)) * q4,
        ),
    ]
    for ours, expected in pairs:
        np.testing.assert_allclose(ours, expected, atol=1e-12)


def test_misprint_6_7_lacks_brackets():
    coefficients, profile = PARAMETERS["stripes"]
    image = periodic.stripes(coefficients, profile, BASIS)
    background = np.tensordot(coefficients[0], BASIS, axes=1)
    pattern = image - background
    assert losses.l2(image - background + pattern) > 1  # as printed, at the true parameters
    assert losses.l2(image - (background + pattern)) < 1e-20


def test_models_batch_and_keep_single_precision():
    coefficients, series = (x.astype(np.float32) for x in PARAMETERS["lattice"])
    batched = jax.jit(jax.vmap(periodic.lattice, (0, None, None)))
    images = batched(np.stack([coefficients, 2 * coefficients]), series, BASIS)
    assert images.dtype == np.float32
    np.testing.assert_allclose(
        images[0], periodic.lattice(*PARAMETERS["lattice"], BASIS), atol=1e-5
    )


def test_wrong_shapes_are_named():
    coefficients, series = PARAMETERS["lattice"]
    with pytest.raises(ValueError, match="3 rows"):
        periodic.stripes(coefficients, np.ones((2, 2)), BASIS)
    with pytest.raises(ValueError, match="profile must have shape"):
        periodic.stripes(coefficients[:3], np.ones(3), BASIS)
    with pytest.raises(ValueError, match="series must have shape"):
        periodic.lattice(coefficients, series[:, 1:], BASIS)
