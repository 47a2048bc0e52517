"""What every solver must do."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from diffopt import Status, minimize, solvers

SOLVERS = {
    "RAlgorithm": solvers.RAlgorithm(),
    "classic": solvers.RAlgorithm.classic(2, 0.1, 0.9, xtol=1e-4),
    "BFGS": solvers.BFGS(),
    "LBFGS": solvers.LBFGS(),
    "AdaptiveStep": solvers.AdaptiveStep(),
    "FixedStep": solvers.FixedStep(0.05),
    "SteepestDescent": solvers.SteepestDescent(),
    "SlidingMode": solvers.SlidingMode(),
    "Optax": solvers.Optax(optax.lbfgs()),
    "Adam": solvers.Optax(optax.adam(optax.exponential_decay(0.1, 200, 0.5))),
    "ExactPenalty": solvers.ExactPenalty(),
    "InteriorLagrangian": solvers.InteriorLagrangian(),
    "SwitchingField": solvers.SwitchingField(),
    "InteriorPoint": solvers.InteriorPoint(),
}
each_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


def bowl(x, centre, curvature):
    a, b = x["a"] - centre, x["b"] + centre
    return curvature * (jnp.sum(a**2) + 3 * b**2 + a[0] * b) + (1 - curvature) * b, x["b"]


def solve(solver, start, centre, curvature, ceiling):
    x0 = {"a": jnp.stack([start, start]), "b": start}
    inactive = {"ineq": lambda x, *_: x["b"] - 50} if solver.handles_constraints else {}
    options = {"has_aux": True, "bounds": (None, ceiling), "max_steps": 3000, **inactive}
    return minimize(bowl, x0, solver, args=(centre, curvature), **options)


def test_no_solver_is_left_out():
    public = [getattr(solvers, name) for name in solvers.__all__]
    kinds = {kind for kind in public if issubclass(kind, solvers.Solver)} - {solvers.Solver}
    assert kinds <= set(map(type, SOLVERS.values()))


@each_solver
@pytest.mark.slow
def test_a_float32_pytree_under_jit_and_vmap_with_a_status_for_each_member(solver):
    members = np.array(
        [  # start, centre, curvature, ceiling
            [0.5, 1, 1, np.inf],
            [1e-3, -2, 1, np.inf],
            [0.0, 1, 1, 0.5],
            [np.nan, 1, 1, np.inf],
            [0.5, np.nan, 1, np.inf],
            [0.5, 1, 0, np.inf],
        ],
        np.float32,
    )
    results = jax.jit(jax.vmap(functools.partial(solve, solver)))(*members.T)
    statuses = [result.status for result in results]
    assert statuses[:5] == [Status.CONVERGED] * 3 + [Status.NON_FINITE] * 2
    # A step that cannot grow never gets far enough to show that there is no bottom.
    assert statuses[5] in (Status.UNBOUNDED, Status.STEP_LIMIT, Status.STALLED)
    assert {leaf.dtype for leaf in jax.tree.leaves((results.x, results.fun))} == {np.dtype("f4")}
    assert_allclose(results.x["a"][:3], [[1, 1], [-2, -2], [0.5, 0.5]], atol=3e-3)
    assert_allclose(results.x["b"][:3], [-1, 2, -11 / 12], atol=3e-3)
    assert_allclose(results.aux[:3], results.x["b"][:3], rtol=0)


def rugged(x, weights, waves):
    return weights[0] * x @ x + jnp.sum(weights[1:] * jnp.abs(jnp.sin(waves @ x)))


@each_solver
def test_never_returns_a_point_worse_than_a_feasible_start(solver):
    rng = np.random.default_rng(0)
    ineq = (lambda x, *_: x @ x - 12) if solver.handles_constraints else None
    for _ in range(15):
        x0, args = rng.uniform(-2, 2, 3), (10 ** rng.uniform(-2, 2, 5), 5 * rng.normal(size=(4, 3)))
        limit = int(rng.integers(1, 300))
        result = minimize(rugged, x0, solver, args=args, ineq=ineq, max_steps=limit)
        assert result.fun <= rugged(x0, *args) * (1 + 1e-12)
        assert result.fun == pytest.approx(float(rugged(result.x, *args)), rel=1e-9, abs=1e-12)
        assert result.violation < 1e-7
        assert result.nit <= limit


@each_solver
def test_lowers_for_cuda_and_tpu_without_host_callbacks(solver):
    if isinstance(solver, solvers.InteriorPoint):
        pytest.skip("it runs on the host")
    one = jax.ShapeDtypeStruct((), np.float32)
    with jax.enable_x64(False):
        traced = jax.jit(lambda *member: solve(solver, *member).x)
        exported = jax.export.export(traced, platforms=["cuda", "tpu"])(one, one, one, one)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
