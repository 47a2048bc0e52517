"""Limited-memory BFGS for nonsmooth objectives."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.linalg import dot, largest, length, positive_or
from diffopt._problem.problem import Point, Problem
from diffopt.solvers._parts.restarts import Move, RoundSolver
from diffopt.solvers._parts.wolfe import wolfe_search

_SCALE_SMOOTHING = 0.1


class _Method(NamedTuple):
    """Pairs (s, y) in a ring, for the compact form of Byrd, Nocedal and Schnabel (1994)."""

    shifts: Array
    changes: Array
    curvatures: Array
    """s . y for each pair."""
    inverse: Array
    """The inverse of the triangular matrix of s_i . y_j, for pair i no newer than pair j."""
    pairs: Array
    scale: Array
    gradient_unit: Array
    direction: Array


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class LBFGS(RoundSolver):
    """Limited-memory BFGS with a weak Wolfe line search. Its memory is linear in n.

    The usual scale of the first matrix, s.y / y.y, collapses at kinks, where y stays large as s
    shrinks. This uses the longer s.s / s.y, averaged over about ten steps. Where more kinks meet
    than it has memory for, the last digits come slowly, and it may end at the step limit.

    Args:
        memory: the number of steps remembered. Each takes two vectors.
        xtol: as in `RAlgorithm`.
    """

    memory: int = 30

    handles_kinks: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if type(self.memory) is not int or self.memory < 1:
            raise ValueError(f"memory must be a whole number of at least 1, not {self.memory!r}")

    def default_max_steps(self, size: int) -> int:
        return 10_000

    def _patience(self, size: int) -> int:
        return 10 * (min(size, self.memory) + 10)

    def _fresh(self, point: Point, step: Array) -> _Method:
        unit = positive_or(largest(point.grad), 1)
        gradient, dtype = point.grad / unit, point.x.dtype
        rows = jnp.zeros((self.memory, gradient.size), dtype)
        square = jnp.zeros((self.memory, self.memory), dtype)
        scale = step / positive_or(length(gradient), 1)
        pairs = jnp.asarray(0, int)
        return _Method(rows, rows, square[0], square, pairs, scale, unit, -scale * gradient)

    def _move(self, problem: Problem, method: _Method, point: Point, best: Point) -> Move:
        search = wolfe_search(problem, point, method.direction)
        gradient = search.end.grad / method.gradient_unit
        change = gradient - point.grad / method.gradient_unit
        method = _remember(method, search.end.x - point.x, change)
        method = method._replace(direction=-_inverse_hessian_times(method, gradient))
        exhausted = ~search.found | ~(dot(gradient, method.direction) < 0)
        return Move(method, search.end, search.lowest, search.trials, search.blocked, exhausted)


def _remember(method: _Method, shift: Array, change: Array) -> _Method:
    slot = method.pairs % method.curvatures.size
    is_new = jnp.arange(method.curvatures.size) == slot
    shifts = lax.dynamic_update_index_in_dim(method.shifts, shift, slot, 0)
    curvature = dot(shift, change)
    # Dropping the oldest pair drops a row and column of the inverse; a new pair adds a column.
    kept = jnp.where(is_new[:, None] | is_new[None], 0, method.inverse)
    column = (is_new.astype(shift.dtype) - dot(kept, dot(shifts, change))) / curvature
    drift = (dot(shift, shift) / curvature / method.scale) ** _SCALE_SMOOTHING
    return method._replace(
        shifts=shifts,
        changes=lax.dynamic_update_index_in_dim(method.changes, change, slot, 0),
        curvatures=jnp.where(is_new, curvature, method.curvatures),
        inverse=jnp.where(is_new[None], column[:, None], kept),
        pairs=method.pairs + 1,
        scale=jnp.where(method.pairs == 0, curvature / dot(change, change), drift * method.scale),
    )


def _inverse_hessian_times(method: _Method, gradient: Array) -> Array:
    """The two-loop recursion, with each loop as one product."""
    first = dot(method.inverse, dot(method.shifts, gradient))
    middle = method.scale * (gradient - dot(first, method.changes))
    second = dot(method.curvatures * first - dot(method.changes, middle), method.inverse)
    return middle + dot(second, method.shifts)
