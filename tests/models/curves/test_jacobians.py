"""The hand-derived Jacobians pass the checker, and each misprint of the source fails it."""

import jax.numpy as jnp
import numpy as np
import pytest

from diffopt import check_gradient
from diffopt.models import curves

QUADRATIC_AT = np.array([6.0, -9.0, 2.5, 1.1, 0.8])
QUADRATIC_DATA = (0.0, 2.46, 0.1), (1.0, 2.75, 0.0), (0.7, 0.2)
CUBIC_AT = np.array([0.2, -1.0, 1.1, 3.2])
CUBIC_DATA = (0.0, 1.0, 0.17, 0.1), (3.0, 2.0, 0.09, -0.05)


def check_quadratic(jacobian, at=QUADRATIC_AT):
    return check_gradient(curves.quadratic_residuals, at, jacobian, args=QUADRATIC_DATA)


def check_cubic(jacobian, at=CUBIC_AT):
    return check_gradient(curves.cubic_residuals, at, jacobian, args=CUBIC_DATA)


def test_the_corrected_jacobians_pass():
    assert check_quadratic(curves.quadratic_jacobian).ok
    assert check_cubic(curves.cubic_jacobian).ok


def test_they_pass_on_looped_curves():
    assert check_quadratic(curves.quadratic_jacobian, np.array([8.2, -28.3, 18.4, 2.7, 2.4])).ok
    assert check_cubic(curves.cubic_jacobian, np.array([3.0, -9.0, 2.0, 3.5])).ok


@pytest.mark.parametrize(
    ("row", "column"),
    [
        pytest.param(0, 0, id="3.27 df1/da"),
        pytest.param(3, 0, id="3.27 df4/da"),
        pytest.param(0, 1, id="3.28 df1/db"),
        pytest.param(3, 1, id="3.28 df4/db"),
        pytest.param(0, 2, id="3.29 df1/dc"),
        pytest.param(3, 2, id="3.29 df4/dc"),
        pytest.param(3, 4, id="3.32 df4/dsp"),
    ],
)
def test_each_misprinted_sign_is_caught(row, column):
    def as_printed(*arguments):
        jacobian = curves.quadratic_jacobian(*arguments)
        jacobian[row, column] *= -1
        return jacobian

    report = check_quadratic(as_printed)
    assert not report.ok
    assert (report.worst.derivative, report.worst.entry) == ("analytic", f"df[{row}]/dx[{column}]")


def test_the_missing_factors_of_4_19_are_caught():
    def as_printed(unknowns, *data):
        _, _, c, length = unknowns
        jacobian = curves.cubic_jacobian(unknowns, *data)
        jacobian[3, 3] = -3 * length**2 - 2 * length - c
        return jacobian

    report = check_cubic(as_printed)
    assert not report.ok
    assert (report.worst.derivative, report.worst.entry) == ("analytic", "df[3]/dx[3]")


def test_the_sign_slip_of_listing_fgk1_is_caught():
    def misfit(unknowns):
        return jnp.sum(jnp.abs(curves.cubic_residuals(unknowns, *CUBIC_DATA)))

    def subgradient(unknowns, sign_of_df2_ds):
        jacobian = curves.cubic_jacobian(unknowns, *CUBIC_DATA)
        jacobian[1, 3] *= sign_of_df2_ds
        return np.sign(curves.cubic_residuals(unknowns, *CUBIC_DATA)) @ jacobian

    assert check_gradient(misfit, CUBIC_AT, lambda x: subgradient(x, 1)).ok
    report = check_gradient(misfit, CUBIC_AT, lambda x: subgradient(x, -1))
    assert (report.ok, report.worst.entry) == (False, "df/dx[3]")


def test_curvature_scales_by_one_over_mu_not_by_mu_as_in_4_30():
    mu, start, end = 10, (0, 2, np.pi / 18, 1.0), (3, 4, np.pi / 36, -0.5)
    curve = curves.fit_cubic(start, end).curve
    scaled = np.append(curve.coefficients[:3] / mu ** np.array([4.0, 3, 2]), mu * curve.length)

    def largest_residual(curvature_factor):
        factors = np.array([mu, mu, 1, curvature_factor])
        return np.abs(curves.cubic_residuals(scaled, factors * start, factors * end)).max()

    assert largest_residual(1 / mu) < 1e-10
    assert largest_residual(mu) > 1
