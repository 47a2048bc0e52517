"""Verified, wrong, or could not tell."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import stop_gradient

from diffopt import check_gradient


def noise(x):
    return stop_gradient(jnp.sin(1e17 * x))


@pytest.mark.parametrize(
    ("fun", "x", "entry", "cause"),
    [
        (lambda x: -50 * x + stop_gradient(51 * x + (x >= 1).astype(float)), 1.0, "df/dx", "jumps"),
        (lambda x: 1e9 * x[0] + 1e-3 * jnp.sign(x[1] - 2e-6), [0.0, 2e-6], "df/dx[1]", "jumps"),
        (lambda x: jnp.sum(x**2) + jnp.floor(x[71]), np.ones(90), "df/dx[71]", "jumps"),
        (lambda x: x[0] ** 2 + x[1] + 0.1 * noise(x[1]), [1.0, 2.0], "df/dx[1]", "noisy"),
        (lambda x: 1e17 + jnp.sin(x), 1.0, "df/dx", "rounding"),
    ],
)
def test_what_differences_cannot_verify_is_named(fun, x, entry, cause):
    report = check_gradient(fun, x)
    assert (report.ok, report.verdict, report.unverified) == (False, "could not tell", (entry,))
    assert "COULD NOT TELL" in str(report)
    assert any(entry in note and cause in note for note in report.notes)


def test_the_two_modes_are_compared_without_differences():
    report = check_gradient(lambda x: jnp.linalg.eigh(jnp.outer(x, x))[1] @ x, [1.0, 2, 3])
    assert report.verdict == "wrong"
    assert not next(c for c in report.comparisons if c.reference == "reverse mode").ok


@pytest.mark.parametrize("size", [3, 60])
def test_no_noise_lets_a_slope_that_is_10_percent_off_pass(size):
    def fun(x, level, factor):
        smooth = jnp.sum(jnp.exp(x))
        return factor * smooth + stop_gradient((1 - factor) * smooth) + level * noise(jnp.sum(x))

    x = np.linspace(0.5, 1.5, size)
    for level in np.geomspace(1e-14, 100, 33):
        assert not check_gradient(fun, x, args=(level, 1.1)).ok
        right = check_gradient(fun, x, args=(level, 1.0))
        assert right.ok or level > 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("fun", "x"),
    [
        (lambda x: 1 + jnp.sum(x**2), [0, 1e-4]),
        (lambda x: 3 + jnp.sum((x - 1) ** 4), [1, 1]),
        (lambda x: jnp.sum(jax.nn.relu(x)), [-1, -0.01]),
        (lambda x: jnp.sum(jnp.floor(x)), [1.01, 2.5]),
        (jax.nn.logsumexp, np.linspace(-60, 2, 30)),
        (jax.nn.softmax, [-60, -30, -5, 0, 1, 2]),
        (lambda x: jnp.stack([x[0], jnp.linalg.norm(x / jnp.linalg.norm(x))]), [0.3, 2]),
        (lambda x: jnp.sum(jnp.sin(x) ** 2), np.linspace(-3, 3, 5000)),
    ],
)
def test_slopes_that_are_0_or_slight_are_verified(fun, x, dtype):
    report = check_gradient(fun, np.array(x, dtype))
    assert report.ok, report
