"""A primal-dual interior-point method on the lifted problem."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.control import select, traced_once, when
from diffopt._base.linalg import dot, epsilon, padded
from diffopt._base.tolerances import COARSE, FINE, HALF
from diffopt._optimality.certificate import Errors, Expansion, Floors
from diffopt._optimality.cones import Cones
from diffopt._optimality.kkt_matrix import Matrix
from diffopt._optimality.lifted import Lifted, Placed
from diffopt._optimality.outline import Outline
from diffopt._optimality.structure import structure_of
from diffopt._problem.problem import Point, Problem, original_of
from diffopt._problem.status import Status, first_status
from diffopt.solvers._parts import interior_finish as finish
from diffopt.solvers._parts.barrier_search import Merit, Search, search
from diffopt.solvers._parts.interior_start import Roles, first_iterate
from diffopt.solvers._parts.newton import Direction, NewtonSystem
from diffopt.solvers._parts.solver import Report, Solver

_PATIENCE = 15
_LEAST_PART = 0.1
"""A step that is cut back further than this calls for damping."""
_PENALTY_MARGIN = 1.5


class _State(NamedTuple):
    placed: Placed
    multipliers: Array
    roles: Roles
    floors: Floors
    point: Point
    """The user's own problem at the x of `placed`."""
    penalties: Array
    shift: Array
    """The last one that the Hessian needed."""
    damping: Array
    """Levenberg's, after a step that had to be cut far back."""
    lowest: Array
    least_error: Array
    idle: Array
    """Steps since the last record that went neither down nor toward the constraints."""
    noise: Array
    """Values that differ by no more than this may be the same."""


class _Aim(NamedTuple):
    predictor: Direction
    step: Direction
    primal: Array
    """The part of `step` that is tried for z and the slack."""
    dual: Array
    merit: Merit


@dataclasses.dataclass(frozen=True, repr=False)
class InteriorPoint(Solver):
    """Newton's method on a smooth problem that diffopt makes from the kinks of yours.

    Each `abs`, `max`, `min`, `clip`, `relu` and Euclidean norm becomes an unknown t, with the
    constraint that t is no less than the kink. Your constraints and bounds join those. A
    primal-dual barrier method with Mehrotra's corrector solves this in tens of steps, and it
    converges only when the KKT equations hold to rounding, so its results are `certified`.

    The functions need second derivatives. A kink of another kind, as in `where`, `sort` or a
    loop, is taken for smooth, and the method stalls if the minimum lies on it.

    >>> import diffopt, jax.numpy as jnp
    >>> def lasso(x):
    ...     return jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2 + jnp.sum(jnp.abs(x))
    >>> result = diffopt.minimize(lasso, jnp.ones(2), diffopt.solvers.InteriorPoint())
    >>> print(result.certified, result.x.round(9), result.x[1] == 0)
    True [2. 0.] True
    """

    handles_bounds: ClassVar[bool] = True
    handles_constraints: ClassVar[bool] = True
    handles_kinks: ClassVar[bool] = True
    _certifies: ClassVar[bool] = True
    _takes_few_steps: ClassVar[bool] = True
    _looks_back: ClassVar[bool] = True

    def default_max_steps(self, size: int) -> int:
        return 1000

    def init(self, problem: Problem, start: Point) -> _State:
        lifted, zero = Lifted(problem, start.x), jnp.zeros_like(start.fun)
        if structure_of(problem, lifted, start.x.dtype).cost == math.inf:
            outline = lifted.outline
            raise ValueError(
                f"InteriorPoint has no room for {outline.size} unknowns and {outline.entries} "
                "kinks whose derivatives are not sparse; use diffopt.solvers.LBFGS()"
            )
        start = dataclasses.replace(start, _original=original_of(start))
        return _State(
            *first_iterate(problem, lifted, start),
            point=start,
            penalties=jnp.zeros_like(original_of(start).multipliers),
            shift=zero,
            damping=zero,
            lowest=finish.worth(start),
            least_error=zero + jnp.inf,
            idle=jnp.asarray(0, int),
            noise=zero,
        )

    def _suits(self, state: _State) -> bool:
        """Whether the objective rises with every kink at the start. Frozen ones often stall."""
        return not np.any(np.asarray(state.roles.is_equation) & (np.asarray(state.multipliers) < 0))

    def step(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        lifted, old = Lifted(problem, state.point.x), state
        system, errors = newton_system(problem, lifted, state)
        outline, expansion = lifted.outline, system.expansion
        is_solved = errors.are_final(state.least_error, state.idle)
        aim = _aim(system, errors, state.penalties)
        found = search(lifted, system, state.placed, aim.step, aim.primal, aim.merit, is_solved)
        state = select(is_solved, state, _moved(state, system, aim, found))

        x, newton = state.placed.z[: outline.size], aim.predictor.z[: outline.size]
        last = finish.landed(problem, x, newton, expansion.units[: outline.size])
        multipliers = state.multipliers[outline.constraints]
        point = finish.judged(
            problem, jnp.where(is_solved, last, x), multipliers, errors.tolerances
        )
        is_spoilt = ~(finish.worth(point) <= finish.worth(old.point) + errors.resolution / 10)
        point = select(is_solved & is_spoilt, old.point, point)
        point, certified, evaluations = when(
            is_solved,
            lambda _: _examined(problem, lifted, old, system, point, aim.predictor, errors),
            (point, is_solved, jnp.zeros_like(found.trials)),
        )

        worth = finish.worth(point)
        gains = (errors.worst < old.least_error / 2) | (worth < old.lowest - errors.noise)
        descends = state.placed.value < old.placed.value - errors.noise
        descends |= original_of(point).violation < 0.99 * original_of(old.point).violation
        state = state._replace(
            point=point,
            lowest=jnp.minimum(old.lowest, worth),
            least_error=jnp.minimum(old.least_error, errors.worst),
            idle=jnp.where(gains, 0, old.idle + (~descends).astype(int)),
            noise=errors.noise,
            floors=old.floors.after(old.point.x, x, old.point.fun - point.fun),
        )
        ends = is_solved | (state.idle > _PATIENCE)
        status = first_status(
            (certified, Status.CONVERGED),
            (jnp.isnan(errors.worst), Status.NON_FINITE),
            (ends & (state.lowest == jnp.inf), Status.INFEASIBLE),
            (ends, Status.STALLED),
        )
        # At the end, the subgradient that the multipliers select, for `result.stationarity`.
        grad = jnp.where(certified, expansion.residual[: outline.size], point.grad)
        diagnostics = {
            "kkt_error": errors.worst,
            "barrier": aim.merit.barrier,
            "step_length": jnp.linalg.norm(point.x - old.point.x),
        }
        evaluations += found.trials + 2
        point = dataclasses.replace(point, grad=grad)
        return state, Report(point, status, evaluations, diagnostics, _certified=certified)


def newton_system(problem: Problem, lifted: Lifted, state: _State) -> tuple[NewtonSystem, Errors]:
    placed, outline = state.placed, lifted.outline
    cones = _cones(outline, state.roles, placed, state.multipliers)
    at = jnp.concatenate([placed.z, cones.multipliers])
    gradient = lifted.lagrangian_gradient(cones.has_barrier, cones.view)
    derivatives = structure_of(problem, lifted, at.dtype).derivatives(
        gradient, at, outline.unknowns
    )
    return _factored(cones, placed, at, derivatives, state.floors, (state.damping, state.shift))


@traced_once
def _cones(outline: Outline, roles: Roles, placed: Placed, multipliers: Array) -> Cones:
    counts = roles.has_barrier | (roles.is_equation & placed.wins)
    return Cones(outline, roles.has_barrier, counts, placed.slack, multipliers)


@traced_once
def _factored(
    cones: Cones,
    placed: Placed,
    at: Array,
    derivatives: tuple[Array, Matrix],
    floors: Floors,
    shifts: tuple[Array, Array],
) -> tuple[NewtonSystem, Errors]:
    expansion = Expansion.of(cones.outline, at, *derivatives, floors)
    errors = Errors.of(expansion, cones, placed, floors)
    least_barrier = errors.least_gap / cones.degree
    return NewtonSystem.of(expansion, cones, floors, least_barrier, *shifts), errors


@traced_once
def _aim(system: NewtonSystem, errors: Errors, penalties: Array) -> _Aim:
    """One step toward the central path."""
    cones, predictor = system.cones, system.predictor()
    barrier = jnp.maximum(system.barrier(predictor), errors.least_gap / cones.degree)
    step = system.corrector(barrier, predictor, errors.noise)
    primal, dual = system.lengths(step, epsilon(barrier) ** FINE * errors.worst)
    multipliers = (cones.multipliers + step.multipliers)[cones.outline.constraints]
    needed = _PENALTY_MARGIN * jnp.abs(multipliers)
    merit = Merit(barrier, jnp.maximum(needed, (penalties + needed) / 2), errors.noise)
    return _Aim(predictor, step, primal, dual, merit)


def _moved(state: _State, system: NewtonSystem, aim: _Aim, found: Search) -> _State:
    eps = epsilon(state.damping)
    damping = jnp.where(
        found.part < _LEAST_PART, jnp.maximum(10 * state.damping, eps**COARSE), state.damping / 10
    )
    return state._replace(
        placed=found.placed,
        multipliers=_new_multipliers(system.cones, state.roles, aim, found.placed),
        penalties=aim.merit.penalties,
        shift=jnp.where(system.shift > 0, system.shift, state.shift),
        damping=jnp.where(damping < eps**HALF, 0, damping),
    )


@traced_once
def _new_multipliers(cones: Cones, roles: Roles, aim: _Aim, placed: Placed) -> Array:
    outline = cones.outline
    multipliers = cones.unturned(cones.multipliers + aim.dual * aim.step.multipliers)
    multipliers = cones.near_centre(aim.merit.barrier, placed.slack, multipliers)
    # The multiplier of a frozen kink goes to the row that wins now.
    is_frozen = padded(roles.is_equation[: outline.kink_rows], outline.rows)
    of_winners = jnp.where(placed.wins, outline.spread(outline.total(multipliers)), 0)
    return jnp.where(is_frozen, of_winners, multipliers)


def _examined(
    problem: Problem,
    lifted: Lifted,
    state: _State,
    system: NewtonSystem,
    point: Point,
    predictor: Direction,
    errors: Errors,
) -> tuple[Point, Array, Array]:
    """At a solution of the lifted problem's equations: the lowest point beside it, whether that is
    a minimum of the user's problem, and the count of evaluations."""
    noise, newton = errors.noise, predictor.z[: point.x.size]
    # If the objective did not rise with some t all the way, that t has left its kink behind.
    mismatch = jnp.abs(point.fun - state.placed.value) - original_of(state.point).penalty
    lowest = jnp.minimum(state.lowest, finish.lowest_beside(problem, point.x, newton, state.floors))
    is_saddle = system.shift + state.damping > epsilon(noise) ** COARSE
    is_saddle |= finish.is_on_a_ridge(
        lifted.outline, state.roles, state.placed, state.multipliers, system.expansion.units
    )
    lower, is_far, evaluations = finish.down_the_ravine(
        problem, point, state.floors, errors.least_gain
    )
    # Newton's decrement. In a valley with smooth and very steep walls, only this shows the floor.
    decrement = -dot(system.expansion.residual, predictor.z)
    is_lowest = (finish.worth(point) <= lowest + noise) & ~is_far & (decrement <= 2 * noise)
    return lower, (mismatch <= 2 * noise) & is_lowest & ~is_saddle, evaluations + 2
