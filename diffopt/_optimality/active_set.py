"""A solution as a function of the problem's data.

Near a solution, the active kinks and constraints act as equalities C(x) = 0 on a smooth function
f. The solution solves grad f + C' lambda = 0 with them, and its derivative follows from that
system, provided that the system holds, is regular, and has no multiplier on the edge of its range.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.control import select
from diffopt._base.layout import flatten
from diffopt._base.linalg import dot, epsilon, irregular, largest, positive_or, row_lengths
from diffopt._base.tolerances import COARSE, FEASIBLE, FINE, LOCATED, NEARBY
from diffopt._problem.task import Task
from diffopt._tracing.kinks import Traced, trace_pieces
from diffopt._tracing.program import compiled

_BALANCING_SWEEPS = 10


class Irregularity(enum.IntEnum):
    """What stands against a derivative, worst last."""

    NONE = 0
    ON_THE_EDGE = 1
    """There are one-sided derivatives."""
    NOT_UNIQUE = 2
    """x has no derivative, but the optimal value has."""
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
        return trace_pieces(self.functions, x, self.winners, lifts)

    def functions(self, x: Array) -> Any:
        return *self.task.objective(x), *self.task.constraints(x)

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
    """The equations at the solution x, and the worst irregularity in them.

    Which rows are active is a guess, since an unknown near 0 does not show its unit. The guesses
    go from each unknown's own size to a common one, and the equations of each are put to the test.
    """
    task, x = lax.stop_gradient((task, x))
    eps, at_x, size = epsilon(x), _Piece(task, None).trace(x), largest(x)
    small = jnp.minimum(positive_or(size, 1), 1)
    floors = jnp.stack([eps ** (FEASIBLE - LOCATED) * small, small, jnp.maximum(size, 1)])

    def guess(number: Array) -> tuple[KKTSystem, Array]:
        return _tested(task, at_x, x, eps**LOCATED * jnp.maximum(jnp.abs(x), floors[number]))

    def better(carry: Any) -> Any:
        number, best = carry
        found = guess(number)
        return number + 1, select((number == 0) | (found[1] < best[1]), found, best)

    def goes_on(carry: Any) -> Array:
        number, (_, irregularity) = carry
        return (number == 0) | ((number < len(floors)) & (irregularity != Irregularity.NONE.value))

    first = jnp.asarray(0, int)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(guess, first))
    return lax.while_loop(goes_on, better, (first, blank))[1]


def _tested(task: Task, at_x: Traced, x: Array, reach: Array) -> tuple[KKTSystem, Array]:
    """The equations for the rows that a change of x within `reach` could bring to 0."""
    eps, piece = epsilon(x), _Piece(task, at_x.winners)
    active, is_equality, is_slack, dependent = _find_active(piece, at_x, x, reach)

    def value_and_active(x: Array) -> tuple[Array, Array]:
        value, rows = piece.value_and_rows(x)
        return value, active.of(rows)

    gradient, normals = jax.jacfwd(value_and_active)(x)
    multipliers, units = x[:0], reach / largest(reach)
    if active.rows.size:
        scaled = normals.T * units[:, None], -gradient * units
        multipliers, _, rank, _ = jnp.linalg.lstsq(*scaled, rcond=eps**NEARBY)
        dependent |= rank.astype(int) < jnp.sum(active.used)
    system = KKTSystem(at_x.winners, active, jnp.concatenate([x, multipliers]))

    lifts = [jnp.zeros_like(gaps[0]) for gaps in at_x.gaps]
    (value, (residual, weights)) = jax.value_and_grad(system.lagrangian, (1, 2))(
        task, system.z, lifts
    )
    hessian = jax.hessian(system.lagrangian, 1)(task, system.z)
    inverse, is_regular = system.inverse(hessian)
    slopes = jnp.pad(jnp.abs(gradient), (0, multipliers.size))
    rounding = dot(jnp.abs(inverse), dot(jnp.abs(hessian), jnp.abs(system.z)) + slopes)
    rounding = eps**FINE * (rounding + jnp.sqrt(jnp.abs(value * jnp.diag(inverse))))
    z, holds = _newton(task, system, inverse, rounding)

    # How far the gradient may be from zero merely because x is known only to within `reach`.
    blur = dot(jnp.abs(hessian[: x.size, : x.size]), reach)
    unexplained = largest((residual - dot(hessian, dot(inverse, residual)))[: x.size])
    holds &= is_regular | (
        unexplained <= eps**COARSE * largest(gradient) + eps**NEARBY * largest(blur)
    )
    room = _room(active, at_x, z[x.size :], flatten(weights, x.dtype), is_equality)
    margin = dot(jnp.abs(inverse[x.size :, : x.size]), eps**NEARBY * jnp.abs(gradient) + 10 * blur)
    before, after = (piece.value_and_rows(point)[1] for point in (x, z[: x.size]))
    holds &= ~jnp.any(active.used & (room < -margin)) & ~jnp.any(is_slack & (after > -before))
    is_on_the_edge = jnp.any(active.used & ~(room > margin)) | jnp.any(
        is_slack & (after > before / 2)
    )
    found = {
        Irregularity.NOT_UNIQUE: ~is_regular,
        Irregularity.ON_THE_EDGE: is_on_the_edge,
        Irregularity.DEPENDENT: dependent | (holds & is_on_the_edge & ~is_regular),
        Irregularity.HIDDEN_KINK: (~holds & ~dependent) | is_on_a_switch(piece.functions, x, reach),
    }
    return system._replace(z=jnp.where(holds, z, system.z)), worst_of(found)


def worst_of(found: dict[Irregularity, Array]) -> Array:
    return jnp.max(jnp.array([jnp.where(flag, int(kind), 0) for kind, flag in found.items()]))


def _newton(task: Task, system: KKTSystem, inverse: Array, rounding: Array) -> tuple[Array, Array]:
    """The solution of the equations, and whether Newton's steps found one close by.

    Across a kink that is not among the rows they swing to and fro, however small that kink is.
    """

    def step(z: Array, _: None) -> tuple[Array, Array]:
        change = dot(inverse, jax.grad(system.lagrangian, 1)(task, z))
        return z - change, jnp.abs(change)

    size = task.layout.size
    z, steps = lax.scan(step, system.z, length=4)
    settles = jnp.all((steps[3] <= 0.75 * steps[1] + rounding)[:size])
    limit = epsilon(z) ** COARSE * jnp.maximum(largest(system.z[:size]), 1)
    return z, settles & (largest(steps[0, :size]) <= limit)


def _find_active(
    piece: _Piece, at_x: Traced, x: Array, reach: Array
) -> tuple[_Active, Array, Array, Array]:
    """The rows within `reach` of zero; which of all rows are equalities, and which have room to
    spare; and if too many are active."""
    rows, derivative = jax.linearize(lambda x: piece.value_and_rows(x)[1], x)
    slopes = row_lengths(derivative, reach / largest(reach))
    distance = jnp.where(slopes > 0, jnp.abs(rows) / slopes, jnp.inf)
    _, _, ineq, eq = at_x.outputs
    first = sum(gaps.size for gaps in at_x.gaps) + ineq.size
    is_equality = (first <= jnp.arange(rows.size)) & (jnp.arange(rows.size) < first + eq.size)
    if piece.task.bounds is not None:
        pinned = piece.task.bounds[0] == piece.task.bounds[1]
        is_equality = is_equality.at[-2 * x.size : -x.size].set(pinned)
        distance = distance.at[-x.size :].add(jnp.where(pinned, jnp.inf, 0))
    is_active = (distance <= largest(reach)) | (is_equality & (slopes > 0))
    matters = _matters(piece, at_x, x, is_active)
    is_active &= matters
    chosen = jnp.argsort(~is_active)[: x.size]
    used = is_active[chosen]
    active = _Active(chosen, used, jnp.where(used, slopes[chosen], 1))
    is_slack = matters & ~is_active & jnp.isfinite(distance)
    return active, is_equality, is_slack, jnp.sum(is_active) > x.size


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


def is_on_a_switch(function: Callable[[Array], Any], x: Array, reach: Array) -> Array:
    """Whether a change of x within `reach` could turn a comparison."""
    gaps, derivative = jax.linearize(
        lambda x: flatten(trace_pieces(function, x).switches, x.dtype), x
    )
    return jnp.any(jnp.abs(gaps) <= row_lengths(derivative, reach))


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
