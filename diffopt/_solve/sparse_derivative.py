"""The active rows of a large sparse problem, as the interior-point method tells them apart."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.linalg import epsilon, largest
from diffopt._base.tolerances import COARSE, LOCATED
from diffopt._optimality.active_set import Irregularity, is_on_a_switch
from diffopt._optimality.lifted import Lifted
from diffopt._optimality.sparse_active_set import SparseSystem, regularisation, tested
from diffopt._optimality.structure import structure_of
from diffopt._problem.status import Status, first_status
from diffopt._problem.task import Task
from diffopt._solve.choice import NewtonStep, newton_step
from diffopt._tracing.program import compiled
from diffopt.solvers._interior_point import InteriorPoint, newton_system
from diffopt.solvers._parts.interior_finish import frozen_ties

_DENSE_UP_TO = 200
_MAX_STEPS = 200
_JUST_SHORT = 100
"""In multiples of the error that a certificate allows."""


def is_large_and_sparse(task: Task, x: Array) -> bool:
    if x.size <= _DENSE_UP_TO or newton_step(task) is NewtonStep.OUT_OF_REACH:
        return False
    problem = task.problem()
    return structure_of(problem, Lifted(problem, x), x.dtype).form is not None


@compiled
def examine_sparse(task: Task, x: Array, varies: tuple[bool, ...]) -> tuple[SparseSystem, Array]:
    """The equations at the solution x, and the worst irregularity in them."""
    task, x = lax.stop_gradient((task, x))
    problem, method = task.problem(), InteriorPoint()
    lifted, start = Lifted(problem, x), problem.evaluate(x)

    def step(carry: Any) -> Any:
        state, report = method.step(problem, carry[0])
        return state, first_status(otherwise=report.status), carry[2] + 1

    state, status, _ = lax.while_loop(
        lambda carry: (carry[1] == Status.RUNNING.value) & (carry[2] < _MAX_STEPS),
        step,
        (method.init(problem, start), first_status(), 0),
    )
    system, _ = newton_system(problem, lifted, state)
    outline = lifted.outline
    cones, roles, predictor = system.cones, state.roles, system.predictor()
    # Tapia's indicators: the step to the solution takes away a row's slack or its multiplier.
    pushes = state.multipliers + cones.unturned(predictor.multipliers) > state.multipliers / 2
    closes = state.placed.slack + cones.unturned(predictor.slack) < state.placed.slack / 2
    pushes, in_norms = outline.of_first_row(pushes), outline.in_norms()
    at_apex = in_norms & roles.has_barrier & pushes & outline.of_first_row(closes)
    is_own_row = outline.of_first_row(jnp.arange(outline.rows)) == jnp.arange(outline.rows)
    active = roles.has_barrier & pushes & (is_own_row | at_apex)
    active |= roles.is_equation & state.placed.wins
    point = jnp.concatenate([state.placed.z, jnp.where(active, state.multipliers, 0)])
    guess = SparseSystem(point, active, at_apex, regularisation(system.expansion, state.floors))
    found, irregularity = tested(task, guess, roles.has_barrier, varies)

    units = system.expansion.units[: x.size]
    is_near = largest(found.point[: x.size] - x) <= epsilon(x) ** COARSE * largest(units)
    is_level = jnp.abs(state.point.fun - start.fun) <= state.noise / epsilon(x) ** COARSE
    # The run only tells the rows apart, so one that rounding stops just short will do.
    holds = (status == Status.CONVERGED.value) | (
        (state.least_error > 1) & (state.least_error <= _JUST_SHORT)
    )
    holds &= ~is_on_a_switch(lifted.plain, x, epsilon(x) ** LOCATED * units)
    holds &= jnp.where(irregularity == Irregularity.NOT_UNIQUE.value, is_level, is_near)
    holds &= ~jnp.any(frozen_ties(outline, roles, state.placed, system.expansion.units))
    return found, jnp.where(holds, irregularity, Irregularity.HIDDEN_KINK.value)
