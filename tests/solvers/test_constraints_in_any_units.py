"""Constrained problems in y = x / units, from starts of any size. The minima are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffopt import minimize
from diffopt.solvers import BFGS, InteriorLagrangian

PROBLEMS = {
    "ball": (lambda y: -jnp.sum(y), "ineq", lambda y: y @ y - 3, -3),
    "sphere": (lambda y: jnp.sum((y - 3) ** 2), "eq", lambda y: y @ y - 3, 12),
    "box": (lambda y: jnp.sum((y - 2) ** 2), "ineq", lambda y: y - 1, 3),
    "corner at 0": (lambda y: jnp.sum((y + 1) ** 2), "ineq", lambda y: -y, 3),
    "volume": (lambda y: y @ y, "ineq", lambda y: 1 - jnp.prod(y), 3),
}


def solves(name, solver, all_units, starts):
    """Yields the relative error and the result."""
    objective, kind, constraint, least = PROBLEMS[name]
    limit = {kind: lambda x, units: constraint(x / units)}
    random = np.random.default_rng(7)

    def fun(x, units):
        return objective(x / units)

    for units in map(jnp.array, all_units):
        for start in starts:
            x0 = start * units * jnp.asarray(random.uniform(0.5, 2, 3))
            result = minimize(fun, x0, solver, args=(units,), **limit)
            yield abs(float(result.fun) / least - 1), result


@pytest.mark.parametrize("name", ["ball", "box", "corner at 0"])
def test_the_interior_lagrangian_finds_constraints_on_small_unknowns(name):
    units = [1e-7] * 3, [1e-5, 1e-2, 10.0], [1.0] * 3
    for error, result in solves(name, InteriorLagrangian(BFGS()), units, [0.01, 1, 300]):
        assert result.success
        assert error < 1e-6


@pytest.mark.parametrize("name", ["sphere", "volume"])
def test_float32_does_not_keep_the_tolerance_of_a_steep_start(name):
    with jax.enable_x64(False):
        for error, result in solves(name, None, [[1.0] * 3, [200.0] * 3], [500, 2000, 3e4]):
            assert result.success
            assert error < 1e-3
            assert result.violation < 3e-3
