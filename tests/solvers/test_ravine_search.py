"""No success far from the minimum, however much steeper a kink is than the floor beside it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffopt import minimize
from diffopt.solvers import BFGS, LBFGS, InteriorPoint, RAlgorithm


def parabolas(x, steep):
    return steep * jnp.sum(jnp.abs(x[1::2] - x[::2] ** 2)) + jnp.sum((x[::2] - 1) ** 2)


def parabolas_with_a_kinked_floor(x, steep):
    floor = jnp.sum(jnp.abs(x[::2] - 1)) + 3 * jnp.sum(jnp.abs(jnp.diff(x[::2])))
    return steep * jnp.sum(jnp.abs(x[1::2] - x[::2] ** 2)) + floor


def sphere(x, steep):
    return steep * jnp.abs(x @ x - x.size) + jnp.sum((x - 1) ** 2)


def ball(x, steep):
    return steep * jnp.maximum(x @ x - x.size, 0) + jnp.sum(1 - x)


def line(x, steep):
    return steep * jnp.sum(jnp.abs(jnp.diff(x))) + (x[0] - 1) ** 2


def solves(fun, size, solver, steep, **options):
    """Each has the minimum 0 where every x is 1. The bound is 100 times what rounding x does."""
    starts = np.random.default_rng(size).uniform(-3, 3, (4, size)).astype(steep.dtype)
    results = [minimize(fun, start, solver, args=(steep,), **options) for start in starts]
    return results, 100 * np.finfo(steep).eps * steep * size


@pytest.mark.parametrize("steep", [*np.float32([2e3, 1e4]), *np.float64([1e8, 1e12])], ids=repr)
@pytest.mark.parametrize("fun", [parabolas, parabolas_with_a_kinked_floor, sphere, ball, line])
def test_the_default_reaches_the_minimum(fun, steep):
    results, bound = solves(fun, 4, None, steep)
    assert all(result.success and result.fun < bound for result in results)


@pytest.mark.parametrize(
    ("solver", "fun", "size"),
    [
        (RAlgorithm(), parabolas_with_a_kinked_floor, 10),
        (BFGS(), parabolas, 2),
        (LBFGS(), sphere, 7),
    ],
    ids=lambda value: getattr(value, "__name__", repr(value)),
)
def test_each_gradient_method_reaches_it(solver, fun, size):
    for steep in np.float64([3e8, 3e10]):
        results, bound = solves(fun, size, solver, steep)
        assert all(result.success and result.fun < bound for result in results)


def test_under_jit_and_in_other_units():
    def solve(start):
        return minimize(lambda x: 1e-6 * parabolas(x / 1e3, 3e3), start)

    results = jax.vmap(solve)(1e3 * np.float32([[-2, 1], [3, -1], [0.1, 2]]))
    assert results.success.all()
    np.testing.assert_allclose(results.x[:, 0], 1e3, rtol=0.15)


@pytest.mark.parametrize("bounds", [None, (-4, 1)], ids=repr)
@pytest.mark.parametrize("fun", [parabolas, line])
def test_no_certificate_for_a_point_from_which_the_floor_leads_down(fun, bounds):
    for steep in np.float64([1e8, 1e12, 1e13]):
        results, bound = solves(fun, 4, InteriorPoint(), steep, bounds=bounds)
        assert all(
            result.fun < bound or not (result.success or result.certified) for result in results
        )
