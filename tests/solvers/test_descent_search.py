"""A stop of the gradient methods needs the descent search to fail too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.false_stops import SOLVERS, UNITS, objective, outcome
from diffopt import minimize
from diffopt.solvers import BFGS, LBFGS, Point, Problem, RAlgorithm
from diffopt.solvers._parts.descent_search import descent_search


@jax.jit
def search(x, units):
    def fun(x):
        return jnp.max(jnp.abs(x / units - 1))

    problem = Problem(evaluate=lambda x: Point(x, *jax.value_and_grad(fun)(x)), unravel=lambda x: x)
    start, noise = problem.evaluate(x), jnp.asarray(1e-12)
    return descent_search(problem, start, 1e-10 * units, jnp.inf, noise).lowest


@pytest.mark.parametrize("units", [np.ones(6), np.geomspace(1e-9, 1e9, 6)])
def test_it_leaves_a_corner_where_no_single_subgradient_leads_down(units):
    corner = (1.5 + 1e-14 * np.arange(6)) * units
    assert search(corner, units).fun < 0.4
    assert search(units, units).fun == 0


@pytest.mark.parametrize(
    ("name", "family"),
    [("RAlgorithm", "parabolic kink"), ("BFGS", "spherical kink"), ("LBFGS", "weighted moduli")],
)
@pytest.mark.slow
def test_no_false_success_in_any_units(name, family):
    found = [outcome(*SOLVERS[name], family, kind, seed) for kind in UNITS for seed in range(5, 10)]
    assert "false success" not in found
    assert "solved" in found


ROTATION = np.linalg.qr(np.random.default_rng(3).normal(size=(4, 4)))[0]


def canyon(x, steep):
    y = ROTATION.astype(x.dtype) @ (x - 2)
    return steep * jnp.sum(jnp.abs(y[:2])) + jnp.sum(y[2:] ** 2)


@pytest.mark.parametrize("steep", [np.float32(3e3), np.float32(2e4), np.float64(1e9)], ids=repr)
def test_a_floor_that_is_far_less_steep_than_its_walls_is_followed(steep):
    rounding = np.finfo(steep).eps * steep * 4
    for start in np.random.default_rng(0).uniform(-4, 4, (8, 4)).astype(steep.dtype):
        result = minimize(canyon, start, BFGS(), args=(steep,))
        assert result.success
        assert result.fun < max(20 * rounding, 1e-4)


@pytest.mark.parametrize("solver", [RAlgorithm(), BFGS(), LBFGS()], ids=repr)
def test_a_start_on_a_saddle_is_left(solver):
    def fun(x, sign):
        return sign * x[0] * x[1] + jnp.sum(x**4)

    for sign in -1.0, 1.0:
        assert minimize(fun, np.zeros(2), solver, args=(sign,)).fun == pytest.approx(-1 / 8)
    box = minimize(lambda x: -jnp.prod(x), np.zeros(3), solver, bounds=(0, 2))
    assert (box.success, box.fun) == (True, pytest.approx(-8))


def test_rounded_slopes_do_not_carry_x_along_a_flat_floor():
    def moduli(x, matrix, values):
        return jnp.sum(jnp.abs(matrix @ x - values))

    for seed in range(12):
        normal = np.random.default_rng(seed).normal
        data = normal(size=(1000, 3)) @ normal(size=(3, 6)), normal(size=1000)
        args = tuple(array.astype(np.float32) for array in data)
        assert np.abs(minimize(moduli, np.zeros(6, np.float32), BFGS(), args=args).x).max() < 10


@pytest.mark.parametrize("solver", [BFGS(), LBFGS()], ids=repr)
def test_large_unknowns_are_followed_from_0_while_only_a_small_one_has_moved(solver):
    units = 10 ** np.array([5.8, -0.9, -4.7, 5.5])
    result = minimize(objective, np.zeros(4), solver, args=("parabolic kink", units, 333.0))
    assert result.success
    assert result.fun < 1e-9
