import contextlib
import signal
import sqlite3
import threading

import jax
import jax.numpy as jnp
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


def test_every_function_runs_on_the_thread_that_calls_and_in_its_context():
    seen = set()

    def watched(function):
        def call(*arguments):
            database.execute("select 1")  # it raises on any other thread
            seen.add((threading.get_ident(), np.geterr()["under"]))
            return function(*arguments)

        return call

    limit = {"type": "ineq", "fun": watched(lambda x: x[1] + 1), "jac": watched(lambda x: [0, 1])}
    with contextlib.closing(sqlite3.connect(":memory:")) as database, np.errstate(under="call"):
        np.seterrcall(lambda *_: None)
        found = solve(
            watched(kinked), watched(kinked_slope), constraints=limit, callback=watched(np.copy)
        )
    assert seen == {(threading.get_ident(), "call")}
    assert_allclose(found.x, [1 / 3, -1], atol=1e-8)


@pytest.mark.parametrize("is_64_bit", [True, False])
def test_an_objective_in_jax_keeps_its_digits(is_64_bit):
    with jax.enable_x64(is_64_bit):
        found = optimize.minimize(
            lambda x: jnp.sum((jnp.asarray(x) - 1) ** 2) + 5, np.zeros(3), method=scipy_method
        )
    assert found.success
    assert_allclose(found.x, 1, atol=1e-6)


def test_ctrl_c_within_the_function_ends_the_solve_and_its_thread():
    def interrupted(x, centre):
        if x[1] < -1:
            signal.default_int_handler(signal.SIGINT, None)
        return kinked(x, centre)

    threads = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        solve(interrupted)
    assert threading.active_count() <= threads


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
@pytest.mark.slow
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

    with pytest.raises(KeyError, match="best point so far"):
        solve(fails_later)


@pytest.mark.parametrize(
    ("unit", "start"), [(1e-9, 3), (1e-14, 1), (1e-5, 3), (1, 1e-14), (1e9, 0), (1e9, 3)]
)
def test_differences_find_the_scale_of_x(unit, start):
    calls = []

    def bump(x):
        calls.append(x)
        return -np.exp(-((x[0] / unit - 2) ** 2))

    found = optimize.minimize(bump, [start * unit], method=scipy_method)
    assert (found.success, found.nfev) == (True, len(calls))
    assert found.x[0] / unit == pytest.approx(2, abs=1e-5)


@pytest.mark.slow
def test_differences_from_a_kink_on_a_constraint_that_is_zero_by_cancellation():
    line = {"type": "eq", "fun": lambda x: x[0] + x[1] - 0.3}
    found = optimize.minimize(
        lambda x: abs(x[0]) + 3 * abs(x[1]), [0, 0.1 + 0.2], method=scipy_method, constraints=line
    )
    assert_allclose(found.x, [0.3, 0], atol=1e-7)


@pytest.mark.slow
def test_keep_feasible_gets_a_warning():
    below = optimize.LinearConstraint([[1, 0]], ub=0.25, keep_feasible=True)
    with pytest.warns(optimize.OptimizeWarning, match="keep_feasible") as caught:
        assert solve(constraints=below).x[0] == pytest.approx(0.25)
    assert caught[0].filename == __file__


def test_ctrl_c_ends_an_outer_search():
    def interrupt(x):
        raise KeyboardInterrupt

    local = {"method": scipy_method, "args": (1,), "callback": interrupt}
    with pytest.raises(KeyboardInterrupt):
        optimize.basinhopping(kinked, [0, 0], niter=2, minimizer_kwargs=local)


def test_what_l_bfgs_b_takes():
    assert_allclose(solve(tol=0).x, [1 / 3, -2], atol=1e-7)
    assert_allclose(solve(bounds=[(np.array([1.0]), None), (-9, np.array([-3.0]))]).x, [1, -3])


def test_a_complex_start_is_refused():
    with pytest.raises(TypeError, match="complex"):
        optimize.minimize(kinked, [1j, 0], args=(0,), method=scipy_method)
