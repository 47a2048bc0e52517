import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffopt import minimize, problems
from diffopt.solvers import BFGS
from diffopt.solvers._parts.pairs import Pairs


@pytest.mark.parametrize("name", ["MAXQ", "Chained LQ", "Brown 2", "Chained Crescent II"])
@pytest.mark.slow
def test_bfgs_solves_moved_problems_of_set_a(name):
    problem = problems.set_a(330)[name]
    shift = np.random.default_rng(0).normal(size=330)
    result = minimize(lambda x: problem.fun(x - shift), problem.x0 + shift, BFGS())
    assert result.success
    assert problem.error(result.fun) <= 1e-6


@pytest.mark.slow
def test_lbfgs_solves_chained_lq_where_no_matrix_would_fit():
    problem = problems.set_a(100_000)["Chained LQ"]
    result = minimize(problem.fun, problem.x0, grad=jax.grad(problem.fun), max_steps=100)
    assert result.solver == "LBFGS()"
    assert problem.error(result.fun) <= 1e-4


@pytest.mark.parametrize("free", [np.ones(6, bool), np.arange(6) % 3 > 0], ids=["all", "some"])
def test_the_ring_of_pairs_equals_dense_bfgs_on_the_newest_ones(free):
    rng = np.random.default_rng(0)
    shifts = rng.normal(size=(8, 6))
    changes = shifts * rng.uniform(1, 9, (8, 6))
    pairs = Pairs.none(3, jnp.ones(6))
    for number, pair in enumerate(zip(shifts, changes, strict=True)):
        pairs = pairs.with_pair(*map(jnp.array, pair))
        pairs = pairs.in_unknowns(jnp.array(free)) if number == 6 else pairs
    inverse = 0.3 * np.eye(free.sum())
    for shift, change in zip(shifts[-3:, free], changes[-3:, free], strict=True):
        across = np.eye(free.sum()) - np.outer(shift, change) / (shift @ change)
        inverse = across @ inverse @ across.T + np.outer(shift, shift) / (shift @ change)
    product = np.asarray(pairs.inverse_hessian_times(jnp.ones(6), 0.3))
    assert_allclose(product[free], inverse.sum(axis=1))
    assert not product[~free].any()


@pytest.mark.parametrize("size", [200, 300])
@pytest.mark.slow
def test_bfgs_stops_when_it_has_run_out_of_digits(size):
    hilbert = 1 / (1 + np.add.outer(np.arange(size), np.arange(size)))
    result = minimize(
        lambda x: jnp.max(jnp.abs(hilbert @ x)), np.ones(size), BFGS(), max_steps=20_000
    )
    assert result.success
    assert result.fun < 1e-9
