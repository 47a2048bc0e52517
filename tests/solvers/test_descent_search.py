"""A stop of the gradient methods needs the descent search to fail too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.false_stops import SOLVERS, UNITS, outcome
from diffopt.solvers import Point, Problem
from diffopt.solvers._parts.descent_search import descent_search


@jax.jit
def search(x, units):
    def fun(x):
        return jnp.max(jnp.abs(x / units - 1))

    problem = Problem(evaluate=lambda x: Point(x, *jax.value_and_grad(fun)(x)), unravel=lambda x: x)
    start, noise = problem.evaluate(x), jnp.asarray(1e-12)
    return descent_search(problem, start, 1e-10 * units, jnp.inf, noise).lowest


@pytest.mark.parametrize("units", [np.ones(6), np.geomspace(1e-9, 1e9, 6)])
def test_it_leaves_a_corner_where_no_single_subgradient_leads_down(units):
    corner = (1.5 + 1e-14 * np.arange(6)) * units
    assert search(corner, units).fun < 0.4
    assert search(units, units).fun == 0


@pytest.mark.parametrize(
    ("name", "family"),
    [("RAlgorithm", "parabolic kink"), ("BFGS", "spherical kink"), ("LBFGS", "weighted moduli")],
)
def test_no_false_success_in_any_units(name, family):
    found = [outcome(*SOLVERS[name], family, kind, seed) for kind in UNITS for seed in range(5, 10)]
    assert "false success" not in found
    assert "solved" in found
