"""No success far from the minimum, however much steeper a kink is than the floor beside it."""

import jax
import numpy as np
import pytest

from benchmarks.steep_kinks import (
    allowance,
    ball,
    line,
    parabolas,
    parabolas_with_a_kinked_floor,
    sphere,
)
from diffopt import minimize
from diffopt.solvers import BFGS, LBFGS, InteriorPoint, RAlgorithm


def solves(fun, size, solver, steep, **options):
    starts = np.random.default_rng(size).uniform(-3, 3, (4, size)).astype(steep.dtype)
    results = [minimize(fun, start, solver, args=(steep,), **options) for start in starts]
    return results, allowance(steep, size)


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
    results, _ = solves(fun, 4, InteriorPoint(), np.float64(100), bounds=bounds)
    assert all(result.certified and result.fun < 1e-10 for result in results)
    for steep in np.float64([1e8, 1e12, 1e13]):
        results, bound = solves(fun, 4, InteriorPoint(), steep, bounds=bounds)
        assert all(
            result.fun < bound or not (result.success or result.certified) for result in results
        )


def test_no_certificate_in_a_valley_with_smooth_walls_that_hide_its_floor():
    def rosenbrock(x, steep):
        return steep * (x[1] - x[0] ** 2) ** 2 + (x[0] - 1) ** 2

    results, _ = solves(rosenbrock, 2, InteriorPoint(), np.float64(1e6))
    assert all(result.certified and result.fun < 1e-12 for result in results)
    for steep in np.float64([3e13, 1e15, 1e20]):
        results, _ = solves(rosenbrock, 2, InteriorPoint(), steep)
        assert all(result.fun < 1e-6 or not result.success for result in results)
