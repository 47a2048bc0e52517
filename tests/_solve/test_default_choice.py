"""The default: the interior-point method where it can read the kinks, and a hand-over where not."""

import dataclasses
import gc
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.minimax_set import set_c
from diffopt import Status, load_checkpoint, minimize, problems, save_checkpoint, solvers
from diffopt._interior.kkt import KKTSystem
from diffopt._solve import choice, proof, relay

DATA = np.sin(np.arange(1.0, 31) ** 2)


def lasso(x, data=DATA):
    return jnp.sum((x - data) ** 2) / 2 + 0.5 * jnp.sum(jnp.abs(x))


def shrunk(data):
    return np.sign(data) * np.maximum(np.abs(data) - 0.5, 0)


def test_the_zeros_of_the_lasso_are_exact():
    result = minimize(lasso, np.ones(30))
    assert (result.certified, result.solver) == (True, "InteriorPoint()")
    assert "certified" in str(result)
    assert_array_equal(result.x == 0, np.abs(DATA) < 0.5)
    assert_allclose(result.x, shrunk(DATA), atol=1e-15)


def test_the_rotated_maximum():
    rotation, centre = scipy.fft.dct(np.eye(200), norm="ortho"), np.sin(np.arange(1, 201) ** 2)
    result = minimize(lambda x: jnp.max(jnp.abs(rotation @ (x - centre))), np.zeros(200))
    assert result.certified
    assert result.fun < 1e-14


@pytest.mark.parametrize("name", ["C2", "C3", "C4"])
@pytest.mark.slow
def test_set_c(name):
    problem = set_c(1000)[name]
    result = minimize(problem.fun, problem.x0)
    assert result.certified
    assert result.fun < 1e-12


def test_chained_lq_is_stationary_at_its_minimum():
    problem = problems.set_a(1000)["Chained LQ"]
    result = minimize(problem.fun, problem.x0)
    assert_allclose(result.x, 0.5**0.5, rtol=1e-13)
    assert result.stationarity < 1e-10


def test_total_variation_of_an_image():
    """Each half moves toward the other by the weight times their edge over its area."""
    image = np.kron([[0.0, 1.0]], np.ones((64, 32)))

    def energy(x):
        variation = jnp.abs(jnp.diff(x, axis=0)).sum() + jnp.abs(jnp.diff(x, axis=1)).sum()
        return jnp.sum((x - image) ** 2) / 2 + 4 * variation

    result = minimize(energy, np.random.default_rng(0).random(image.shape))
    assert result.certified
    assert_allclose(result.x, 0.125 + 0.75 * image, atol=1e-10)


def test_many_smooth_constraints():
    y = np.random.default_rng(0).normal(size=2000) + np.linspace(0, 3, 2000)
    result = minimize(lambda x: jnp.sum((x - y) ** 2), y, ineq=lambda x: -jnp.diff(x))
    assert result.certified
    assert_allclose(result.x, scipy.optimize.isotonic_regression(y).x, atol=1e-8)


def partly_hidden(x):
    """A cubic is not taken apart into its kinks."""
    return lasso(x) + 3 * jnp.sum(jnp.where(x[:3] > 1, x[:3] ** 3 - 1, 1 - x[:3]))


@pytest.mark.parametrize("nodes", [8, 400])
def test_a_flow_whose_balance_is_a_segment_sum(nodes):
    random, ring = np.random.default_rng(nodes), np.arange(nodes)
    tails, heads = np.tile(ring, 2), np.append(ring + 1, ring + 3) % nodes
    costs, supply = random.uniform(1, 2, 2 * nodes), random.normal(size=nodes)
    supply -= supply.mean()

    def imbalance(flow):
        return jax.ops.segment_sum(flow, tails, nodes).at[heads].add(-flow) - supply

    result = minimize(lambda flow: costs @ jnp.abs(flow), np.zeros(2 * nodes), eq=imbalance)
    incidence = np.eye(nodes)[tails].T - np.eye(nodes)[heads].T
    best = scipy.optimize.linprog(
        np.tile(costs, 2), A_eq=np.hstack([incidence, -incidence]), b_eq=supply
    )
    assert (result.certified, result.solver) == (True, "InteriorPoint()")
    assert result.fun == pytest.approx(best.fun, rel=1e-9)


@pytest.mark.slow
def test_a_kink_that_cannot_be_read_is_handed_over():
    whole = minimize(partly_hidden, np.zeros(30), history=True)
    assert (whole.status, whole.certified, whole.solver) == (
        Status.CONVERGED,
        False,
        "RAlgorithm()",
    )
    assert_allclose(whole.x, np.r_[1, 1, 1, shrunk(DATA[3:])], atol=1e-6)
    history = whole.history
    assert len(history.best) == whole.nit + 1
    assert np.all(np.diff(history.best) <= 0)
    assert np.all(np.diff(history.nfev) >= 0)
    handed_over = np.flatnonzero(np.isfinite(history.diagnostics["round"]))[0] - 1
    assert handed_over > 5
    for steps in (5, handed_over, handed_over + 5):
        part = minimize(partly_hidden, np.zeros(30), history=True, max_steps=int(steps))
        rest = minimize(partly_hidden, np.zeros(30), history=True, resume=part.checkpoint)
        assert (rest.nit, rest.fun) == (whole.nit, whole.fun)
        assert_array_equal(rest.history.best, history.best)


def test_a_checkpoint_goes_on_with_the_method_that_wrote_it(tmp_path):
    part = minimize(lasso, np.ones(30), solvers.BFGS(), max_steps=20)
    save_checkpoint(part.checkpoint, tmp_path / "run.npz")
    released = Path(__file__).parents[1] / "data/checkpoint-3-interior-point.npz"
    for path, solver in (tmp_path / "run.npz", "BFGS()"), (released, "InteriorPoint()"):
        result = minimize(lasso, np.ones(30), resume=load_checkpoint(path))
        assert (result.status, result.solver) == (Status.CONVERGED, solver)
        assert_allclose(result.x, shrunk(DATA), atol=1e-6)


def test_the_derivative_of_a_certified_solve():
    slopes = jax.jacfwd(lambda data: minimize(lasso, np.ones(30), args=(data,)).x)(DATA)
    assert_allclose(slopes, np.diag(np.abs(DATA) > 0.5), atol=1e-12)


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (lambda x: lasso(x) - jnp.abs(x[0] - 5), {}),
        (lambda x: lasso(jnp.sort(x)), {}),
        (lasso, {"grad": jax.grad(lasso)}),
    ],
    ids=["falls with a kink", "sort", "own gradient"],
)
def test_where_the_r_algorithm_starts(fun, options):
    assert minimize(fun, np.ones(30), max_steps=0, **options).solver == "RAlgorithm()"


def test_a_second_method_is_finished_by_the_first():
    """It falls with a kink, so the r-algorithm starts. That alone leaves no exact zero."""
    result = minimize(lambda x: lasso(x) - jnp.abs(x[0] - 5) / 10, np.ones(30), history=True)
    assert (result.solver, result.certified) == ("RAlgorithm()", True)
    assert_allclose(result.x, shrunk(np.r_[DATA[0] - 0.1, DATA[1:]]), rtol=1e-14)
    assert (result.history.best[-1], result.history.nfev[-1]) == (result.fun, result.nfev)
    assert_array_equal(result.history.x[-1], result.x)


def test_the_result_of_any_solver_is_certified_on_request():
    result = minimize(lasso, np.ones(30), solvers.RAlgorithm())
    assert not pickle.loads(pickle.dumps(result)).certified
    assert result.certified
    assert pickle.loads(pickle.dumps(result)).certified
    assert result.stationarity < 1e-12
    for early in solvers.RAlgorithm(xtol=1e-2), solvers.FixedStep(0.1):
        result = minimize(lasso, np.ones(30), early, max_steps=200)
        assert result.fun > lasso(shrunk(DATA)) + 1e-7
        assert not result.certified


@pytest.mark.parametrize("start", [[90.0, 1.0], [150.0, -3.0]])
def test_a_start_that_is_far_higher_does_not_loosen_the_certificate(start):
    result = minimize(lambda x: jnp.sum(jnp.exp(x) - x), start)
    assert result.certified
    assert_allclose(result.x, 0, atol=1e-14)


def test_a_stop_that_newton_steps_refute_twice_is_no_success(monkeypatch):
    class Hasty(solvers.FixedStep):
        handles_kinks = True

        def step(self, problem, state):
            state, report = super().step(problem, state)
            return state, dataclasses.replace(report, status=Status.CONVERGED)

    monkeypatch.setattr(choice, "RAlgorithm", lambda: Hasty(1e-9))
    monkeypatch.setattr(relay, "OPENING_STEPS", 1)
    monkeypatch.setattr(proof, "_STEPS", 2)
    result = minimize(lambda x: jnp.sum(x**4), np.array([30.0, 20.0]))
    assert (result.status, result.certified) == (Status.STALLED, False)
    assert result.fun == pytest.approx(np.sum(np.asarray(result.x) ** 4))


def test_a_long_unrolled_program_is_left_to_the_gradient_methods():
    def unrolled(x):
        return sum(jnp.abs(x - k) for k in range(2501))

    assert minimize(unrolled, 0.0, max_steps=0).solver == "RAlgorithm()"


def test_no_factors_outlive_the_solve():
    def forms():
        gc.collect()
        return sum(type(found) is KKTSystem for found in gc.get_objects())

    before = forms()
    result = minimize(lambda x: jnp.sum(jnp.abs(jnp.diff(x)) + x[1:] ** 2), np.arange(400.0))
    assert result.certified
    assert forms() <= before
