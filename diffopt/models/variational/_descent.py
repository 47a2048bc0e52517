"""Steepest and hypodifferential descent on the exact penalty (Tamasyan, sections 8 and 9)."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from diffopt._base.control import select, when
from diffopt._base.elimination import eliminated
from diffopt._base.linalg import dot, epsilon, largest, length, positive_or
from diffopt._base.tolerances import FEASIBLE, HALF, ROUNDING
from diffopt._problem.problem import Original, Point, Problem, original_of, rounding_of
from diffopt._problem.status import Status, first_status
from diffopt.models.variational._directions import shortest_hypogradient, shortest_subgradient
from diffopt.models.variational._line import line_minimum
from diffopt.solvers._parts.solver import Report, Solver

METHODS = ("conjugate", "hypodifferential", "steepest")

_WEIGHT_MARGIN = 2.0
"""The penalty is exact once its weight exceeds every multiplier."""
_FIRST_MOVE = 1e-3
_PATIENCE = 50
"""Steps without progress, beyond one for each unknown, after which only rounding is left."""


class _Ends(NamedTuple):
    """The affine conditions `normals @ x + offsets = 0`."""

    normals: Array
    offsets: Array
    basis: Array
    """Orthonormal rows that span the normals."""
    inverse: Array
    """`normals.T @ inverse @ basis` projects onto that span."""

    def misses(self, x: Array) -> Array:
        return dot(self.normals, x) + self.offsets

    def excess(self, x: Array) -> Array:
        """x less the nearest point that meets the conditions."""
        return dot(dot(self.misses(x), self.inverse), self.basis)

    def multipliers(self, gradient: Array) -> Array:
        """(65), times the weight."""
        return -dot(self.inverse, dot(self.basis, gradient))

    def along(self, vector: Array) -> Array:
        """(68). One projection leaves a rounding error as large as a nearly vanished result."""
        for _ in range(2):
            vector -= dot(dot(self.basis, vector), self.basis)
        return vector


class _State(NamedTuple):
    ends: _Ends
    point: Point
    feasible: Array
    weight: Array
    reach: Array
    """The longest x so far."""
    step: Array
    direction: Array
    """The last one, if the next may be conjugate to it, else 0."""
    gradient: Array
    """The G that `direction` came from."""
    lowest: Array
    """The lowest value among feasible points."""
    least_norm: Array
    idle_steps: Array


@dataclasses.dataclass(frozen=True, repr=False)
class PenaltyDescent(Solver):
    """Exact line searches on f + weight * sum |eq|, for affine `eq` with independent rows.

    The weight rises by itself. From a feasible point both of the paper's methods follow the
    projected gradient and stay feasible; "conjugate" then adds Polak and Ribiere's correction.
    It runs until rounding ends all progress, and leaves the verdict to its caller. The objective's
    `aux` must be its `Sizes`.
    """

    method: str

    handles_constraints: ClassVar[bool] = True

    @property
    def _takes_few_steps(self) -> bool:  # type: ignore[override]
        return self.method == "conjugate"

    def default_max_steps(self, size: int) -> int:
        return 20_000

    def init(self, problem: Problem, start: Point) -> _State:
        ends = _ends_of(problem, start.x)
        zero, reach = jnp.zeros_like(start.fun), length(start.x)
        return _State(
            ends,
            start,
            feasible=jnp.all(_open_misses(ends, start.x, reach) == 0),
            weight=zero,
            reach=reach,
            step=zero,
            direction=jnp.zeros_like(start.x),
            gradient=jnp.zeros_like(start.x),
            lowest=zero + jnp.inf,
            least_norm=zero + jnp.inf,
            idle_steps=jnp.asarray(0, int),
        )

    def step(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        ends, old, feasible = state.ends, state.point, state.feasible
        needed = jnp.maximum(largest(ends.multipliers(old.grad)), length(old.grad))
        weight = positive_or(jnp.maximum(state.weight, _WEIGHT_MARGIN * needed), 1)
        misses = jnp.where(feasible, 0, _open_misses(ends, old.x, state.reach))
        gradient = ends.along(old.grad)
        if misses.size:
            gradient = when(~feasible, lambda _: self._shortest(state, misses, weight), gradient)
        direction, is_fresh = self._direction(state, gradient)

        # Searching along a unit vector keeps the slopes from overflowing.
        speed = positive_or(length(direction), 1)
        heading = jnp.where(_is_stationary(ends, old) & feasible, 0, direction / speed)
        rates = jnp.where(feasible, 0, weight * dot(ends.normals, heading))
        first_move = positive_or(state.step * speed, _first_move(old, speed))
        drift = jnp.where(feasible, ends.excess(old.x), 0)
        search = line_minimum(
            lambda x: problem.evaluate(x - drift), old, heading, weight * misses, rates, first_move
        )

        new, reach = search.point, jnp.maximum(state.reach, length(search.point.x))
        norm = length(ends.along(new.grad))
        is_negligible = search.step <= epsilon(new.x) * (length(new.x) + epsilon(new.x) * reach)
        advances = (new.fun < state.lowest - rounding_of(new)) | (norm < state.least_norm)
        now_feasible = feasible | jnp.all(_open_misses(ends, new.x, reach) == 0)
        state = _State(
            ends,
            new,
            now_feasible,
            weight,
            reach,
            # The way to a kink says nothing of the curvature.
            step=jnp.where(feasible, search.step / speed, 0),
            direction=jnp.where(feasible & ~is_negligible, direction, 0),
            gradient=gradient,
            lowest=jnp.where(now_feasible, jnp.minimum(new.fun, state.lowest), jnp.inf),
            least_norm=jnp.where(feasible, jnp.minimum(norm, state.least_norm), jnp.inf),
            idle_steps=jnp.where(advances, 0, state.idle_steps + 1),
        )
        is_done = feasible & (
            _is_stationary(ends, new)
            | _ends_a_parabola(old, new, length(gradient), norm)
            | (is_negligible & is_fresh)
            | (state.idle_steps > _PATIENCE + new.x.size)
        )
        status = first_status(
            (~old.finite, Status.NON_FINITE),
            (is_done, Status.CONVERGED),
            (~now_feasible & (search.step == 0), Status.STALLED),
        )
        diagnostics = {
            "step": search.step / speed,
            "gradient_norm": length(gradient),
            "penalty_weight": weight,
        }
        return state, Report(_reported(state), status, search.trials, diagnostics)

    def _shortest(self, state: _State, misses: Array, weight: Array) -> Array:
        ends, point = state.ends, state.point
        if self.method == "steepest":
            return shortest_subgradient(point.grad, ends.normals, misses, weight)
        # The norm of (74) adds a value to a gradient, so it depends on the unit of x. With the
        # distance from the feasible set as that unit, the user's units make no difference.
        unit = length(ends.excess(point.x))
        return shortest_hypogradient(point.grad, ends.normals, misses / unit, weight)

    def _direction(self, state: _State, gradient: Array) -> tuple[Array, Array]:
        """The direction, and whether it is that of steepest descent."""
        if self.method != "conjugate":
            return -gradient, jnp.asarray(True)
        last = state.gradient
        carried = dot(gradient, gradient - last) / dot(last, last) * state.direction
        direction = state.ends.along(carried - gradient)
        helps = (dot(gradient, gradient - last) > 0) & (dot(direction, gradient) < 0)
        helps &= jnp.any(state.direction != 0)
        return jnp.where(helps, direction, -gradient), ~helps


def _ends_of(problem: Problem, x: Array) -> _Ends:
    constraints, zero = problem.constraints, jnp.zeros_like(x)
    assert constraints is not None
    offsets, normals = constraints(zero)[1], jax.jacrev(lambda x: constraints(x)[1])(zero)
    if not offsets.size:
        return _Ends(normals, offsets, normals, normals[:, :0])
    # Gram-Schmidt twice is as orthogonal as LAPACK's QR, and needs no compiling.
    first = eliminated(normals).inverse()
    second = eliminated(nearly := dot(first, normals)).inverse()
    return _Ends(normals, offsets, dot(second, nearly), dot(second, first).T)


def _open_misses(ends: _Ends, x: Array, reach: Array) -> Array:
    """The misses, with 0 for those that are only rounding."""
    misses = ends.misses(x)
    return jnp.where(jnp.abs(misses) <= epsilon(x) ** ROUNDING * reach, 0, misses)


def _first_move(point: Point, slope: Array) -> Array:
    """Short by every scale that is known, so as not to jump over the rim of a local minimum."""
    scales = positive_or(length(point.x), jnp.inf), positive_or(point.aux.value / slope, jnp.inf)
    move = _FIRST_MOVE * positive_or(jnp.minimum(*scales), 1)
    return jnp.maximum(move, epsilon(point.x) ** HALF * length(point.x))


def _is_stationary(ends: _Ends, point: Point) -> Array:
    return length(ends.along(point.grad)) <= epsilon(point.x) ** ROUNDING * length(point.grad)


def _ends_a_parabola(old: Point, new: Point, old_norm: Array, norm: Array) -> Array:
    """Whether one step took the whole gradient away. Down an exponential wall it nearly does too,
    far from any minimum, but the value then falls by much less than along a parabola."""
    share = (new.fun - old.fun) / dot(old.grad, new.x - old.x)
    left, eps = norm / old_norm, epsilon(new.x)
    # What a step from far away leaves can still be large beside the path.
    is_near = left * length(new.x - old.x) <= eps**FEASIBLE * new.aux.derivatives
    return (left <= eps**ROUNDING) & is_near & (jnp.abs(share - 0.5) < 0.01)


def _reported(state: _State) -> Point:
    """The point, ranked so that the loop keeps it though rounding has raised its value."""
    point = state.point
    original = Original(
        select(state.feasible, state.lowest, point.fun),
        original_of(point).violation,
        state.feasible,
        jnp.zeros_like(point.fun),
        state.ends.multipliers(point.grad),
    )
    return dataclasses.replace(point, _original=original)
