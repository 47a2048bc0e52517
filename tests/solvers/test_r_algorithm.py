import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.optimize
from numpy.testing import assert_allclose

from diffopt import Status, minimize, problems
from diffopt.solvers import RAlgorithm
from diffopt.solvers._parts.dilated_space import Space

WEIGHTS = 1.2 ** np.arange(100)


def sabs(x):
    return jnp.sum(WEIGHTS * jnp.abs(x - 1))


@pytest.mark.parametrize(("step_shrink", "nit", "nfev"), [(1, 2046, 2078), (0.95, 920, 1539)])
def test_classic_gives_the_published_counts(step_shrink, nit, nfev):
    result = minimize(sabs, np.zeros(100), RAlgorithm.classic(4, 10, step_shrink, 1e-8))
    assert result.success
    assert (result.nit, result.nfev) == pytest.approx((nit, nfev), rel=0.03)
    assert result.fun < 1e-6


@pytest.mark.parametrize("size", [5, 70, 330])
def test_the_carried_products_equal_the_textbook_ones(size):
    gradients = np.random.default_rng(0).normal(size=(70, size))
    gradients[1::2] = 0.3 * gradients[1::2] - gradients[::2]
    steps = min(69, 4 * size)
    matrix, space, dilated = (
        np.eye(size),
        Space.undilated(jnp.array(gradients[0])),
        jax.jit(Space.dilated),
    )
    for old, new in itertools.pairwise(gradients[: steps + 1]):
        axis = matrix.T @ (new - old)
        matrix -= 2 / 3 * np.outer(matrix @ axis, axis) / (axis @ axis)
        space = dilated(space, new, 3.0)
    expected = -matrix @ matrix.T @ new / np.linalg.norm(matrix.T @ new)
    assert_allclose(space.direction, expected, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("problem", problems.set_b().values(), ids=lambda problem: problem.name)
def test_the_default_solves_set_b(problem):
    result = minimize(problem.fun, problem.x0, RAlgorithm())
    assert result.success
    assert problem.error(result.fun) <= 1e-6
    assert float(problem.fun(result.x)) == pytest.approx(float(result.fun), rel=1e-12, abs=1e-12)


def test_the_default_solves_a_kink_with_condition_1e8():
    result = minimize(sabs, np.zeros(100), RAlgorithm())
    assert result.success
    assert result.fun < 1e-6


def moduli(x, a, b):
    return jnp.sum(jnp.abs(a @ x - b))


@pytest.mark.parametrize("seed", range(8))
def test_badly_scaled_and_rank_deficient_regressions_match_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    rank = rng.integers(3, 13)
    basis, b = rng.normal(size=(40, rank)), rng.normal(size=40)
    a = basis @ rng.normal(size=(rank, 12)) * 10 ** rng.uniform(-3, 3, 12)
    dual = scipy.optimize.linprog(-b, A_eq=basis.T, b_eq=np.zeros(rank), bounds=(-1, 1))
    result = minimize(moduli, np.zeros(12), RAlgorithm(), args=(a, b))
    assert result.success
    assert result.fun == pytest.approx(-dual.fun, rel=1e-8)


def test_classic_reports_its_failures():
    assert minimize(lambda x: x, 0.0, RAlgorithm.classic()).status is Status.UNBOUNDED
    assert minimize(lambda x: x - jnp.log(x), 5.0, RAlgorithm.classic()).status is Status.NON_FINITE


def test_a_matrix_that_would_not_fit_is_refused_with_the_alternative():
    with pytest.raises(ValueError, match=r"n = 1000000 needs .* GiB.*LBFGS"):
        minimize(jnp.sum, np.zeros(1_000_000), RAlgorithm())


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: RAlgorithm(dilation=1), "dilation"),
        (lambda: RAlgorithm(xtol=np.nan), "xtol"),
        (lambda: RAlgorithm.classic(initial_step=0), "initial_step"),
        (lambda: RAlgorithm.classic(step_shrink=1.5), "step_shrink"),
    ],
)
def test_bad_options_raise_at_once(make, name):
    with pytest.raises(ValueError, match=name):
        make()


def decay_misfit(p, t, y):
    return jnp.sum((p[0] * jnp.exp(-t / p[1]) - y) ** 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("volts", "seconds"), [(1, 1e-6), (1e5, 1e-9), (1e-7, 1e-7), (1e-6, 1e4)])
def test_unknowns_in_physical_units(dtype, volts, seconds):
    t, units = np.linspace(0, 1, 40), np.array([volts, seconds])
    data = dtype(seconds * t), dtype(5 * volts * np.exp(-t / 0.2))
    result = minimize(decay_misfit, dtype(units * [1, 0.1]), RAlgorithm(), args=data)
    assert result.success
    assert_allclose(result.x, units * [5, 0.2], rtol=1e-4)


@pytest.mark.parametrize("tiny", [1e-6, 1e-30])
def test_a_start_that_is_tiny_by_chance_sets_no_unit(tiny):
    result = minimize(farthest, np.float32([tiny, 20, tiny]))
    assert result.success
    assert_allclose(result.x, 3, atol=1e-4)


def farthest(x):
    return jnp.max(jnp.abs(x - 3))


def test_a_large_float32_answer_is_not_taken_for_unbounded():
    result = minimize(lambda x: jnp.abs(x - 2e11), np.float32(1))
    assert (result.status, float(result.x)) == (Status.CONVERGED, pytest.approx(2e11, rel=1e-6))


def test_float32_steps_do_not_die_out_with_100_unknowns():
    rng = np.random.default_rng(3)
    a, b = np.float32(rng.normal(size=(300, 100))), np.float32(rng.normal(size=300))
    dual = scipy.optimize.linprog(b, A_eq=a.T, b_eq=np.zeros(100), bounds=(-1, 1))
    result = minimize(lambda x: jnp.sum(jnp.abs(a @ x - b)), np.zeros(100, np.float32))
    assert result.success
    assert float(result.fun) == pytest.approx(-dual.fun, rel=2e-5)


def largest_modulus(x, rotation, centre):
    return jnp.max(jnp.abs(rotation @ (x - centre)))


@pytest.mark.parametrize("size", [100, 200])
@pytest.mark.slow
def test_the_iterates_do_not_diverge_on_a_rotated_maximum(size):
    rng = np.random.default_rng(size)
    cosines = scipy.fft.dct(np.eye(size), norm="ortho"), np.sin(np.arange(1.0, size + 1) ** 2)
    drawn = np.linalg.qr(rng.normal(size=(size, size)))[0], 100 * rng.normal(size=size)
    for args in cosines, drawn:
        result = minimize(largest_modulus, np.zeros(size), RAlgorithm(), args=args)
        assert result.success
        np.testing.assert_allclose(result.x, args[1], atol=1e-8)
