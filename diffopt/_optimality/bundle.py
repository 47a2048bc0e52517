"""What the subgradients near the result say about it: its stationarity and its multipliers.

At a kink no single subgradient is small, but some weighted mean of the nearby ones is. Those that
the solver met in its last steps are kept, and the shortest mean is found when someone asks.
In a constrained solve each of them is the gradient of a Lagrangian, so the same weights, applied
to its multipliers, give the multipliers of the solution.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.control import is_traced
from diffopt._base.linalg import epsilon, largest
from diffopt._base.tolerances import COARSE, FINE, NEARBY
from diffopt._problem.problem import Point, Problem, original_of
from diffopt._problem.result import Multipliers

_MAX_ENTRIES = 2**18
_MIN_SAMPLES = 8


class Samples(NamedTuple):
    """Recent evaluations, one a row."""

    x: Array
    grad: Array
    fun: Array
    multipliers: Array

    @classmethod
    def of(cls, point: Point) -> "Samples":
        """One row."""
        return cls(point.x, point.grad, point.fun, original_of(point).multipliers)

    @classmethod
    def filled_with(cls, point: Point) -> "Samples":
        size = point.x.size
        rows = min(2 * size + 16, max(_MAX_ENTRIES // size, _MIN_SAMPLES))
        return jax.tree.map(lambda row: jnp.broadcast_to(row, (rows, *row.shape)), cls.of(point))

    def with_row(self, step: Array, point: Point) -> "Samples":
        """The oldest row replaced."""
        index = step % self.fun.size
        return jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0),
            self,
            Samples.of(point),
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bundle:
    grad: Array
    """Rows that are too far from the result are NaN."""
    has_objective: Array
    """False for the normals that a switching field gives outside the feasible set."""
    multipliers: Array
    unabsorbed: Array
    """Rows for the least and the most of a gradient's entry that the bounds do not absorb."""
    inequalities: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def around(cls, problem: Problem, best: Samples, samples: Samples) -> "Bundle":
        inequalities = problem.constraints and jax.eval_shape(problem.constraints, best.x)[0].size
        return cls._around(best, samples, problem.bounds, inequalities or 0)

    @staticmethod
    @jax.jit(static_argnames="inequalities")
    def _around(best: Samples, samples: Samples, bounds: Any, inequalities: int) -> "Bundle":
        rows = jax.tree.map(lambda row, rest: jnp.concatenate([row[None], rest]), best, samples)
        eps, size = epsilon(best.x), jnp.maximum(largest(best.x), 1)
        radius, distance = eps**NEARBY * size, jnp.max(jnp.abs(rows.x - best.x[None]), axis=1)
        # Along a flat valley the last steps may rest a little way off, at the very same value.
        noise = eps**FINE * size * jnp.max(jnp.abs(rows.grad), axis=1)
        is_level = (jnp.abs(rows.fun - best.fun) <= noise) & (distance <= eps**COARSE * size)
        near = ((distance <= radius) | is_level)[:, None]
        lower, upper = bounds or (-jnp.inf, jnp.inf)
        least = jnp.where(best.x >= upper - radius, 0, -jnp.inf)
        most = jnp.where(best.x <= lower + radius, 0, jnp.inf)
        return Bundle(
            jnp.where(near, rows.grad, jnp.nan),
            jnp.isfinite(rows.fun),
            rows.multipliers,
            jnp.stack([least, most]).astype(best.x.dtype),
            inequalities,
        )

    def stationarity(self) -> Array:
        mean = _weighted_mean(self._weights(), jnp.where(jnp.isfinite(self.grad), self.grad, 0))
        free = jnp.clip(mean, self.unabsorbed[..., 0, :], self.unabsorbed[..., 1, :])
        return jnp.linalg.norm(free, axis=-1)

    def is_flat(self) -> bool:
        """Whether every gradient that was seen near the result is 0."""
        return not np.nan_to_num(self.grad).any()

    def mean_multipliers(self) -> Multipliers:
        mean = _weighted_mean(self._weights(), jnp.nan_to_num(self.multipliers))
        return Multipliers(mean[..., : self.inequalities], mean[..., self.inequalities :])

    def _weights(self) -> Array:
        solve = np.vectorize(_best_weights, signature="(k,n),(k),(2,n)->(k)")
        arrays = self.grad, self.has_objective, self.unabsorbed
        if not is_traced(self):
            return jnp.asarray(solve(*arrays))
        form = jax.ShapeDtypeStruct(self.has_objective.shape, self.grad.dtype)
        return jax.pure_callback(solve, form, *arrays, vmap_method="broadcast_all")


def _best_weights(
    grad: np.ndarray, has_objective: np.ndarray, unabsorbed: np.ndarray
) -> np.ndarray:
    """Entries on a bound are left out, and taken back in if the bound cannot absorb their mean."""
    counted = np.isinf(unabsorbed).all(axis=0)
    while True:
        weights = _shortest_mean(grad, has_objective, counted)
        mean = weights @ np.where(np.isfinite(grad), grad, 0)
        missed = ~counted & (np.abs(np.clip(mean, *unabsorbed)) > 0)
        if not missed.any():
            return weights
        counted |= missed


def _weighted_mean(weights: Array, rows: Array) -> Array:
    return jnp.sum(weights[..., None] * rows, axis=-2)


def _shortest_mean(grad: np.ndarray, has_objective: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Weights >= 0 for the shortest sum of rows; those of objective rows add up to 1."""
    from scipy.optimize import nnls

    usable = np.isfinite(grad).all(axis=1)
    if not (usable & has_objective).any():
        return np.full(len(grad), np.nan, grad.dtype)
    columns, counts = (
        np.array(grad[usable].T[counted], float),
        np.array(has_objective[usable], float),
    )
    columns /= np.abs(columns[:, counts > 0]).max(initial=0) or 1
    # Fitting the extra row to 1 scales the weights of the shortest mean, but keeps their ratios.
    system = np.vstack([columns, counts])
    found = nnls(system, np.arange(len(system)) == len(columns), maxiter=100 * len(counts))[0]
    weights = np.zeros(len(grad), grad.dtype)
    weights[usable] = found / (found @ counts)
    return weights
