"""The interior-point method, against closed forms, linear programs and known minimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import convex_families
from diffopt import Status, losses, maximize, minimize, problems, safe
from diffopt._interior.solve import Solve
from diffopt.solvers import InteriorPoint

SOLVER = InteriorPoint()
POINT = np.array([2.0, 0.3, -1.0])


@pytest.mark.parametrize(
    "family",
    ["largest square", "sum of norms", "moduli in a box", "moduli on planes", "moduli in balls"],
)
def test_convex_problems_with_known_minima(family):
    for seed in range(100, 116):
        start, data, options = convex_families.problem(family, 8, seed)
        result = minimize(convex_families.objective, start, SOLVER, args=(data,), **options)
        assert result.certified, seed
        assert convex_families.error_of(result, data) < 1e-8, seed


def shrunk(x, kink):
    return jnp.sum((x - POINT) ** 2) / 2 + kink(x)


@pytest.mark.parametrize(
    "norm",
    [
        jnp.linalg.norm,
        lambda x: safe.sqrt(x @ x),
        lambda x: jnp.hypot(x[0], (x[1] ** 2 + jnp.square(x[2])) ** 0.5),
        lambda x: jnp.sqrt(3 * jnp.mean(x**2)),
    ],
    ids=["linalg", "safe", "nested", "mean"],
)
def test_a_norm_in_any_spelling_holds_x_at_its_tip(norm):
    def fun(x, weight):
        return shrunk(x, lambda x: weight * norm(x))

    held, moved = (minimize(fun, np.ones(3), SOLVER, args=(weight,)) for weight in (3.0, 1.0))
    assert held.certified
    assert_array_equal(held.x, 0)
    assert moved.certified
    assert_allclose(moved.x, POINT * (1 - 1 / np.linalg.norm(POINT)), atol=1e-7)


@pytest.mark.parametrize(
    ("fun", "x0", "options", "minimiser"),
    [
        (
            lambda x: shrunk(x, lambda x: 0),
            np.zeros(3),
            {"ineq": lambda x: losses.l1(x) - 1.5},
            [1.25, 0, -0.25],
        ),
        (jnp.sum, [1.0, 0.3], {"eq": lambda x: jnp.linalg.norm(x) - 2**0.5}, [-1, -1]),
        (lambda x: x @ x, [1.0, 3.0], {"eq": lambda x: [x.sum() - 1, 2 * x.sum() - 2]}, [0.5, 0.5]),
        (lambda x: jnp.sum(optax.huber_loss(x - np.array([0, 1, 2, 30.0]))), 9.0, {}, 1.5),
        (lambda x: losses.capped(x - np.array([0, 1, 0.5, 30])), 1.0, {}, 0.5),
        (lambda x: 1e4 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, [-1.2, 1], {}, [1, 1]),
        (lambda x: x[0] - jnp.log(x[0]) + jnp.abs(x[1]), [30.0, 1.0], {}, [1, 0]),
    ],
    ids=["l1 ball", "circle", "a constraint twice", "Huber", "capped", "curved kink", "domain"],
)
def test_closed_forms(fun, x0, options, minimiser):
    result = minimize(fun, x0, SOLVER, **options)
    assert result.certified
    assert_allclose(result.x, minimiser, atol=1e-9)


def test_multipliers_and_bounds_of_hock_schittkowski_71():
    result = minimize(
        lambda x: x[0] * x[3] * jnp.sum(x[:3]) + x[2],
        [1, 5, 5, 1],
        SOLVER,
        bounds=(1, 5),
        ineq=lambda x: 25 - jnp.prod(x),
        eq=lambda x: x @ x - 40,
    )
    assert (result.x[0], result.fun) == (1, pytest.approx(17.0140173))
    assert_allclose(np.r_[result.multipliers.ineq, result.multipliers.eq], [0.55229366, 0.16146857])
    assert result.stationarity < 1e-9


def test_pinned_infinite_and_idle_bounds_with_a_masked_maximum():
    def fun(x):
        masked = jnp.where(np.array([True, True, False, False]), jnp.abs(x - 3), -jnp.inf)
        return -jnp.max(masked) - jnp.abs(x[1] - 3) - jnp.clip(x[2], 1, None)

    bounds = np.array([1, -np.inf, -np.inf, 0]), np.array([1, 2, np.inf, np.inf])
    result = maximize(fun, np.array([1.0, 0, 5, 1]), SOLVER, bounds=bounds)
    assert (result.certified, result.fun) == (True, pytest.approx(-4, abs=1e-11))
    assert_array_equal(result.x[:2], [1, 2])
    assert np.abs(result.x).max() < 1e6  # the barrier pushes the last two along a flat floor


def far(x, offset):
    return jnp.abs(x[0] - offset - 1) + (x[1] - offset) ** 2 + jnp.abs(x[0] - x[1])


def tiny(x, unit):
    return (x[0] / unit - 2) ** 2 + jnp.abs(x[0] / unit) + jnp.abs(x[1] - 1)


def stiff(x, weight):
    return weight * jnp.abs(x[0] - x[1] - 1) + (x[0] - 1) ** 2


@pytest.mark.parametrize(
    ("fun", "least", "solved", "hard"),
    [
        (far, 0.75, [1e3, 1e6, 1e9], [1e12]),
        (tiny, 1.75, [1e-20, 1e-14, 1e-9, 1e9, 1e15], []),
        (stiff, 0, [1e2, 1e6], [1e8, 1e9, 1e10, 1e11]),
    ],
)
def test_a_certificate_is_true_at_any_scale(fun, least, solved, hard):
    for scale in solved + hard:
        result = minimize(fun, np.zeros(2), SOLVER, args=(scale,))
        assert result.certified or scale in hard
        assert not result.certified or result.fun - least < 1e-4, scale


@pytest.mark.parametrize(
    ("fun", "x0", "least"),
    [
        (lambda x: x[0] ** 3 + jnp.abs(x[1]), [1.0, 1.0], -np.inf),
        (lambda x: x[0] ** 4 - x[0] ** 2 + jnp.abs(x[1]), [0.0, 1.0], -0.25),
        (lambda x: x[0] - jnp.abs(x[0]) + x[0] ** 4 / 2, [0.0], -1.5),
        (lambda x: jnp.sum((jnp.abs(x) - 1) ** 2), [3.0, -0.3], 0),
        (lambda x: jnp.sort(x)[-1] + x @ x / 2, [1.0, 3.0], -0.25),
    ],
    ids=["inflection", "saddle", "ridge", "falls with its kink", "hidden kink"],
)
def test_what_is_no_minimum_is_no_success(fun, x0, least):
    result = minimize(fun, x0, SOLVER)
    assert result.nit < 200
    assert result.certified == result.success
    assert not result.success or result.fun == pytest.approx(least, abs=1e-9)
    onward = minimize(fun, result.x)
    if least == -np.inf:
        assert onward.status is Status.UNBOUNDED
    else:
        assert (onward.success, onward.fun) == (True, pytest.approx(least, abs=1e-9))


def test_a_minimum_beside_those_that_are_none_is_certified():
    result = minimize(lambda x: x[0] ** 4 - x[0] ** 2 + jnp.abs(x[1]), [0.5, 1.0], SOLVER)
    assert (result.certified, result.fun) == (True, pytest.approx(-0.25, abs=1e-12))


def test_infeasible():
    result = minimize(jnp.abs, 1.0, SOLVER, ineq=lambda x: [x + 1, 1 - x])
    assert (result.status, result.certified) == (Status.INFEASIBLE, False)


def regression(x, matrix, y):
    return jnp.sum(jnp.abs(matrix @ x - y))


def least_moduli(matrix, y):
    rows, columns = matrix.shape
    equations = np.hstack([matrix, np.eye(rows), -np.eye(rows)])
    bounds = [(None, None)] * columns + [(0, None)] * 2 * rows
    cost = np.r_[np.zeros(columns), np.ones(2 * rows)]
    return scipy.optimize.linprog(cost, A_eq=equations, b_eq=y, bounds=bounds).x[:columns]


@pytest.mark.parametrize("rows", [20, 600])
def test_under_jit_and_vmap(rows):
    rng = np.random.default_rng(2)
    matrix, ys = rng.normal(size=(rows, 4)), rng.standard_t(2, (3, rows))
    solve = jax.jit(jax.vmap(lambda y: minimize(regression, np.zeros(4), SOLVER, args=(matrix, y))))
    results = solve(ys)
    assert results.certified.all()
    assert_allclose(results.x, [least_moduli(matrix, y) for y in ys], atol=1e-9)


def test_what_it_cannot_take_is_refused_by_name():
    def in_a_loop(x):
        return jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x) ** 2

    with pytest.raises(TypeError, match=r"while has no jax\.hessian"):
        minimize(in_a_loop, 3.0, SOLVER)
    with pytest.raises(ValueError, match="takes no grad"):
        minimize(jnp.abs, 3.0, SOLVER, grad=jnp.sign)
    with pytest.raises(ValueError, match="dense matrix of the program would have"):
        minimize(lambda x: jnp.sum(jnp.abs(jnp.fft.rfft(x))), np.ones(50_000), SOLVER)


def test_a_tiny_entry_in_a_norm_does_not_stop_the_certificate():
    def group_lasso(x, data):
        return jnp.sum((x - data) ** 2) / 2 + jnp.sum(jnp.linalg.norm(x, axis=1))

    for seed in range(20):
        data = np.random.default_rng(seed).normal(size=(4, 3)) * [1e-5, 1, 1]
        result = minimize(group_lasso, data, InteriorPoint(), args=(data,))
        shrunk = data * np.maximum(1 - 1 / np.linalg.norm(data, axis=1, keepdims=True), 0)
        assert result.certified
        assert_allclose(result.x, shrunk, atol=1e-11)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
def test_what_another_solver_leaves_of_a_zero_holds_no_unknown_fast(unit):
    data = unit * np.array([2.0, -1.5, 0.3, -0.1, 0.45])
    least = np.sign(data) * np.maximum(np.abs(data) - unit / 2, 0)

    def lasso(x, data, weight):
        return jnp.sum((x - data) ** 2) / 2 + weight * jnp.sum(jnp.abs(x))

    start = least + unit * np.array([1e-10, -1e-10, 3e-17, -2e-15, 1e-16])
    result = minimize(lasso, start, SOLVER, args=(data, np.float64(unit / 2)))
    assert result.certified
    assert result.nit < 12
    assert_allclose(result.x, least, rtol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_last_members_of_a_large_batch_go_on_alone(dtype, monkeypatch):
    sizes, step = [], Solve.step
    monkeypatch.setattr(Solve, "step", lambda s, n: sizes.append(s.problem.members) or step(s, n))
    targets = np.random.default_rng(0).normal(size=(400, 8)).astype(dtype)
    totals = np.where(np.arange(400) % 10, -20, 9).astype(dtype)  # more than the bounds allow

    def shrunk(target, total):
        return minimize(
            lambda x: jnp.sum((x - target) ** 2) / 2 + jnp.abs(x).sum() / 2,
            0 * target,
            bounds=(-1, 1),
            ineq=lambda x: total - x.sum(),
        )

    result, is_feasible = jax.vmap(shrunk)(targets, totals), totals < 0
    expected = np.sign(targets) * np.clip(abs(targets) - 0.5, 0, 1)
    assert (sizes[0], sizes[-1] <= 400 / 3) == (400, True)
    assert (result.status == np.where(is_feasible, Status.CONVERGED, Status.INFEASIBLE)).all()
    assert_allclose(result.x[is_feasible], expected[is_feasible], atol=1e-6)
    assert_allclose(result.violation[~is_feasible], 1, rtol=1e-6)


@pytest.mark.parametrize("size", [300, 1000, 2000])
def test_a_step_along_downward_curvature_stays_near(size):
    """A long one throws the last unknown into a higher basin."""
    problem = problems.set_a(size)["Chained Crescent II"]
    assert problem.is_solved(minimize(problem.fun, problem.x0, SOLVER).fun)
