"""A solution as a function of the problem's data, where the KKT matrix is large and sparse.

The active rows of the lifted problem act as equations. They may be dependent, as the edges of a
flat region are in total variation, so long as a change of the data leaves them consistent. A sparse
matrix does not show its rank, so each property is tested by solving for one irregular right side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import is_real
from diffopt._base.linalg import dot, epsilon, irregular, largest, length, positive_or
from diffopt._base.tolerances import COARSE, FINE, HALF, LOCATED, NEARBY
from diffopt._optimality.active_set import Irregularity, Solution, worst_of
from diffopt._optimality.certificate import Expansion, Floors
from diffopt._optimality.kkt_matrix import SparseMatrix
from diffopt._optimality.lifted import Lifted
from diffopt._optimality.structure import structure_of
from diffopt._problem.task import Task
from diffopt._tracing.program import compiled

_NEWTON_STEPS = 3


class SparseSystem(NamedTuple):
    point: Array
    """(x, t, multipliers)."""
    active: Array
    at_apex: Array
    """For the rows of a norm, whether that is 0. Elsewhere it is smooth, and has one row."""
    regularisation: Array
    """For the factors. It is in each equation's own scale, so it also weighs the residual."""

    def equations(self, task: Task, point: Array) -> Array:
        lifted = _lifted(task)
        gradient = lifted.lagrangian_gradient(self.at_apex, self._only_active)
        return gradient(point) + self._idle() * point

    def solver(self, task: Task) -> tuple[Array, SparseMatrix, Callable[..., Array]]:
        """The equations' values and matrix, and `solve(right, floor)` for that."""
        task, fixed = lax.stop_gradient((task, self))
        lifted = _lifted(task)
        gradient = lifted.lagrangian_gradient(fixed.at_apex, fixed._only_active)
        structure = structure_of(task.problem(), lifted, self.point.dtype)
        values, matrix = structure.derivatives(gradient, fixed.point, lifted.outline.unknowns)
        assert isinstance(matrix, SparseMatrix)

        def solve(right: Array, floor: Array | float = 0) -> Array:
            floor = jnp.zeros_like(right) + floor
            return matrix.solve_fully(fixed.regularisation, fixed._idle(), right, floor)

        return values + fixed._idle() * fixed.point, matrix, solve

    def _only_active(self, rows: Array) -> Array:
        return jnp.where(self.active, rows, 0)

    def _idle(self) -> Array:
        """The diagonal that sets the multiplier of an inactive row to 0."""
        idle = -(~self.active).astype(self.point.dtype)
        return jnp.pad(idle, (self.point.size - idle.size, 0))


@compiled
def sparse_solution(task: Task, system: SparseSystem, is_unique: Array) -> Solution:
    """The point that `system` holds, as a function of the task with the right derivatives."""
    lifted, solve = _lifted(task), system.solver(task)[2]

    def solve_linear(product: Any, right: Array) -> Array:
        return lax.custom_linear_solve(product, right, lambda _, b: solve(b), symmetric=True)

    point = lax.custom_root(
        lambda point: system.equations(task, point), system.point, lambda _, p: p, solve_linear
    )
    z, multipliers = jnp.split(jnp.where(is_unique, point, system.point), [lifted.outline.unknowns])
    value, rows = lifted.value_and_rows(z, system.at_apex)
    x = lifted.pinned(z[: lifted.outline.size])
    value += dot(multipliers, system._only_active(rows))
    return Solution(task.layout.unravel(x), task.sign * value, task.objective(x)[1])


def regularisation(expansion: Expansion, floors: Floors) -> Array:
    eps, stiffness = epsilon(expansion.units), expansion.stiffness(floors)
    dual = positive_or(eps**LOCATED * expansion.yielding(stiffness), 1)
    return jnp.concatenate([eps**HALF * stiffness, -dual])


def tested(
    task: Task, guess: SparseSystem, is_inequality: Array, varies: tuple[bool, ...]
) -> tuple[SparseSystem, Array]:
    """The solution of the equations, and the worst irregularity in them.

    `guess` is at an interior point near it, and `varies` tells which leaves of the task do.
    """
    lifted, eps = _lifted(task), epsilon(guess.point)
    weights = lax.rsqrt(jnp.abs(guess.regularisation))

    def newton(_: int, system: SparseSystem) -> SparseSystem:
        values, matrix, solve = system.solver(task)
        rounding = 10 * eps * matrix.mapped(jnp.abs).times(jnp.abs(system.point))
        return system._replace(point=system.point - solve(values, rounding))

    system = lax.fori_loop(0, _NEWTON_STEPS, newton, guess)
    # On the edge, Newton's steps take away all the room that the barrier had left.
    before, after = (_room(lifted, guess, one.point) for one in (guess, system))
    in_doubt = is_inequality & ~(after > eps**COARSE * before) & (before < jnp.inf)
    leaves_apex = jnp.any(in_doubt & guess.at_apex)
    in_doubt &= ~guess.at_apex

    x = system.point[: lifted.outline.size]
    force = jax.grad(lambda x: dot(lifted.pinned(x), irregular(x) / weights[: x.size]))(x)
    force = jnp.pad(force, (0, weights.size - x.size))
    most, fewest = system.active | in_doubt, system.active & ~in_doubt

    def probe(case: tuple[Array, Array]) -> tuple[Array, Array]:
        trial = system._replace(active=case[0])
        _, matrix, solve = trial.solver(task)
        right = jnp.where(case[1], force, _change_with_data(task, trial, varies))
        step = solve(right)
        missed = right - matrix.times(step) - trial._idle() * step
        is_solved = length(missed * weights) <= eps**NEARBY * length(right * weights)
        size = positive_or(length(right * weights), 1)
        return (step / weights)[: x.size] / size, is_solved

    cases = jnp.stack([most, most, fewest, fewest]), jnp.array([True, False, True, False])
    steps, is_solved = lax.map(probe, cases)
    # A row in doubt does no harm if x answers in the same way with it and without.
    differs = largest(steps[:2] - steps[2:]) > eps**NEARBY * largest(steps) + eps**FINE
    found = {
        Irregularity.ON_THE_EDGE: differs | leaves_apex | ~jnp.all(is_solved),
        Irregularity.NOT_UNIQUE: ~is_solved[0],
        Irregularity.DEPENDENT: ~is_solved[1] & is_solved[0],
    }
    return system._replace(active=most), worst_of(found)


def _lifted(task: Task) -> Lifted:
    return Lifted(task.problem(), jax.ShapeDtypeStruct((task.layout.size,), task.layout.dtype))


def _room(lifted: Lifted, system: SparseSystem, point: Array) -> Array:
    """For an active row its multiplier, and for another its slack."""
    z, multipliers = jnp.split(point, [lifted.outline.unknowns])
    room = jnp.where(system.active, multipliers, -lifted.value_and_rows(z, system.at_apex)[1])
    for site in lifted.outline.norms:
        own, pushes = site.of(room), jnp.linalg.norm(site.of(multipliers)[1:], axis=0)
        first = own[0] - jnp.where(site.of(system.at_apex)[0], pushes, 0)
        room = room.at[site.rows].set(jnp.full_like(own, jnp.inf).at[0].set(first).ravel())
    return room


def _change_with_data(task: Task, system: SparseSystem, varies: tuple[bool, ...]) -> Array:
    """That of the equations, if each number that varies changes by about its size."""
    leaves, structure = jax.tree.flatten(task)

    def equations(step: Array) -> Array:
        def moved(number: int, leaf: Array) -> Array:
            if not (varies[number] and is_real(leaf)):
                return leaf
            sizes = jnp.where(jnp.isfinite(leaf), jnp.abs(leaf), 0)
            sizes = positive_or(sizes, positive_or(largest(sizes), 1))
            change = sizes * irregular(jnp.ravel(sizes), number + 2).reshape(sizes.shape)
            return leaf + step.astype(change.dtype) * change

        changed = jax.tree.unflatten(structure, [moved(*entry) for entry in enumerate(leaves)])
        return system.equations(changed, system.point)

    return jax.jacfwd(equations)(jnp.zeros((), system.point.dtype))
