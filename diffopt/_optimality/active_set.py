"""A solution as a function of the problem's data.

Near a solution, the active kinks and constraints act as equalities C(x) = 0 on a smooth function
f. The solution solves grad f + C' lambda = 0 with them, and its derivative follows from that
system, provided that the system holds, is regular, and has no multiplier on the edge of its range.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.layout import flatten
from diffopt._base.linalg import dot, epsilon, irregular, largest, positive_or, row_lengths
from diffopt._base.tolerances import COARSE, FINE, LOCATED, NEARBY
from diffopt._problem.task import Task
from diffopt._tracing.kinks import Traced, trace_pieces
from diffopt._tracing.program import compiled

_BALANCING_SWEEPS = 10


class Irregularity(enum.IntEnum):
    """What stands against a derivative, worst last."""

    NONE = 0
    NOT_UNIQUE = 1
    """x has no derivative, but the optimal value has."""
    ON_THE_EDGE = 2
    DEPENDENT = 3
    HIDDEN_KINK = 4


class Solution(NamedTuple):
    x: Any
    fun: Array
    aux: Any


class _Piece(NamedTuple):
    """The smooth piece at a solution. Its rows are gaps, ineq, eq, and lower and upper bounds."""

    task: Task
    winners: list[Array] | None

    def trace(self, x: Array, lifts: list[Array] | None = None) -> Traced:
        task = self.task
        return trace_pieces(
            lambda x: (*task.objective(x), *task.constraints(x)), x, self.winners, lifts
        )

    def value_and_rows(self, x: Array, lifts: list[Array] | None = None) -> tuple[Array, Array]:
        traced = self.trace(x, lifts)
        value, _, ineq, eq = traced.outputs
        bounds = (
            [] if self.task.bounds is None else [self.task.bounds[0] - x, x - self.task.bounds[1]]
        )
        return value, flatten([traced.gaps, ineq, eq, bounds], x.dtype)


class _Active(NamedTuple):
    """Room for as many rows as can be independent; the unused places are masked."""

    rows: Array
    used: Array
    slopes: Array

    def of(self, rows: Array) -> Array:
        """Their values as distances in x."""
        return jnp.where(self.used, rows[self.rows], 0) / self.slopes


class KKTSystem(NamedTuple):
    """The equations that a solution meets, for z = (x, multipliers)."""

    winners: list[Array]
    active: _Active
    z: Array

    def lagrangian(self, task: Task, z: Array, lifts: list[Array] | None = None) -> Array:
        size = task.layout.size
        value, rows = _Piece(task, self.winners).value_and_rows(z[:size], lifts)
        return value + jnp.sum(z[size:] * self.active.of(rows))

    def inverse(self, hessian: Array) -> tuple[Array, Array]:
        """Unused places get an equation of their own, so that only real defects lower the rank."""
        unused = (~self.active.used).astype(hessian.dtype)
        return _pseudo_inverse(hessian + jnp.diag(jnp.pad(unused, (self.z.size - unused.size, 0))))


@compiled
def solution(task: Task, system: KKTSystem) -> Solution:
    """The point that `system` holds, as a function of the task with the right derivatives."""

    def solve_linear(product: Any, right_side: Array) -> Array:
        return dot(system.inverse(jax.jacfwd(product)(system.z))[0], right_side)

    equations = functools.partial(jax.grad(system.lagrangian, 1), task)
    z = lax.custom_root(equations, system.z, lambda _, z: z, solve_linear)
    x = z[: task.layout.size]
    aux = _Piece(task, system.winners).trace(x).outputs[1]
    return Solution(task.layout.unravel(x), task.sign * system.lagrangian(task, z), aux)


@compiled
def examine(task: Task, x: Array) -> tuple[KKTSystem, Array]:
    """The equations at the solution x, and the worst irregularity in them."""
    task, x = lax.stop_gradient((task, x))
    eps, at_x = epsilon(x), _Piece(task, None).trace(x)
    piece, reach = _Piece(task, at_x.winners), eps**LOCATED * jnp.maximum(largest(x), 1)
    active, is_equality, dependent = _find_active(piece, at_x, x, reach)

    def value_and_active(x: Array) -> tuple[Array, Array]:
        value, rows = piece.value_and_rows(x)
        return value, active.of(rows)

    gradient, normals = jax.jacfwd(value_and_active)(x)
    multipliers = x[:0]
    if active.rows.size:
        multipliers, _, rank, _ = jnp.linalg.lstsq(normals.T, -gradient, rcond=eps**NEARBY)
        dependent |= rank.astype(int) < jnp.sum(active.used)
    system = KKTSystem(at_x.winners, active, jnp.concatenate([x, multipliers]))

    lifts = [jnp.zeros_like(gaps[0]) for gaps in at_x.gaps]
    residual, weights = jax.grad(system.lagrangian, (1, 2))(task, system.z, lifts)
    hessian = jax.hessian(system.lagrangian, 1)(task, system.z)
    inverse, is_regular = system.inverse(hessian)
    # How far the gradient may be from zero merely because x is known only to within `reach`.
    blur = reach * largest(hessian[: x.size, : x.size])
    newton_step = dot(inverse, residual)
    unexplained = largest((residual - dot(hessian, newton_step))[: x.size])
    holds = largest(newton_step[: x.size]) <= eps**COARSE * jnp.maximum(largest(x), 1)
    holds &= unexplained <= eps**COARSE * largest(gradient) + eps**NEARBY * blur
    room = _room(active, at_x, multipliers, flatten(weights, x.dtype), is_equality)
    found = {
        Irregularity.NOT_UNIQUE: ~is_regular,
        Irregularity.ON_THE_EDGE: jnp.any(
            active.used & ~(room > eps**NEARBY * largest(gradient) + 10 * blur)
        ),
        Irregularity.DEPENDENT: dependent,
        Irregularity.HIDDEN_KINK: (~holds & ~dependent) | _is_on_a_switch(piece, x, reach),
    }
    return system, jnp.max(jnp.array([jnp.where(flag, int(d), 0) for d, flag in found.items()]))


def _find_active(
    piece: _Piece, at_x: Traced, x: Array, reach: Array
) -> tuple[_Active, Array, Array]:
    """The rows within `reach` of zero, which of all rows are equalities, and if too many are."""
    rows, derivative = jax.linearize(lambda x: piece.value_and_rows(x)[1], x)
    slopes = row_lengths(derivative, jnp.ones_like(x))
    distance = jnp.where(slopes > 0, jnp.abs(rows) / slopes, jnp.inf)
    _, _, ineq, eq = at_x.outputs
    first = sum(gaps.size for gaps in at_x.gaps) + ineq.size
    is_equality = (first <= jnp.arange(rows.size)) & (jnp.arange(rows.size) < first + eq.size)
    if piece.task.bounds is not None:
        pinned = piece.task.bounds[0] == piece.task.bounds[1]
        is_equality = is_equality.at[-2 * x.size : -x.size].set(pinned)
        distance = distance.at[-x.size :].add(jnp.where(pinned, jnp.inf, 0))
    is_active = distance <= reach
    is_active &= _matters(piece, at_x, x, is_active)
    chosen = jnp.argsort(~is_active)[: x.size]
    used = is_active[chosen]
    active = _Active(chosen, used, jnp.where(used, slopes[chosen], 1))
    return active, is_equality, jnp.sum(is_active) > x.size


def _owners(at_x: Traced, rows: int) -> np.ndarray:
    """For each row, the number of its maximum. Constraints share the number after the last."""
    owners, count = [], 0
    for pieces, maxima in (gaps.shape for gaps in at_x.gaps):
        owners.append(np.tile(count + np.arange(maxima), pieces))
        count += maxima
    return np.concatenate([*owners, np.full(rows - sum(map(len, owners)), count)])


def _matters(piece: _Piece, at_x: Traced, x: Array, is_active: Array) -> Array:
    """False for the rows of a kink that feeds only pieces which have lost their maximum."""

    def outcome(lifts: list[Array]) -> Array:
        value, rows = piece.value_and_rows(x, lifts)
        return value + jnp.sum(jnp.where(is_active, irregular(rows) * rows, 0))

    # Away from zero, so that a kink under a square does not seem to have no effect.
    effects = jax.grad(outcome)([jnp.ones_like(gaps[0]) for gaps in at_x.gaps])
    return jnp.append(flatten(effects, x.dtype) != 0, True)[_owners(at_x, is_active.size)]


def _room(
    active: _Active, at_x: Traced, multipliers: Array, weights: Array, is_equality: Array
) -> Array:
    """How far each multiplier is from a value at which its row would stop being active.

    Those of one maximum share its weight in the objective with the winning piece.
    """
    owner = jnp.asarray(_owners(at_x, is_equality.size))[active.rows]
    left = jnp.append(weights, jnp.full(1, jnp.inf, weights.dtype))
    left = left.at[owner].add(-multipliers / active.slopes)
    room = jnp.minimum(multipliers, left[owner] * active.slopes)
    return jnp.where(is_equality[active.rows], jnp.inf, room)


def _is_on_a_switch(piece: _Piece, x: Array, reach: Array) -> Array:
    gaps, derivative = jax.linearize(lambda x: flatten(piece.trace(x).switches, x.dtype), x)
    slopes = row_lengths(derivative, jnp.ones_like(x))
    return jnp.any(jnp.abs(gaps) <= reach * slopes)


def _pseudo_inverse(matrix: Array) -> tuple[Array, Array]:
    """Of a symmetric matrix, and whether it is a true inverse. Balancing takes out the units."""
    size = lax.stop_gradient(jnp.abs(matrix))

    def sweep(_: int, scale: Array) -> Array:
        return scale / jnp.sqrt(positive_or(jnp.max(size * jnp.outer(scale, scale), axis=1), 1))

    scale = lax.fori_loop(0, _BALANCING_SWEEPS, sweep, jnp.ones_like(size[0]))
    scaling, cutoff = jnp.outer(scale, scale), epsilon(matrix) ** FINE
    spectrum = jnp.abs(jnp.linalg.eigvalsh(lax.stop_gradient(matrix) * scaling))
    inverse = jnp.linalg.pinv(matrix * scaling, rtol=cutoff, hermitian=True) * scaling
    return inverse, jnp.min(spectrum) > cutoff * jnp.max(spectrum)
