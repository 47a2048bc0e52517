"""What `minimize` promises whatever the solver, and the inputs that break other libraries."""

import dataclasses
import functools
import math
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffopt
from diffopt import Status, maximize, minimize, safe
from diffopt.solvers import RAlgorithm, Report, Solver


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def kinked(x, scale=1.0, offset=0.0):
    return scale * (jnp.abs(x[0] - 1) + (x[1] + 2) ** 2) + offset


@pytest.mark.parametrize(
    ("fun", "x0", "expected"),
    [
        (jnp.abs, 1.1, 0),
        (lambda x: (x - 3) ** 2, 0, 3),
        (rosenbrock, [-1.2, 1], [1, 1]),
        (lambda x: jnp.abs(x) + (x - 2) ** 2, 0.0, 1.5),
        (lambda x: jnp.maximum(x[0], x[1]) + x @ x, [1.0, 1.0], [-0.25, -0.25]),
        (lambda x: x - jnp.log(x), 5.0, 1),
        (lambda x: jnp.where(x > 0, x + 1e-4 / x, jnp.inf), 50.0, 0.01),
        (lambda x: jnp.sum(jnp.exp(x) - x), [300.0, -40.0], [0, 0]),
        (lambda x: (x**2 - 1) ** 2 + jnp.minimum(x, 0) ** 2, 0.0, 1),
        (
            lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2 + jnp.minimum(x[1], 0) ** 2,
            [1.0, 0.0],
            [0, 1],
        ),
    ],
    ids=[
        "abs",
        "parabola",
        "Rosenbrock",
        "start on a kink",
        "start on a tie",
        "NaN beyond a boundary",
        "inf beyond a boundary",
        "start at 1e130",
        "start on a maximum",
        "path into a saddle",
    ],
)
def test_converges_with_no_options(fun, x0, expected):
    result = minimize(fun, x0)
    assert result.status is Status.CONVERGED
    assert_allclose(result.x, expected, atol=1e-7)


@pytest.mark.parametrize(("scale", "offset"), [(1, -5), (1, 1e6), (1e-9, 0), (1e9, 0), (1e-200, 0)])
def test_the_scale_and_offset_of_the_objective_do_not_matter(scale, offset):
    result = minimize(kinked, [0.0, 0.0], args=(float(scale), float(offset)))
    assert result.success
    assert_allclose(result.x, [1, -2], atol=1e-7)


def stretched(x, unit, origin):
    return kinked((x - origin) / unit)


@pytest.mark.parametrize(("unit", "origin"), [(1e-8, 0.0), (1e8, 0.0), (1.0, 1e8)])
def test_the_scale_and_origin_of_x_do_not_matter(unit, origin):
    result = minimize(stretched, [origin, origin], args=(unit, origin))
    assert result.success
    assert_allclose((result.x - origin) / unit, [1, -2], atol=1e-6)


def test_an_optimal_start_succeeds_at_once():
    result = minimize(rosenbrock, [1.0, 1.0])
    assert (result.status, result.nit, result.nfev) == (Status.CONVERGED, 1, 3)
    assert list(result.x) == [1, 1]


def test_an_optimal_start_on_a_kink_is_returned_unchanged():
    result = minimize(jnp.abs, 0.0)
    assert (result.status, result.x) == (Status.CONVERGED, 0)


@pytest.mark.parametrize(
    ("fun", "x0", "cause"),
    [
        (rosenbrock, [np.inf, 0], "x0 contains NaN or inf"),
        (rosenbrock, [np.nan, 0], "x0 contains NaN or inf"),
        (lambda x: x * jnp.nan, 1.0, "objective is nan at x0"),
        (jnp.linalg.norm, [0.0, 0.0], "diffopt.safe.norm"),
        (lambda x: jnp.linalg.norm(x) ** 2, [0.0, 0.0], "diffopt.safe.norm"),
        (lambda x: jnp.where(x > 1, jnp.sqrt(x), -x), 0.0, "did not select"),
    ],
)
def test_a_start_that_is_not_finite_stops_at_once_with_its_cause(fun, x0, cause):
    result = minimize(fun, x0, RAlgorithm() if "x0" not in cause else None)
    assert (result.status, bool(result.success), result.nit) == (Status.NON_FINITE, False, 0)
    assert cause in result.message


@pytest.mark.parametrize(
    "fun", [jnp.linalg.norm, lambda x: jnp.linalg.norm(x - 1) * jnp.linalg.norm(x - 1)]
)
def test_a_norm_that_is_read_needs_no_safe_form(fun):
    for start in np.zeros(2), np.ones(2):
        result = minimize(fun, start)
        assert (result.certified, result.fun) == (True, 0)


def test_the_safe_norm_mends_a_nan_gradient():
    result = minimize(lambda x: safe.norm(x) + 3 * safe.norm(x - 1), [0.0, 0.0])
    assert_allclose(result.x, [1, 1], atol=1e-9)


def test_an_undeclared_boundary_is_not_taken_for_a_minimum():
    result = minimize(
        lambda x: jnp.where(x[0] >= 0, x[0] + (x[1] - 5) ** 2 / 99, jnp.nan), [1.0, 0.0]
    )
    assert not result.success


@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: x, 0.0),
        (lambda x: x[0] + 5 * jnp.abs(x[1]), [1.0, 1.0]),
        (lambda x: -jnp.exp(x), 0.0),
    ],
)
def test_an_unbounded_objective_is_named(fun, x0):
    result = minimize(fun, x0)
    assert result.status is Status.UNBOUNDED
    assert result.message.startswith("unbounded")


def test_the_result_is_the_best_point_seen_and_every_evaluation_is_counted():
    seen = []

    def fun(x):
        jax.debug.callback(lambda value: seen.append(float(value)), rosenbrock(x))
        return rosenbrock(x)

    result = minimize(fun, [-1.2, 1], max_steps=17)
    jax.effects_barrier()
    assert (result.status, result.nit) == (Status.STEP_LIMIT, 17)
    assert result.fun == pytest.approx(min(seen), rel=1e-14)
    assert result.nfev == len(seen)


def test_x_fun_and_aux_belong_to_one_point():
    result = minimize(lambda x: (rosenbrock(x), {"at": x}), [-1.2, 1], has_aux=True, max_steps=9)
    assert list(result.aux["at"]) == list(result.x)
    assert result.fun == pytest.approx(rosenbrock(np.array(result.x)), rel=1e-14)


class Pair(NamedTuple):
    a: float
    b: np.ndarray


def to_two(tree):
    return sum(jnp.sum(jnp.abs(leaf - 2)).astype(float) for leaf in jax.tree.leaves(tree))


@pytest.mark.parametrize(
    ("x0", "form"),
    [
        (np.zeros(2, np.float32), "float32[2]"),
        (np.arange(2), "float64[2]"),
        (5, "float64[]"),
        ([0, 1.5], "float64[2]"),
        ([[0, 1], [2, 3]], "float64[2, 2]"),
        ({"w": np.zeros((2, 1), np.float32), "b": 0.0}, {"w": "float32[2, 1]", "b": "float64[]"}),
        (Pair(0.0, np.ones(2)), Pair("float64[]", "float64[2]")),
    ],
)
def test_starts_of_every_kind_keep_their_form(x0, form):
    result = minimize(to_two, x0)
    assert result.success
    assert jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", result.x) == form
    assert to_two(result.x) < 1e-4


def test_float64_input_in_32_bit_mode_warns_once_with_the_remedy():
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="jax_enable_x64") as caught:
            result = minimize(kinked, np.zeros(2), args=(np.float64(2),))
        assert [warning.filename for warning in caught] == [__file__]
        assert result.success
        assert result.x.dtype == np.float32
        assert minimize(kinked, [0.0, 0.0], args=(2.0,)).success


def test_each_member_of_a_batch_has_its_own_status():
    def fun(x, slope):
        return jnp.abs(x - 1) + slope * x

    starts, slopes = jnp.array([5.0, jnp.nan, 0.0]), jnp.array([0.5, 0.0, 2.0])
    results = jax.jit(jax.vmap(lambda x0, slope: minimize(fun, x0, args=(slope,))))(starts, slopes)
    assert [r.status for r in results] == [Status.CONVERGED, Status.NON_FINITE, Status.UNBOUNDED]
    assert list(results.status == Status.CONVERGED) == [True, False, False]
    assert results.message == "1 converged, 1 non-finite, 1 unbounded"
    assert results.x[0] == pytest.approx(1)


@pytest.mark.parametrize("solver", [None, RAlgorithm()], ids=repr)
def test_many_solves_are_traced_each_time_and_compile_nothing_new(solver, caplog):
    traces = []

    def fun(x, centre, weight, kind):
        traces.append(kind)
        return jnp.asarray(weight, float) * jnp.sum(jnp.abs(x - centre))

    for weight in 1, 2:
        minimize(
            fun, np.ones(2), solver, args=(np.zeros(2), weight, "plain"), bounds=(-500.0, None)
        )
    with jax.log_compiles():
        for k in range(1, 20):
            args = (np.full(2, float(k)), k, "plain")
            result = minimize(
                fun,
                np.full(2, -1.0 * k),
                solver,
                args=args,
                bounds=(-500.0 - k, None),
                max_steps=900 + k,
            )
            assert_allclose(result.x, k, atol=1e-8)
    assert traces == ["plain"] * 21
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


def test_an_unhashable_callable_object_works():
    @dataclasses.dataclass
    class Distance:
        centre: np.ndarray

        def __call__(self, x):
            return jnp.sum(jnp.abs(x - self.centre))

    assert_allclose(minimize(Distance(np.array([1.0, 2.0])), [0, 0]).x, [1, 2], atol=1e-9)


def test_an_analytic_subgradient_replaces_autodiff():
    def opaque(x, centre):
        return jax.lax.stop_gradient(jnp.sum(jnp.abs(x["a"] - centre)))

    result = minimize(
        opaque, {"a": [0, 0]}, args=(3.0,), grad=lambda x, c: {"a": jnp.sign(x["a"] - c)}
    )
    assert result.success
    assert_allclose(result.x["a"], 3, atol=1e-9)


@pytest.mark.parametrize("wrong", [lambda x: 2 * (x - 5), lambda x: -2 * (x - 3)])
@pytest.mark.slow
def test_a_wrong_gradient_is_never_a_success(wrong):
    result = minimize(lambda x: jnp.sum((x - 3) ** 2), [0.0, 1.0], grad=wrong)
    assert not result.success
    assert "check_gradient" in result.message


def test_maximize_keeps_the_sign_of_the_objective():
    result = maximize(lambda x: 7 - (x - 2) ** 2, 0.0, grad=lambda x: 4 - 2 * x, history=True)
    assert (result.x, result.fun) == pytest.approx((2, 7))
    assert result.history.best[0] == 3
    assert np.all(np.diff(result.history.best) >= 0)


def test_history_has_a_row_for_the_start_and_each_step():
    result = minimize(rosenbrock, [-1.2, 1], history=True)
    history = result.history
    assert history.x.shape == (result.nit + 1, 2)
    assert_allclose(history.fun, rosenbrock(np.array(history.x).T), rtol=1e-6, atol=1e-20)
    assert list(history.best) == list(np.minimum.accumulate(history.fun))
    assert (history.nfev[0], history.nfev[-1]) == (1, result.nfev)

    padded = jax.jit(lambda: minimize(rosenbrock, [-1.2, 1], history=True, max_steps=500))()
    assert list(np.isnan(padded.history.fun)) == [row > padded.nit for row in range(501)]


@pytest.mark.parametrize("wrap", [lambda solve: solve, jax.jit])
def test_progress_goes_to_standard_error(wrap, capsys):
    result = wrap(lambda x0: minimize(rosenbrock, x0, progress=True))(jnp.array([-1.2, 1]))
    jax.effects_barrier()
    printed = capsys.readouterr()
    assert f"{result.nit} steps" in printed.err
    assert not printed.out


def test_a_result_prints_readably_and_can_be_pickled():
    result = pickle.loads(pickle.dumps(minimize(rosenbrock, [1.0, 1.0])))
    lines = [line.strip() for line in str(result).splitlines()]
    assert lines[0].startswith("status: converged")
    assert lines[1:] == [
        "fun: 0",
        "x: [1., 1.]",
        "certified: yes",
        "nit: 1",
        "nfev: 3",
        "solver: InteriorPoint()",
    ]


def test_stationarity_is_small_at_a_kink_and_not_before():
    def fun(x):
        return jnp.max(jnp.abs(x - jnp.arange(5.0)))

    assert minimize(fun, np.zeros(5)).stationarity < 1e-8
    assert minimize(fun, np.zeros(5), max_steps=0).stationarity == 1
    assert jax.jit(lambda x0: minimize(fun, x0).stationarity)(np.zeros(5)) < 1e-8


@pytest.mark.parametrize(
    ("fun", "x0", "options", "error", "words"),
    [
        (lambda x: x**2, [1, 2], {}, ValueError, r"scalar, not a vector.*\(2,\)"),
        (lambda x: np.sum(np.sin(x)), [1, 2], {}, TypeError, "Use jax.numpy in place of numpy"),
        (lambda x: x if x > 0 else -x, 1, {}, TypeError, "jnp.where"),
        (math.sin, 1, {}, TypeError, "math"),
        (lambda x: (x, x), 1, {}, TypeError, "has_aux=True"),
        (lambda x: None, 1, {}, TypeError, "not NoneType"),
        (jnp.abs, 1, {"has_aux": True}, TypeError, r"pair \(value, aux\)"),
        (1.0, 1, {}, TypeError, "fun must be a function"),
        (jnp.abs, 1j, {}, TypeError, "complex"),
        (jnp.abs, {"a": "1"}, {}, TypeError, r"x0\['a'\] must be a number"),
        (jnp.abs, [], {}, ValueError, "no numbers"),
        (jnp.abs, 1, {"solver": RAlgorithm}, TypeError, r"RAlgorithm\(\)"),
        (jnp.abs, 1, {"solver": "bfgs"}, TypeError, "solver object"),
        (jnp.abs, 1, {"max_steps": -1}, ValueError, "max_steps"),
        (jnp.abs, 1, {"max_steps": 1e3}, TypeError, "max_steps"),
        (jnp.abs, 1, {"time_limit": 0}, ValueError, "time_limit"),
        (jnp.sum, [1, 2], {"grad": lambda x: x[:1]}, ValueError, "grad.x. must have the form of x"),
        (jnp.sum, [1, 2], {"bounds": ([0, 3], [1, 2])}, ValueError, r"x\[1\] has lower 3"),
        (jnp.sum, [1, 2], {"bounds": ([0, 0, 0], None)}, ValueError, "lower side of bounds"),
        (jnp.sum, [1, 2, 3], {"bounds": [(0, 1)] * 3}, ValueError, r"pair \(lower, upper\)"),
        (jnp.sum, [1, 2], {"ineq": lambda x: x > 0}, TypeError, "not a comparison"),
    ],
)
def test_a_mistake_raises_and_says_what_to_change(fun, x0, options, error, words):
    with pytest.raises(error, match=words):
        minimize(fun, x0, **options)


def test_an_unknown_option_is_refused():
    with pytest.raises(TypeError, match="Unknown option 'maxiter'"):
        maximize(jnp.abs, 1.0, maxiter=3)


@dataclasses.dataclass(frozen=True)
class Halving(Solver):
    def init(self, problem, start):
        return start

    def step(self, problem, point):
        point = problem.evaluate(point.x - point.grad / 4)
        status = jnp.where(jnp.abs(point.grad).max() < 1e-6, Status.CONVERGED, Status.RUNNING)
        return point, Report(point, status, diagnostics={"slope": point.grad[0]})


def test_a_new_solver_needs_only_init_and_step():
    result = minimize(lambda x: x**2, 1.0, Halving(), history=True)
    assert (result.status, result.nit, result.nfev) == (Status.CONVERGED, 21, 22)
    assert list(result.history.diagnostics["slope"][1:4]) == [1, 0.5, 0.25]


@pytest.mark.parametrize(
    ("size", "name"), [(500, "RAlgorithm()"), (501, "BFGS()"), (3001, "LBFGS()")]
)
def test_the_default_solver_follows_the_size(size, name):
    assert (
        jax.eval_shape(
            functools.partial(diffopt.minimize, jnp.sum, grad=jnp.ones_like), np.ones(size)
        ).solver
        == name
    )


def test_the_advice_for_a_minimum_beyond_the_horizon_leads_to_it():
    def fun(c):
        return ((c - 9e15) / 2e15) ** 2

    result = minimize(fun, np.float32(1))
    assert "start from x" in result.message
    assert minimize(fun, result.x).x == pytest.approx(9e15, rel=1e-5)
