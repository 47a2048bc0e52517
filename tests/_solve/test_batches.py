"""A batch gives what its members give, and does the work of no other member for them."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from diffopt import Status, minimize
from diffopt._solve.loop import stages_of
from diffopt._solve.minimize import prepare
from diffopt.solvers import BFGS, LBFGS, AdaptiveStep, RAlgorithm, SwitchingField

CENTRES = np.random.default_rng(0).uniform(-3, 3, (5, 3))
LIMITS = {"bounds": (-1, 1), "ineq": lambda x, centre: x[0] - 0.5}
NEAREST = np.clip(CENTRES, -1, [0.5, 1, 1])


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def solve(centre):
    return minimize(distance, jnp.zeros(3), RAlgorithm(), args=(centre,), **LIMITS)


def test_on_a_cpu_each_member_is_evaluated_only_as_often_as_alone():
    calls = []

    def counted(x, centre):
        jax.debug.callback(lambda _: calls.append(1), x)
        return distance(x, centre)

    def nearest(centre):
        return minimize(counted, jnp.zeros(3), BFGS(), args=(centre,), bounds=(-1, 1))

    batch = jax.jit(jax.vmap(nearest))(CENTRES)
    jax.effects_barrier()
    assert_allclose(batch.x, np.clip(CENTRES, -1, 1), atol=1e-7)
    assert len(set(batch.nfev.tolist())) > 1
    assert len(calls) == batch.nfev.sum()


def test_batches_within_batches_equal_a_loop():
    members = np.stack([CENTRES, np.where(np.eye(5, 3), np.nan, CENTRES)])
    batch, alone = jax.vmap(jax.vmap(solve))(members), jax.jit(solve)
    assert_allclose(batch.x[0], NEAREST, atol=1e-6)
    assert_array_equal(batch.status, [[alone(member).status for member in row] for row in members])
    assert_array_equal(batch.status[1, :3], Status.NON_FINITE)


def in_phases(solver, fun, limits, until=100_000):
    """The batch as an accelerator runs it."""

    def member(centre):
        task, x0, _, plan = prepare(fun, jnp.zeros(3), solver, sign=1, args=(centre,), **limits)
        stages = stages_of(task, x0, plan.solver, None, for_batches=True)
        return stages("advance in phases", stages("begin", x0), until)

    return jax.jit(jax.vmap(member))(CENTRES)


@pytest.mark.parametrize("solver", [LBFGS(), AdaptiveStep(), SwitchingField()], ids=repr)
@pytest.mark.slow
def test_the_form_for_accelerators_finds_each_minimum(solver):
    runs = in_phases(solver, distance, LIMITS)
    assert_array_equal(runs.status, Status.CONVERGED)
    assert_allclose(runs.best_x, NEAREST, atol=1e-6)


def test_in_that_form_the_members_end_their_rounds_together():
    ends = itertools.count()

    @dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
    class Watched(RAlgorithm):
        def _end_round(self, *arguments):
            jax.debug.callback(functools.partial(next, ends))
            return super()._end_round(*arguments)

    runs = in_phases(Watched(), distance, {})
    jax.effects_barrier()
    assert_allclose(runs.best_x, CENTRES, atol=1e-7)
    assert len(set(runs.nit.tolist())) > 1
    assert next(ends) == runs.state.round.number.max()


def test_that_form_does_not_go_around_the_step_of_a_subclass():
    @dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
    class Costly(AdaptiveStep):
        def step(self, problem, state):
            state, report = super().step(problem, state)
            return state, dataclasses.replace(report, evaluations=1000)

    assert_array_equal(in_phases(Costly(), distance, {}, until=4).nfev, 4001)


def test_an_accelerator_gets_vector_code_and_a_cpu_a_loop():
    traced, matrices = jax.jit(jax.vmap(solve)).trace(CENTRES), "tensor<5x3x3xf64>"
    assert matrices in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert matrices not in traced.lower(lowering_platforms=("cpu",)).as_text()
