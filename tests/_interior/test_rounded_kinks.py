"""Smooth stand-ins for `abs` and `max`, whose curvature shows nothing of the bend ahead."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.scipy.special import logsumexp

from diffopt import minimize
from diffopt.solvers import InteriorPoint


@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("size", [40, 600])
def test_total_variation_under_a_root(size, width):
    """Without the width, each half of a step moves in by 2 / size."""
    y = np.repeat([0.0, 1.0], size // 2)
    result = minimize(
        lambda x: jnp.sum((x - y) ** 2) / 2 + jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + width**2)),
        0 * y,
        InteriorPoint(),
    )
    assert result.certified
    assert result.nit < 30
    assert 0 <= float(result.fun) - (1 - 2 / size) <= size * width


@pytest.mark.parametrize(
    ("loss", "most_below"),
    [(optax.huber_loss, 0.5), (optax.log_cosh, np.log(2))],
)
@pytest.mark.parametrize("unit", [1e2, 1e4])
def test_a_robust_loss_of_data_in_large_units(unit, loss, most_below):
    rng = np.random.default_rng(0)
    table = np.c_[np.ones(200), rng.uniform(20, 70, 200), rng.lognormal(10, 0.5, 200)]
    y = unit * (table @ [-3, 0.05, 5e-5] + rng.normal(size=200))
    result = minimize(lambda w: jnp.sum(loss(table @ w, y)), np.zeros(3), InteriorPoint())
    moduli = -scipy.optimize.linprog(-y, A_eq=table.T, b_eq=np.zeros(3), bounds=(-1, 1)).fun
    assert result.certified
    assert result.nit < 50
    assert moduli - 200 * most_below - 1e-6 <= float(result.fun) <= moduli


def test_a_softmax_that_starts_saturated_ends_where_it_does_from_zero():
    rng = np.random.default_rng(0)
    table, classes = rng.normal(size=(150, 6)), jax.nn.one_hot(rng.integers(4, size=150), 4)

    def loss(w):
        return jnp.sum(logsumexp(table @ w, 1)) - jnp.sum(classes * (table @ w)) + abs(w).sum()

    near, far = (minimize(loss, k * rng.normal(size=(6, 4)), InteriorPoint()) for k in (0, 300))
    assert (near.certified, far.certified) == (True, True)
    assert float(far.fun) == pytest.approx(float(near.fun), rel=1e-10)
