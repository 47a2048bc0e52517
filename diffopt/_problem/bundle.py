"""What the subgradients near the result say about it: its stationarity and its multipliers.

At a kink no single subgradient is small, but some weighted mean of the nearby ones is. Those that
the solver met in its last steps are kept, and the shortest mean is found when someone asks.
In a constrained solve each of them is the gradient of a Lagrangian, so the same weights, applied
to its multipliers, give the multipliers of the solution.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.control import is_traced
from diffopt._base.host import on_host
from diffopt._base.tolerances import COARSE, FINE, NEARBY
from diffopt._problem.problem import Point, Problem, original_of
from diffopt._problem.result import Multipliers

_MAX_ENTRIES = 2**18
_MIN_SAMPLES = 8


class Samples(NamedTuple):
    """Recent evaluations, one a row: x, the gradient, the value and the multipliers.

    They are one array, as XLA will not make one kernel of a loop that writes two large ones.
    """

    rows: Array

    @classmethod
    def filled_with(cls, point: Point) -> "Samples":
        size, row = point.x.size, _row_of(point)
        count = min(2 * size + 16, max(_MAX_ENTRIES // size, _MIN_SAMPLES))
        return cls(jnp.broadcast_to(row, (count, row.size)))

    def with_row(self, step: Array, point: Point) -> "Samples":
        """The oldest row replaced, part by part: XLA joins arrays one entry at a time."""
        rows, place = self.rows, [step % len(self.rows), jnp.zeros_like(step)]
        for part in _parts_of(point):
            rows = lax.dynamic_update_slice(rows, part[None], place, allow_negative_indices=False)
            place[1] += part.size
        return Samples(rows)


def _parts_of(point: Point) -> list[Array]:
    return [point.x, point.grad, point.fun[None], original_of(point).multipliers]


def _row_of(point: Point) -> Array:
    return lax.concatenate(_parts_of(point), 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bundle:
    """In a batch, each array has a first axis more."""

    best: Array
    """As a row of the samples."""
    samples: Samples | None
    """The loop adds these."""
    bounds: Array
    """Two rows."""
    offsets: Array
    """Zeros that are added to the multipliers, and carry their derivative."""
    inequalities: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def at(cls, problem: Problem, best: Point) -> "Bundle":
        inequalities = problem.constraints and jax.eval_shape(problem.constraints, best.x)[0].size
        bounds = problem.bounds or [jnp.full_like(best.x, side) for side in (-np.inf, np.inf)]
        return cls(
            _row_of(best),
            None,
            jnp.stack(bounds),
            jnp.zeros_like(original_of(best).multipliers),
            inequalities or 0,
        )

    def stationarity(self) -> Array:
        return self._summary()[..., 0]

    def gap(self) -> Array:
        return np.full(self.best.shape[:-1], np.inf, self.best.dtype)  # type: ignore[return-value]

    def is_flat(self) -> bool:
        """Whether every gradient that was seen near the result is 0."""
        return not np.nan_to_num(_nearby(*map(np.asarray, self._arrays())).grad).any()

    def mean_multipliers(self) -> Multipliers:
        mean = self._summary()[..., 1:] + self.offsets
        return Multipliers(mean[..., : self.inequalities], mean[..., self.inequalities :])

    def with_change(self, change: Multipliers) -> "Bundle":
        return dataclasses.replace(self, offsets=jnp.concatenate([change.ineq, change.eq]))

    def _arrays(self) -> list[Array]:
        return jax.tree.leaves((self.best, self.samples, self.bounds))

    def _summary(self) -> Array:
        summarise = np.vectorize(_summary, signature="(w),(k,w),(2,n)->(m)")
        arrays = self._arrays()
        if not is_traced(self):
            return jnp.asarray(summarise(*arrays))
        like = self.best[..., 2 * self.bounds.shape[-1] :]
        return on_host(summarise, like, *lax.stop_gradient(arrays), vmap_method="broadcast_all")


class _Nearby(NamedTuple):
    grad: np.ndarray
    """Rows that are too far from the result are NaN."""
    has_objective: np.ndarray
    """False for the normals that a switching field gives outside the feasible set."""
    unabsorbed: np.ndarray
    """Rows for the least and the most of a gradient's entry that the bounds do not absorb."""
    multipliers: np.ndarray


@np.errstate(all="ignore")
def _nearby(best: np.ndarray, samples: np.ndarray, bounds: np.ndarray) -> _Nearby:
    count, eps = bounds.shape[1], np.finfo(best.dtype).eps
    parts = np.hsplit(np.vstack([best, samples]), [count, 2 * count, 2 * count + 1])
    x, grad, fun, multipliers = parts[0], parts[1], parts[2][:, 0], parts[3]
    size = np.abs(x[0]).max(initial=1)
    radius, distance = eps**NEARBY * size, np.abs(x - x[0]).max(axis=1)
    # Along a flat valley the last steps may rest a little way off, at the very same value.
    noise = eps**FINE * size * np.abs(grad).max(axis=1)
    is_level = (np.abs(fun - fun[0]) <= noise) & (distance <= eps**COARSE * size)
    is_near = (distance <= radius) | is_level
    least = np.where(x[0] >= bounds[1] - radius, 0, -np.inf)
    most = np.where(x[0] <= bounds[0] + radius, 0, np.inf)
    grad = np.where(is_near[:, None], grad, np.nan)
    return _Nearby(grad, np.isfinite(fun), np.stack([least, most]), multipliers)


@np.errstate(all="ignore")
def _summary(best: np.ndarray, samples: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The stationarity, and then the multipliers."""
    grad, has_objective, unabsorbed, multipliers = _nearby(best, samples, bounds)
    weights = _best_weights(grad, has_objective, unabsorbed)
    free = np.clip(weights @ np.where(np.isfinite(grad), grad, 0), *unabsorbed)
    return np.append(np.linalg.norm(free), weights @ np.nan_to_num(multipliers)).astype(best.dtype)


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
