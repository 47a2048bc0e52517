import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from diffopt import scipy_method


def kinked(x, centre):
    return np.abs(x[0] - centre) + (x[1] + 2) ** 2


def kinked_slope(x, centre):
    return [np.sign(x[0] - centre), 2 * (x[1] + 2)]


def solve(fun=kinked, jac=kinked_slope, **options):
    return optimize.minimize(fun, [0, 0], args=(1 / 3,), jac=jac, method=scipy_method, **options)


def test_gives_float64_and_true_counts_in_32_bit_mode():
    calls = []
    with jax.enable_x64(False):
        found = solve(lambda *a: (calls.append(a) or kinked(*a), kinked_slope(*a)), jac=True)
    assert isinstance(found, optimize.OptimizeResult)
    assert (found.success, found.status, found.nfev) == (True, 0, len(calls))
    assert abs(found.x[0] - 1 / 3) < 1e-10
    assert abs(found.jac[0]) in (0, 1)


def test_works_by_differences_without_jac():
    assert_allclose(solve(jac=None).x, [1 / 3, -2], atol=1e-4)


@pytest.mark.parametrize("bounds", [[(1, None), (None, -3)], optimize.Bounds([1, -9], [9, -3])])
def test_bounds(bounds):
    assert_allclose(solve(bounds=bounds).x, [1, -3], atol=1e-10)


@pytest.mark.parametrize(
    "constraints",
    [
        [
            {"type": "ineq", "fun": lambda x, k: x[1] - k, "args": (2,)},
            {"type": "eq", "fun": lambda x: x[0] - x[1], "jac": lambda x: [1, -1]},
        ],
        optimize.LinearConstraint([[0, 1], [1, -1]], [2, 0], [np.inf, 0]),
        optimize.NonlinearConstraint(lambda x: [-(x[1] ** 3), x[0] - x[1]], [-np.inf, 0], [-8, 0]),
    ],
)
def test_constraints(constraints):
    found = optimize.minimize(
        kinked, [3, 4], args=(0,), jac=kinked_slope, method=scipy_method, constraints=constraints
    )
    assert found.success
    assert_allclose(found.x, [2, 2], atol=1e-7)


def test_both_forms_of_callback_and_stop_iteration():
    points = []
    assert solve(callback=points.append, options={"maxiter": 5}).nit == len(points) == 5

    def stop_early(intermediate_result):
        if intermediate_result.fun < 0.1:
            raise StopIteration

    found = solve(callback=stop_early)
    assert (found.success, found.status) == (False, 99)
    assert 1e-6 < found.fun < 0.1


def test_tol_is_honoured_and_unknown_options_warn():
    with pytest.warns(optimize.OptimizeWarning, match="gtol"):
        loose = solve(tol=1e-4, options={"gtol": 1}, hess=lambda x: None)
    assert loose.nit < solve().nit


def test_an_exception_in_the_function_reaches_the_caller():
    def fails_later(x, centre):
        return kinked(x, centre) + 0 * {True: 0}[bool(x[1] > -1)]

    with pytest.raises(KeyError):
        solve(fails_later)
