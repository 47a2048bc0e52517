"""How far each piece of a solved path is from the solution, judged at nodes of a finer rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._tracing.tapes.playing import taped
from diffopt.models.variational import _basis
from diffopt.models.variational._pieces import Pieces, applied
from diffopt.models.variational._transcription import Problem, at_all_nodes, rule, typical_sizes

_BISECTIONS = 48
_JUMP = 1e-3
"""The share of a change between two nodes that a jump keeps after all bisections."""


class Errors(NamedTuple):
    integrals: np.ndarray
    """That of F, and then those that are constrained."""
    size: float
    """The integral of |F|."""
    approximation: np.ndarray
    """For each piece, the larger of the relative errors of x and of the integrals."""
    excess: np.ndarray
    """For each piece, by how much it breaks `ineq`, relative to the size of that."""
    violation: float
    has_jump: bool

    @property
    def fun(self) -> float:
        return float(self.integrals[0])

    @property
    def overall(self) -> np.ndarray:
        return np.maximum(self.approximation, self.excess)


def errors_of(problem: Problem, path: Pieces) -> Errors:
    durations = path.length * np.diff(path.knots)
    begins = float(problem.functional.interval[0]) + path.length * path.knots[:-1]

    def sampled(nodes: np.ndarray, jets: np.ndarray) -> list[np.ndarray]:
        return jax.device_get(_sample(problem, begins[:, None] + durations[:, None] * nodes, jets))

    nodes, weights, table = rule(path.order, path.degree, len(durations))
    values = sampled(nodes, applied(table, durations, path.coefficients))[0]
    solved = np.sum((durations[:, None] * weights)[..., None] * values, axis=1)

    angles, weights = _basis.quadrature(path.order, 4 * path.degree)
    nodes, weights = np.sin(np.pi * angles / 2) ** 2, weights * np.pi / 2 * np.sin(np.pi * angles)
    values, limits, jumps = sampled(nodes, path.within_each(nodes))
    weights = (durations[:, None] * weights)[..., None]
    with np.errstate(all="ignore"):  # a NaN becomes an infinite error below
        fine = np.sum(weights * values, axis=1)
        sizes = np.nansum(weights * np.abs(values), axis=(0, 1))
        # An integrand that vanishes on the path is measured by what it is beside it.
        beside = path.within_each(nodes) + 1e-3 * typical_sizes(path)[:, None, None]
        sizes += np.nansum(weights * np.abs(sampled(nodes, beside)[0] - values), axis=(0, 1))
        quadrature = np.max(np.abs(fine - solved) / np.where(sizes > 0, sizes, 1), axis=1)
        tail = np.max(np.abs(path.series[0, :, -2:]) / typical_sizes(path)[0], axis=(1, 2))
        reach = np.nanmax(np.abs(np.r_[limits, sampled(nodes, beside)[1]]), (0, 1), initial=0)
        excess = np.max(limits / np.where(reach > 0, reach, 1), axis=(1, 2), initial=0)
    misses = np.abs(fine.sum(axis=0)[1:] - np.asarray(problem.side_values))
    return Errors(
        integrals=fine.sum(axis=0),
        size=float(sizes[0]),
        approximation=np.nan_to_num(np.maximum(quadrature, tail), nan=np.inf, posinf=np.inf),
        excess=np.nan_to_num(excess, nan=np.inf, posinf=np.inf),
        violation=float(np.max(np.r_[limits.ravel(), misses, 0])),
        has_jump=bool(np.any(jumps > 1e-9 * sizes / path.length)),
    )


@taped
def _sample(problem: Problem, times: Array, jets: Array) -> tuple[Array, Array, Array]:
    """The integrands and `ineq` at the nodes, and the jumps of the former from node to node."""
    in_turn = jets.reshape(len(jets), -1, jets.shape[-1]).swapaxes(0, 1)
    jumps = jax.vmap(lambda *a: _jump(problem, *a))(times.ravel()[1:], in_turn[:-1], in_turn[1:])
    values, limits = (at_all_nodes(f, times, jets) for f in (problem.integrands, problem.limits))
    return values, limits, jumps


def _jump(problem: Problem, t: Array, one: Array, other: Array) -> Array:
    """What is left of the integrands' change between two states, when bisection has closed in.

    Derivatives do not see such a jump, so a path through it may be stationary and no minimum.
    """

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        in_first = change(ends[0], middle).max() >= change(middle, ends[1]).max()
        return jnp.where(in_first, ends[0], middle), jnp.where(in_first, middle, ends[1])

    def change(a: Array, b: Array) -> Array:
        return jnp.abs(problem.integrands(t, a) - problem.integrands(t, b))

    left = change(*jax.lax.fori_loop(0, _BISECTIONS, halve, (one, other)))
    noise = 1e-9 * jnp.abs(problem.integrands(t, one))
    return jnp.where(left > _JUMP * change(one, other) + noise, left, 0)
