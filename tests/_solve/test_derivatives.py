"""Derivatives through a solve, against closed forms and differences of independent solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from diffopt import maximize, minimize, safe

RNG = np.random.default_rng(1)
A, B = RNG.normal(size=(12, 3)), RNG.normal(size=12)
FREE = [(None, None)] * 3


def differences(function, at, step=1e-5):
    shifts = step * np.eye(len(at))
    return np.transpose([(function(at + s) - function(at - s)) / (2 * step) for s in shifts])


def least_moduli(b):
    matrix, bounds = np.hstack([A, np.eye(12), -np.eye(12)]), FREE + [(0, None)] * 24
    return scipy.optimize.linprog(
        np.r_[0, 0, 0, np.ones(24)], A_eq=matrix, b_eq=b, bounds=bounds
    ).x[:3]


def minimax(b):
    matrix = np.hstack([np.vstack([A, -A]), -np.ones((24, 1))])
    return scipy.optimize.linprog([0, 0, 0, 1], matrix, np.r_[b, -b], bounds=(None, None)).x[:3]


@pytest.mark.parametrize(
    ("loss", "independent"),
    [
        (lambda r: r @ r, lambda b: np.linalg.lstsq(A, b)[0]),
        (lambda r: jnp.sum(jnp.abs(r)), least_moduli),
        (
            lambda r: jnp.sum(safe.abs(r[:6])) + jnp.sum(2 * jax.nn.relu(r[6:]) - r[6:]),
            least_moduli,
        ),
        (lambda r: jnp.max(jnp.abs(r)), minimax),
    ],
    ids=["least squares", "L1", "L1 by safe.abs and relu", "minimax"],
)
@pytest.mark.slow
def test_regressions(loss, independent):
    def fun(x, b):
        return loss(A @ x - b)

    expected = differences(independent, B)
    found = jax.jacfwd(lambda b: minimize(fun, np.zeros(3), args=(b,)).x)(B)
    assert_allclose(found, expected, atol=1e-7)


@pytest.mark.slow
def test_a_constrained_problem_with_closures_aux_and_jit():
    def solve(data):
        centre, radius, floor = data[:3], data[3], data[4]
        result = minimize(
            lambda x: (jnp.sum((x - centre) ** 2), x[0] * radius),
            jnp.ones(3),
            has_aux=True,
            ineq=lambda x: [x @ x - radius**2, x[0] - 50],
            bounds=(jnp.array([-jnp.inf, -9, floor]), None),
        )
        return jnp.hstack([result.x, result.fun, result.aux])

    def closed_form(data):
        centre, radius, floor = data[:3], data[3], data[4]
        x = np.append(centre[:2] / np.hypot(*centre[:2]) * np.sqrt(radius**2 - floor**2), floor)
        return np.hstack([x, np.sum((x - centre) ** 2), x[0] * radius])

    data = np.array([3.0, 4.0, -1.0, 2.0, 0.5])
    assert_allclose(jax.jit(jax.jacrev(solve))(data), differences(closed_form, data), atol=1e-6)


def test_the_lasso_holds_its_zeros_under_vmap():
    def shrink(value):
        return minimize(lambda x: (x - value) ** 2 / 2 + jnp.abs(x), 5.0).x

    with pytest.warns(RuntimeWarning, match="one-sided"):
        slopes = np.asarray(jax.jit(jax.vmap(jax.grad(shrink)))(jnp.array([-3.0, 0.3, 2.0, 1.0])))
    assert_allclose(slopes, [1, 0, 1, np.nan], atol=1e-9)


def test_a_kink_in_a_piece_that_lost_is_passed_over():
    def midrange(data):
        return minimize(lambda x, data: jnp.max(jnp.abs(x - data)), 9.0, args=(data,)).x

    assert_allclose(jax.grad(midrange)(jnp.array([0.0, 1.0, 2.0])), [0.5, 0, 0.5], atol=1e-12)


def test_second_derivatives_of_a_maximum():
    def conjugate(slope):
        return maximize(lambda x, slope: slope * x - jnp.exp(x), 0.0, args=(slope,))

    assert jax.grad(lambda s: conjugate(s).fun)(2.0) == pytest.approx(np.log(2))
    curvatures = jax.jacfwd(jax.jacfwd(lambda s: (conjugate(s).fun, conjugate(s).x)))(2.0)
    assert curvatures == pytest.approx((1 / 2, -1 / 4))


def test_the_value_has_a_derivative_where_the_minimiser_is_not_unique():
    def solve(gap):
        result = minimize(lambda x, gap: jnp.abs(x) + jnp.abs(x - gap), 0.7, args=(gap,))
        return result.fun, result.x

    with pytest.warns(RuntimeWarning, match="not unique"):
        value_slope, x_slope = jax.jacfwd(solve)(2.0)
    assert value_slope == pytest.approx(1)
    assert np.isnan(x_slope)


@pytest.mark.parametrize(
    ("fun", "options", "words"),
    [
        (lambda x, t: jnp.sum(jnp.where(x > t, x**3 - t**3, t - x) + x**2 / 9), {}, "not read"),
        (lambda x, t: jnp.sum((x - t) ** 2), {"bounds": (1, None)}, "one-sided"),
        (lambda x, t: jnp.sum(x), {"ineq": lambda x, t: [t - x, t**2 - x]}, "not independent"),
        (lambda x, t: t * jnp.sum(x), {}, "failed .unbounded"),
    ],
)
def test_refuses_rather_than_guess(fun, options, words):
    with pytest.raises(ValueError, match=words):
        jax.grad(lambda t: minimize(fun, [3.0, 2.0], args=(t,), **options).x[0])(1.0)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, t: jnp.sum(jnp.where(x > t, x - t, t - x) + x**2 / 9),
        lambda x, t: 3 * jnp.linalg.norm(x - t) + x @ x / 9,
    ],
    ids=["where", "norm"],
)
def test_a_minimiser_moves_with_its_kink(fun):
    assert_allclose(jax.jacfwd(lambda t: minimize(fun, [3.0, 2.0], args=(t,)).x)(1.0), [1, 1])


def test_a_multiplier_has_a_derivative():
    def cost(p):
        return minimize(lambda x: x**2, 0.0, ineq=lambda x: p - x).multipliers.ineq[0]

    assert jax.value_and_grad(cost)(2.0) == pytest.approx((4, 2))


def test_the_median_of_timestamps():
    slopes = jax.grad(lambda t: minimize(lambda x: jnp.abs(x - t).sum(), 0.0).x)
    assert_allclose(slopes(1.7e9 + np.array([5.0, 1, 2])), [0, 0, 1], atol=1e-9)


def test_the_greatest_entropy_is_a_softmax():
    def shares(scores):
        return maximize(
            lambda x: x @ scores + 0.01 * jax.scipy.special.entr(x).sum(),
            np.ones(3) / 3,
            bounds=(0, 1),
            eq=lambda x: x.sum() - 1,
        ).x

    scores = np.array([0.1, 0.3, 0.25])
    expected = jax.jacfwd(lambda scores: jax.nn.softmax(scores / 0.01))(scores)
    assert_allclose(jax.jacfwd(shares)(scores), expected, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_lasso_by_its_weight_under_jit(dtype):
    rng = np.random.default_rng(0)
    a, y = rng.normal(size=(60, 100)).astype(dtype), rng.normal(size=60).astype(dtype)

    def solution(weight):
        return minimize(
            lambda x: jnp.sum((a @ x - y) ** 2) / 2 + weight * jnp.abs(x).sum(), 0 * a[0]
        ).x

    with_slopes = jax.jit(lambda weight: jax.jvp(solution, (weight,), (dtype(1),)))
    for weight in np.geomspace(3, 0.001, 12, dtype=dtype):
        x, slopes = map(np.asarray, with_slopes(weight))
        support, expected = a[:, x != 0].astype(float), np.zeros(100)
        expected[x != 0] = -np.linalg.solve(support.T @ support, np.sign(x[x != 0]))
        assert_allclose(slopes, expected, atol=1e-5 * np.abs(expected).max())


def test_a_refused_derivative_is_nan_in_reverse_mode_too():
    def unfinished(data):
        return minimize(lambda x, data: jnp.abs(x - data).sum(), 0.0, args=(data,), max_steps=1).x

    with pytest.warns(RuntimeWarning, match="it has failed"):
        assert np.isnan(jax.jit(jax.grad(unfinished))(jnp.array([5.0, 1, 2]))).all()


def with_largest(x, a, weight):
    return jnp.sum((x - a) ** 2) / 2 + weight * jnp.sort(x)[-1]


@pytest.mark.parametrize(
    ("a", "weight", "dtype"),
    [
        ((1e-4, 1.2e-4), 1e-4, np.float64),
        ((3e-11, 3.2e-11), 1e-11, np.float64),
        ((1e6 + 1e-3, 1e6 + 2e-3), 5e-3, np.float64),
        ((101, 101.2), 1, np.float32),
        ((1e-3, 1.3e-3), 1e-3, np.float32),
    ],
)
def test_a_kink_of_a_sort_has_its_derivative_at_any_scale(a, weight, dtype):
    """Both entries of the minimiser are the same, so every slope is 1/2."""
    a = np.array(a, dtype)
    slopes = jax.jacfwd(lambda a: minimize(with_largest, a, args=(a, dtype(weight))).x)(a)
    assert_allclose(slopes, np.full((2, 2), 0.5), atol=1e-6)


def with_maximum(x, a, weight):
    return jnp.sum((x - a) ** 2) / 2 + weight * jnp.max(x)


@pytest.mark.parametrize("scale", [1e-11, 1e-4, 1e7])
def test_a_visible_kink_has_its_derivative_at_any_scale(scale):
    a = scale * np.array([1, 1.2])
    slopes = jax.jacfwd(lambda a: minimize(with_maximum, a, args=(a, scale)).x)(a)
    assert_allclose(slopes, np.full((2, 2), 0.5), atol=1e-9)


def relative_squares(x, a):
    return jnp.sum((x / a - 1) ** 2)


@pytest.mark.parametrize("a", [(1e5, 1e-3), (1e-9, 1e-12), (1.0, 1e-8)])
def test_each_unknown_is_near_its_bound_in_its_own_unit(a):
    def minimiser(a):
        return minimize(relative_squares, 2 * a, args=(a,), bounds=(0, None)).x

    a = np.array(a)
    assert_allclose(jax.jacfwd(minimiser)(a) * a[None] / a[:, None], np.eye(2), atol=1e-9)


@pytest.mark.parametrize(("size", "start"), [(1.0, 0.5), (30.0, 70.0)])
@pytest.mark.slow
def test_an_outer_solve_ends_on_the_kink_of_an_inner_one(size, start):
    """The inner minimiser is max(size - a, 0)."""

    def inner(w, a):
        return (w - size) ** 2 / 2 + a * jnp.abs(w)

    result = minimize(lambda a: minimize(inner, 0.0, args=(a,)).x + a / 2, start)
    assert result.success
    assert (result.x, result.fun) == pytest.approx((size, size / 2), rel=1e-6)
