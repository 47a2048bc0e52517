"""Standard convex models are proved so, and their near relatives that are not convex are not."""

import jax.numpy as jnp
import numpy as np
import pytest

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
