"""Backtracking on the objective with its barrier and an l1 penalty for the constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import select, when
from diffopt._base.linalg import dot, largest, positive_or
from diffopt._optimality.lifted import Lifted, Placed
from diffopt.solvers._parts.newton import Direction, NewtonSystem

_ARMIJO = 1e-4
_MAX_TRIALS = 40


class Merit(NamedTuple):
    barrier: Array
    penalties: Array
    noise: Array
    """A rise this small may be rounding."""


class Search(NamedTuple):
    placed: Placed
    part: Array
    """Of the step that was asked for; 0 if no part would do."""
    trials: Array
    bend: Direction


def search(
    lifted: Lifted,
    system: NewtonSystem,
    start: Placed,
    step: Direction,
    length: Array,
    merit: Merit,
    skip: Array,
) -> Search:
    """Along `length` times `step`. If all of that fails, the path is bent by a second-order
    correction, which lets it follow curved kinks and constraints."""
    cones, expansion = system.cones, system.expansion
    straight = Direction(*map(jnp.zeros_like, step))
    slope, broken = (
        system.slope(merit.barrier, step),
        dot(merit.penalties, jnp.abs(start.infeasibility)),
    )
    # Negative curvature across the constraints can make the penalties too weak for descent.
    boost = jnp.where(slope > broken, 2 * slope / positive_or(broken, jnp.inf), 1)
    slope = jnp.minimum(slope - boost * broken, 0)

    def rise(new: Placed) -> Array:
        logs = cones.sum(cones.logs(new.slack) - cones.logs(start.slack))
        penalty = dot(merit.penalties, jnp.abs(new.infeasibility)) - broken
        return new.value - start.value - merit.barrier * logs + boost * penalty

    def correction(_: Direction) -> Direction:
        rows = cones.view(lifted.value_and_rows(start.z + length * step.z, cones.has_barrier)[1])
        expected = (1 - length) * (expansion.rows + cones.slack) - cones.slack - length * step.slack
        found = system.solve(straight.z, rows - expected, straight.slack)
        sizes = (largest(z / expansion.units) for z in (found.z, length * step.z))
        return select(jnp.less(*sizes), found, straight)

    def attempt(last: Search) -> Search:
        bend = when(last.trials == 1, correction, last.bend)
        part = 0.5 ** jnp.maximum(last.trials - 1, 0).astype(length.dtype)
        x = (start.z + part * length * step.z + part**2 * bend.z)[: lifted.outline.size]
        x = x if lifted.bounds is None else jnp.clip(x, *lifted.bounds)
        new = lifted.place(x, cones.unturned(cones.slack + part * length * step.slack))
        is_good = rise(new) <= _ARMIJO * part * length * slope + merit.noise
        return Search(
            select(is_good, new, start), jnp.where(is_good, part, 0), last.trials + 1, bend
        )

    first = Search(start, skip.astype(length.dtype), jnp.asarray(0, int), straight)
    return lax.while_loop(
        lambda last: (last.part == 0) & (last.trials < _MAX_TRIALS), attempt, first
    )
