"""Kinks within kinks and constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import norm

from benchmarks import compositions
from diffopt import minimize
from diffopt.solvers import InteriorPoint


@pytest.mark.parametrize("seed", range(24))
def test_at_random(seed):
    assert compositions.verdict(seed)[0] == "solved"


def test_a_limit_on_the_largest_of_some_norms():
    pulls = np.random.default_rng(0).normal(size=(5, 2))
    result = minimize(
        lambda u: jnp.sum(pulls * u),
        np.ones((5, 2)),
        InteriorPoint(),
        ineq=lambda u: norm(u, axis=1).max() - 3,
    )
    assert result.certified
    assert result.nit < 20
    assert float(result.fun) == pytest.approx(-3 * np.linalg.norm(pulls, axis=1).sum(), rel=1e-10)


def test_the_distance_from_a_set_has_its_kink_on_the_border():
    """The penalty is exact, so this is the projection on the negative quadrant."""
    y = np.array([0.3, -0.5, 0.4])
    result = minimize(
        lambda x: jnp.sum((x - y) ** 2) / 2 + norm(jax.nn.relu(x)), y, InteriorPoint()
    )
    assert float(result.gap) < 1e-9
    np.testing.assert_allclose(result.x, np.minimum(y, 0), atol=1e-8)


def test_a_norm_with_a_constant_entry_is_a_cone():
    result = minimize(lambda x: norm(jnp.append(x, 1e-12)) - x[0] / 2, np.ones(2), InteriorPoint())
    assert float(result.gap) < 1e-15
    assert float(result.fun) == pytest.approx(0.75**0.5 * 1e-12, rel=1e-6)
