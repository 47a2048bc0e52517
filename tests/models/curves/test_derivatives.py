"""Derivatives through a fit, against central differences of the fit itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffopt.models import curves
from diffopt.solvers import RAlgorithm

CUBIC = np.array([0.2, 1.0, 0.17, 0.1, 3.0, 2.0, 0.09, -0.2])
QUADRATIC = np.array([0.1, 2.46, 0.05, 1.0, 2.75, -0.02, 0.75, 0.21])
routes = pytest.mark.parametrize("solver", [None, RAlgorithm()], ids=["newton", "published"])


def differences(function, x, step=1e-5):
    columns = [function(x + step * e) - function(x - step * e) for e in np.eye(len(x))]
    return np.stack(columns, axis=-1) / (2 * step)


def forward(function):
    """Like `jax.jacfwd`, under whose `vmap` JAX would compile each solver a second time."""
    return lambda x: np.transpose([jax.jvp(function, (x,), (e,))[1] for e in np.eye(len(x))])


def cubic(data, solver=None, **limits):
    curve = curves.fit_cubic(data[:4], data[4:], solver, **limits).curve
    return jnp.hstack([curve.coefficients, curve.length, curve.start])


def quadratic(data, solver=None):
    fit = curves.fit_quadratic(data[:3], data[3:6], data[6:], solver)
    return jnp.hstack([fit.curve.coefficients, fit.curve.length, fit.control_length])


@routes
@pytest.mark.parametrize("mode", [forward, jax.jacrev])
@pytest.mark.parametrize(("model", "data"), [(cubic, CUBIC), (quadratic, QUADRATIC)])
def test_first_derivatives(solver, mode, model, data):
    found = mode(lambda data: model(data, solver))(data)
    np.testing.assert_allclose(found, differences(model, data), rtol=1e-6, atol=1e-7)


def test_second_derivatives():
    def length(height):
        return curves.fit_cubic((0, 0, 0, 0.3), (1, height, 0.2, 0)).curve.length

    h = 1e-4
    expected = (length(0.3 + h) - 2 * length(0.3) + length(0.3 - h)) / h**2
    assert jax.jacfwd(jax.grad(length))(0.3) == pytest.approx(float(expected), rel=1e-6)


@routes
@pytest.mark.parametrize("mode", [forward, jax.jacrev])
def test_a_failed_fit_has_only_nan_derivatives(solver, mode):
    assert np.isfinite(cubic(CUBIC, solver, max_length=2.98)).all()
    assert np.isnan(mode(lambda data: cubic(data, solver, max_length=2.98))(CUBIC)).all()


def test_a_singular_solution_has_no_derivative():
    # With the control half way along a line, the first-order equations contradict each other.
    line = np.array([0, 0, 0, 1, 0, 0, 0.5, 0])
    assert np.isnan(jax.jacrev(quadratic)(line)[:3]).all()


def test_derivatives_of_what_a_curve_offers():
    @jax.jit
    def measures(x):
        curve = curves.Curve(x[:4], x[4], x[5:8])
        near = curve.nearest(x[8:])
        found = curve.point(1.0), near.s, near.distance, curve.inflections[0], curve.max_curvature
        return jnp.hstack(found)

    x = np.array([0.2, -1.0, 1.1, 0.05, 3.2, 0.1, 1.0, 0.2, 1.5, 2.0])
    np.testing.assert_allclose(jax.jacrev(measures)(x), differences(measures, x, 1e-6), atol=1e-6)
