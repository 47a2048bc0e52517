"""Standard convex models are proved so, and their near relatives that are not convex are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

import diffopt
from benchmarks.convex_models import MODELS, NOT_CONVEX, explained

pytestmark = pytest.mark.usefixtures("as_a_user")


def test_standard_models():
    missed = {name for name, model in MODELS.items() if not explained(model).convex}
    assert missed <= {
        "probit",
        "D-optimal design",
        "Richardson and Lucy",
    }  # the last before JAX 0.12


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_no_proof_of_what_is_false(name):
    seen = explained(NOT_CONVEX[name])
    assert not seen.convex
    assert "convex_models.py:" in seen.not_convex_at


KNOTS, COUNTS = np.arange(4.0), np.array([0.0, 1, 1])


@pytest.mark.parametrize(
    ("fun", "bounds", "is_convex"),
    [
        (lambda x: special.logsumexp(x, b=1 + COUNTS), None, True),
        (lambda x: special.logsumexp(x, b=np.array([3.0, -1, 1])), None, False),
        (lambda x: jax.lax.cumlogsumexp(x).sum(), None, True),
        (lambda x: -stats.poisson.logpmf(COUNTS, jnp.exp(x)).sum(), None, True),
        (lambda x: -stats.bernoulli.logpmf(COUNTS, special.expit(x)).sum(), None, True),
        pytest.param(
            *(lambda x: -jnp.log(stats.norm.cdf(x)).sum(), None, True),
            marks=pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="ndtr has no name"),
        ),
        (lambda x: jnp.sqrt(jnp.mean(jax.nn.relu(1 - x) ** 2)), None, True),
        (lambda x: jnp.sqrt(jnp.where(abs(x) < 1, x**2, 2 * abs(x) - 1).sum()), None, False),
        (lambda x: jnp.interp(x, KNOTS, KNOTS**2).sum(), (0, 3), True),
        (lambda x: jnp.interp(x, KNOTS, KNOTS**2).sum(), (0, 3.1), False),
        (lambda x: jnp.interp(x, KNOTS, KNOTS**0.5).sum(), (0, 3), False),
        (lambda x: -jnp.abs(x).sum(), (0, 1), True),
        (lambda x: -jnp.max(x), (0, 1), False),
    ],
)
def test_spellings_beside_their_relatives(fun, bounds, is_convex):
    assert diffopt.explain(fun, np.full(3, 0.5), bounds=bounds).convex == is_convex


def test_the_line_is_that_of_the_first_step_which_fails():
    def fun(x):
        convex = jnp.sum(jnp.exp(x))
        wavy = jnp.sin(x)
        return convex + jnp.sum(jnp.abs(wavy))

    line = fun.__code__.co_firstlineno + 2
    assert diffopt.explain(fun, np.ones(3)).not_convex_at == f"sin at test_convexity.py:{line}"


@pytest.mark.parametrize(("weight", "is_convex"), [(2, True), (2.001, False)])
def test_a_large_sparse_form(weight, is_convex):
    seen = diffopt.explain(lambda x: 2 * x @ x - weight * x[1:] @ x[:-1], np.ones(5000))
    assert seen.convex == is_convex


def test_a_polynomial_is_linear_in_its_coefficients():
    t = np.cos(np.linspace(0, np.pi, 61))
    found = diffopt.minimize(lambda c: jnp.max(jnp.abs(jnp.polyval(c, t) - t**3)), np.zeros(3))
    assert (found.fun, found.gap < 1e-12) == (pytest.approx(1 / 4), True)  # by Chebyshev
