"""A tape gives what XLA gives, or leaves the program to XLA."""

import concurrent.futures
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import diffopt
from diffopt._solve import driver, taping
from diffopt._tracing.one_kernel import can_mark
from diffopt._tracing.program import programs_of_call
from diffopt._tracing.tapes import machine, playing
from diffopt.models import variational

pytestmark = pytest.mark.skipif(not can_mark(), reason="this version of JAX plays no tapes")

RNG = np.random.default_rng(0)
EDGES = np.array([0.0, -0.0, 0.3, -0.7, 1, -1, 2.5, -3.5, 40, 1e30, -1e30, np.inf, -np.inf, np.nan])
CUBE = RNG.normal(size=(3, 4, 5))


def play(function, *arguments):
    return playing.played(programs_of_call(function)(*arguments), "call")


def assert_as_xla(function, *arguments, rtol=1e-13):
    found, expected = play(function, *arguments), jax.jit(function)(*arguments)
    assert found is not None
    for k, pair in enumerate(zip(*map(jax.tree.leaves, (found, expected)), strict=True)):
        assert_allclose(*map(np.asarray, pair), rtol=rtol, err_msg=f"result {k}", strict=True)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_each_function_at_zeros_infinities_and_nan(dtype, rtol):
    unary = [*machine.FUNCTIONS, "abs", "neg", "square", "logistic", "is_finite", "exp2"]
    binary = "add sub mul div rem max min pow atan2 eq ne lt le gt ge"

    def everything(a, b):
        return (
            [getattr(lax, name)(b[0]) for name in unary],
            [getattr(lax, name)(a, b) for name in binary.split()],
            [b[0] ** power for power in (-3, -1, 0, 1, 2, 5)],
            [jnp.round(a), jnp.log2(a), lax.clamp(a, b, a + 2), a.astype(bool), 1 / (0 * a)],
            [
                fold(jnp.stack([a, b]), axis=0)
                for fold in (jnp.max, jnp.min, jnp.argmax, jnp.argmin)
            ],
        )

    assert_as_xla(everything, *np.meshgrid(*[EDGES.astype(dtype)] * 2, indexing="ij"), rtol=rtol)


@pytest.mark.parametrize("name", sorted({*machine.FUNCTIONS} - {"erf"}))
def test_the_first_two_derivatives_of_each_function(name):
    """A new JAX may write one with an operation that the machine lacks."""

    def total(x):
        return jnp.sum(getattr(lax, name)(x))

    assert_as_xla(lambda x: (jax.grad(total)(x), jax.hessian(total)(x)), np.array([0.2, 0.7]))


def test_a_polynomial_and_its_derivatives():
    def total(coefficients, t):
        return jnp.sum(jnp.polyval(coefficients, t) ** 2) + jnp.polyval(coefficients[:1], t).sum()

    assert_as_xla(jax.hessian(total, (0, 1)), CUBE[0, 0], CUBE[1, :, 0], rtol=1e-12)


def test_float32_is_rounded_after_each_operation():
    one, tiny = np.float32(1), np.float32(1e-9)
    assert play(lambda a, b: ((a + b) - a, a / b**5, 0.1 * a), one, tiny) == (
        0,
        np.inf,
        np.float32(0.1),
    )


def test_float64_input_is_rounded_in_32_bit_mode():
    with jax.enable_x64(False):
        assert_as_xla(lambda a, b, c: (a - b, a - c), np.float32(0.1), np.float64(0.1), 0.1)


def test_many_terms_for_few_places():
    groups = RNG.integers(3, size=50_000)
    assert_as_xla(jax.grad(lambda x: jnp.sum(x[groups] ** 2)), np.arange(1.0, 5), rtol=1e-11)


def test_integers_and_truth_values():
    def everything(a, b, x):
        p, q = a > 0, b > 1
        return (
            [a + b, a * b, -a, abs(a), lax.div(a, b), lax.rem(a, b), a // b, a % b, a**3],
            [p & q, p | q, p ^ q, ~p, p.all(0), q.any(1), p.sum(), a.cumsum(1), a @ b],
            [x.astype(int), 1 / (0 * a).astype(float), lax.select_n(abs(a) % 3, a, b, -b)],
        )

    a, b = np.meshgrid([-7, -2, 0, 5], [-3, -1, 2, 4])
    assert_as_xla(everything, a.astype(np.int32), b.astype(np.int32), EDGES[:9])


def test_moves_and_reductions():
    def everything(a):
        return (
            [a[::-1, 1::2, 4], a.T, lax.reshape(a, (5, 12), (2, 0, 1)), jnp.tile(a[0], (2, 1))],
            [lax.pad(a, 7.0, [(1, -1, 0), (-2, 2, 1), (0, 0, 2)]), jnp.pad(a[:0], 1)],
            [*jnp.split(a, [1, 1, 3], 1), *jnp.unstack(a, axis=2), jnp.stack([a, -a], 1)],
            [jnp.triu(a), jnp.diagonal(a, axis1=1, axis2=2), jnp.roll(a, 2, 2), a[:0].sum(0)],
            [fold(a, axis) for fold in (jnp.sum, jnp.prod, jnp.min) for axis in (None, 1, (0, 2))],
            [scan(a, 2, back) for scan in (lax.cumsum, lax.cummax) for back in (False, True)],
            [jnp.einsum(form, a, a) for form in ("ijk,ljm->mikl", "ijk,ijl->ilk", "ijk,ijk->j")],
            [a[0, :, :1] @ a[1, :1], a[0, :, :0] @ a[1, :0]],
        )

    assert_as_xla(everything, CUBE, rtol=1e-11)


@pytest.mark.parametrize("is_constant", [False, True])
def test_indices_that_repeat_or_are_out_of_range(is_constant):
    places = np.array([2, 0, 2, -1, 7, -9])

    def everything(a, given):
        i = jnp.asarray(places) if is_constant else given
        rows, distinct = a[:, :1] + i[:, None].astype(float)[None], i[jnp.array([0, 1, 4])]
        return (
            [a.at[:, i].get(mode=mode) for mode in ("clip", "fill")],
            [a.at[:, i].add(rows, mode=mode) for mode in ("clip", "drop")],
            [a.at[:, distinct].set(rows[:, :3], mode=mode) for mode in ("clip", "drop")],
            [a[i[:3], :, i[3:]], jax.vmap(lambda m, k: m[k, 1:3])(a, i[:3])],
            [jax.vmap(lambda m, k: m.at[k].add(1.0))(a, i[:3])],
            [lax.dynamic_slice(a, (i[0], i[4], i[3]), (2, 2, 3))],
            [lax.dynamic_update_slice(a, -a[:2, :1, :3], (i[4], i[0], i[1]))],
            [a.at[:, i].multiply(rows), a.at[:, i].max(rows)] if is_constant else [],
        )

    assert_as_xla(everything, CUBE, places)


def test_sorting_with_ties_infinities_and_nan():
    def everything(a, edges):
        worst = jax.value_and_grad(
            lambda a: jnp.sort(a, 1)[:, -2:].sum() + lax.top_k(a, 2)[0].sum()
        )
        return (
            [jnp.sort(edges), jnp.argsort(edges), jnp.argsort(edges, descending=True)],
            [jnp.argsort(a, 0), lax.top_k(a, 3), lax.top_k(edges[2:], 5), jnp.median(a), worst(a)],
        )

    assert_as_xla(everything, CUBE.round(), np.r_[EDGES, EDGES[:1:-1]])


def test_convolutions_and_their_derivatives():
    def layer(images, kernel):
        orders, padding = ("NHWC", "HWIO", "NCWH"), [(2, 1), (-1, 3)]
        return lax.conv_general_dilated(images, kernel, (2, 1), padding, (1, 2), (2, 1), orders)

    def everything(a, kernel):
        slopes = jax.grad(lambda *both: jnp.sum(layer(*both) ** 2), (0, 1))(a, kernel)
        lines = [
            jnp.convolve(a[0, 0, :, 0], kernel[0, :, 0, 0], mode) for mode in ("full", "valid")
        ]
        return layer(a, kernel), slopes, lines

    assert_as_xla(everything, RNG.normal(size=(2, 5, 4, 3)), CUBE.reshape(2, 2, 3, 5), rtol=1e-10)


def test_factors_and_triangles():
    squares = RNG.normal(size=(2, 4, 4)) + 3 * np.eye(4)
    flags = "left_side", "lower", "transpose_a", "unit_diagonal"
    ways = [
        dict(zip(flags, way, strict=True)) for way in itertools.product([False, True], repeat=4)
    ]

    def everything(a, b):
        definite = a @ a.mT
        factors = jnp.linalg.cholesky(definite.at[1, 3, 3].set(-1.0))
        return factors, [lax.linalg.triangular_solve(a, b, **way) for way in ways]

    assert_as_xla(everything, squares, RNG.normal(size=(2, 4, 4)), rtol=1e-11)


@pytest.mark.parametrize("turns", [0, 1, 5])
def test_loops_and_branches(turns):
    def swap(carry):
        k, a, b = carry
        branches = [jnp.sin, jnp.flip, lambda v: lax.fori_loop(0, k, lambda _, w: w[::-1] * 2, v)]
        return k + 1, b, lax.switch(k % 3, branches, a) + jnp.sin(a)

    def step(total, row):
        return total[::-1] + row, (total * row, row.sum())

    def everything(a, turns):
        looped = lax.while_loop(lambda carry: carry[0] < turns, swap, (0 * turns, a[0], a[1]))
        scans = [lax.scan(step, a[0], rows, reverse=back) for rows, back in [(a, 1), (a[:1], 0)]]
        slopes = jax.grad(lambda a: jnp.sum(lax.scan(jax.checkpoint(step), a[0], a)[1][0] ** 2))(a)
        return looped, scans, slopes, jnp.sin(a[0])

    assert_as_xla(everything, CUBE[0], np.int64(turns))


@pytest.mark.parametrize(
    ("function", "argument"),
    [
        (lambda k: k * 1103515245 % 7, np.int32(12345)),
        (lambda k: k + 1, np.int64(2**60)),
        (lambda k: lax.div(k, 0 * k), np.int64(3)),
        (lambda x: x.astype(int), np.float64(np.nan)),
        (lambda k: k - 7, np.uint32(3)),
        (lambda k: k & 5, np.int64(3)),
        (lambda x: x.at[0].apply(jnp.sin), EDGES),
        (lambda x: jnp.abs(x * jnp.asarray(1j)), np.complex128(1)),
        (lambda x: jnp.lexsort((x, -x)), EDGES),
        (lambda x: jnp.sin(jnp.outer(x, x)).sum(), np.ones(3000)),
    ],
)
def test_what_a_tape_would_get_wrong_or_be_slow_at_is_compiled(function, argument):
    assert play(function, argument) is None
    assert_array_equal(playing.taped(function)(argument), jax.jit(function)(argument))


def test_a_tape_is_given_up_once_it_has_cost_as_much_as_compiling(monkeypatch):
    monkeypatch.setattr(playing, "_CREDIT_FOR_EACH_EQUATION", 1000)

    def count_to(end):
        return lax.while_loop(lambda k: k < end, lambda k: k + 1, 0 * end)

    assert play(count_to, np.float64(1e6)) is None
    programs = programs_of_call(count_to)(np.float64(100))
    counts = [playing.played(programs, "call") for _ in range(100)]
    assert counts[0] == 100
    assert counts[-1] is None
    assert playing.taped(count_to)(np.float64(100)) == 100


def test_threads_do_not_share_memory():
    def total(x):
        return lax.fori_loop(0, 2000, lambda _, sums: sums + x, 0 * x)

    starts = np.arange(40.0)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(functools.partial(play, total), starts)), 2000 * starts)


def test_a_new_function_of_a_known_size_compiles_nothing(caplog):
    def answers(k):
        def fun(x):
            return jnp.abs(x[0] - k) + jnp.exp(x[1]) - x[1]

        found = diffopt.minimize(fun, np.ones(2), ineq=lambda x: x[0] - k + 1, history=True)
        fit = diffopt.least_squares(lambda x: jnp.exp(x) - k, np.ones(2))
        path = variational.solve(lambda t, x, v: v**2 + k**2 * x**2, (0,), (1,))
        assert isinstance(found.x, jax.Array)
        assert diffopt.check_gradient(fun, np.array([0.5, 2.0])).ok
        assert_allclose(found.x, [k - 1, 0], atol=1e-9)
        assert_allclose(fit.x, np.log(k))
        assert_allclose(path.fun, k / np.tanh(k))

    answers(2)
    with jax.log_compiles():
        answers(3)
    assert "XLA compilation" not in caplog.text


@pytest.mark.parametrize("solver", [None, diffopt.solvers.BFGS()], ids=repr)
@pytest.mark.slow
def test_a_gradient_method_with_few_unknowns_compiles_nothing(solver, caplog):
    def solve(k):
        def fun(x):
            return jnp.abs(x[0] - k) + (x[1] - 1) ** 2

        start, options = np.zeros(2, np.float32), {"ineq": lambda x: x[0] - k + 1}
        found = diffopt.minimize(fun, start, solver, **options)
        assert found.success
        assert_allclose(found.x, [k - 1, 1], atol=2e-3)
        recorded = diffopt.minimize(fun, start, solver, history=True, **options)
        assert_array_equal(recorded.x, found.x)
        assert len(recorded.history.fun) == int(found.nit) + 1

    solve(2)
    with jax.log_compiles():
        solve(3)
    assert "XLA compilation" not in caplog.text


def test_compiled_code_takes_over_at_the_same_step_whatever_the_clock_says(monkeypatch):
    monkeypatch.setattr(playing, "_CREDIT_FOR_EACH_EQUATION", 1000)
    monkeypatch.setattr(taping, "_WORK_OF_A_STRETCH", 3e5)
    problem, real = diffopt.problems.set_b()["Shor"], driver.played

    def steps_played(seconds):
        ends = []

        def played(stages, name, *inputs):
            if (run := real(stages, name, *inputs)) is not None and name == "advance":
                ends.append(int(run.nit))
            return run

        monkeypatch.setattr(driver, "played", played)
        monkeypatch.setattr(driver, "_STRETCH_SECONDS", seconds)
        # Another name for the unknowns makes it another program.
        start, solver = {(key := str(seconds)): problem.x0}, diffopt.solvers.RAlgorithm()
        found = diffopt.minimize(lambda x: problem.fun(x[key]), start, solver)
        assert problem.error(found.fun) < 1e-6
        assert 0 < ends[-1] < found.nit
        return ends

    assert steps_played(1e-9) == steps_played(10.0)


def test_a_solve_under_grad_gives_jax_arrays_and_the_same_digits():
    def solve(centre):
        found = diffopt.minimize(lambda x, c: (x - c) ** 2 + jnp.abs(x), 0.0, args=(centre,))
        return found.x, (found.fun, found.nit)

    (x, others), slope = jax.value_and_grad(solve, has_aux=True)(2.0)
    assert all(isinstance(array, jax.Array) for array in (x, *others))
    assert (x, others) == solve(2.0)
    assert_allclose([x, slope], [1.5, 1])
