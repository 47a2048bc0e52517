"""Starts for a fit, from a scan over the scales that its data suggest.

The parameters that enter linearly are solved for at every trial (variable projection), so only the
few others are drawn. A population of the best trials is then bred for some rounds: each child has
one or two values drawn anew, or all of them nudged.
"""

import functools
import itertools
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.control import is_key
from diffopt._base.elimination import eliminated
from diffopt._base.linalg import dot, epsilon
from diffopt._base.tolerances import COARSE, HALF
from diffopt._problem.task import Task
from diffopt._solve.choice import surveyed
from diffopt._tracing.closure import Closure
from diffopt._tracing.jaxprs import largest_array
from diffopt._tracing.program import compiled
from diffopt._tracing.reading.survey import FAIR_WORK
from diffopt._tracing.roles import roles_in
from diffopt._tracing.sampling import MixesRowsError, sampled

_MOST_DRAWN, _MOST_SOLVED = 12, 32
_TRIALS, _PARENTS = 1024, 128
"""In a round."""
_OPENING_ROUNDS, _ROUNDS_FOR_EACH = 2, 4
"""Rounds of fresh draws, and rounds of breeding for each parameter that is drawn."""
_ROWS = 512
_ENTRIES_A_ROUND = 2e7
"""The most that a round may work out, where it cannot leave out rows."""
_DISTINCT = 1.01


class Scan:
    """`starts()` runs it. `trials` counts the points that it has tried."""

    def __init__(self, task: Task, x0: np.ndarray) -> None:
        assert task.functions.residuals is not None
        self.residuals, self.x0, self.trials = task.functions.residuals, x0, 0
        self.lower, self.upper = (
            np.broadcast_to(np.asarray(side, x0.dtype), x0.shape)
            for side in task.bounds or (-np.inf, np.inf)
        )
        self._task, self._random = task, np.random.default_rng(0)
        self._rows: np.ndarray | None = None
        self._size = _TRIALS

    @functools.cached_property
    def solved(self) -> np.ndarray:
        """The free parameters that enter linearly."""
        is_linear = roles_in(self.residuals, self.x0.size).is_linear
        return np.flatnonzero(is_linear & (self.lower < self.upper))

    @functools.cached_property
    def drawn(self) -> np.ndarray:
        return np.setdiff1d(np.flatnonzero(self.lower < self.upper), self.solved)

    @functools.cached_property
    def is_affordable(self) -> bool:
        """A loop of unknown length, as in a solver of ODEs, may never end at a wild trial."""
        found = surveyed(self._task)
        if found.obstacles or found.work > FAIR_WORK or not np.isfinite(self.x0).all():
            return False
        return 0 < self.drawn.size <= _MOST_DRAWN and self.solved.size <= _MOST_SOLVED

    @np.errstate(all="ignore")
    def starts(self, deadline: float) -> list[np.ndarray]:
        """The best first, and no two with nearly the same sum."""
        self._limit_work()
        pool = _Pool.of(self.residuals, self._random)
        rounds = _OPENING_ROUNDS + _ROUNDS_FOR_EACH * self.drawn.size
        points, sums = np.empty((0, self.x0.size), self.x0.dtype), np.empty(0)
        parents = max(self._size * _PARENTS // _TRIALS, 1)
        for turn in itertools.takewhile(lambda _: time.monotonic() < deadline, range(rounds)):
            if turn < _OPENING_ROUNDS:
                fresh = self._tried(self._draws(pool))
                points, sums = np.r_[points, fresh[0]], np.r_[sums, fresh[1]]
                order = np.argsort(sums, kind="stable")[:parents]
            else:  # each line of descent keeps its own best, so that they stay apart
                fresh = self._tried(
                    self._children(np.resize(points, (self._size, self.x0.size)), pool)
                )
                points, sums = np.r_[points, fresh[0]], np.r_[sums, fresh[1]]
                order = sums.reshape(-1, parents).argmin(axis=0) * parents + np.arange(parents)
            points, sums = points[order], sums[order]
        kept = list[int]()
        for index in np.argsort(sums)[: np.isfinite(sums).sum()]:
            if not kept or sums[index] > _DISTINCT * sums[kept[-1]]:
                kept.append(index)
        return list(points[kept])

    @np.errstate(all="ignore")
    def plainest(self, x: np.ndarray) -> np.ndarray:
        """Of the points that a symmetry of the model makes as good: a width that is not negative,
        a phase within one turn."""
        for _ in range(self.drawn.size + 1):
            trials, sums = self._tried(np.resize([x, *self._mirrored(x)], (self._size, x.size)))
            equals = trials[abs(sums - sums[0]) <= np.finfo(x.dtype).eps ** COARSE * sums[0]]
            if (plainer := min([x, *equals], key=self._oddness)) is x:
                break
            x = plainer
        return x

    def _mirrored(self, x: np.ndarray) -> Iterator[np.ndarray]:
        for flipped, other in itertools.product([[], *self.drawn[x[self.drawn] < 0]], self.drawn):
            turned = (np.array([1, 1, -1, -1]) * x[other] + np.pi * np.arange(4)) % (2 * np.pi)
            for value in x[other], -x[other], *turned:
                trial = x.copy()
                trial[other], trial[flipped] = value, -x[flipped]
                yield trial

    def _oddness(self, x: np.ndarray) -> tuple[Any, ...]:
        return (x[self.drawn] < 0).sum(), (x[self.solved] < 0).sum(), abs(x[self.drawn]).sum()

    def _limit_work(self) -> None:
        count = self.residuals.shapes().size
        work = max(surveyed(self._task).operations, 1) * largest_array(self.residuals.trace.part)
        if count > _ROWS:
            rows = np.sort(self._random.choice(count, _ROWS, replace=False))
            try:
                jax.eval_shape(sampled, self.residuals, self.x0, rows)
                self._rows, work = rows, work * _ROWS // count
            except MixesRowsError:
                pass
        self._size = 2 ** int(np.clip(np.log2(_ENTRIES_A_ROUND / work), 3, np.log2(_TRIALS)))

    def _tried(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.trials += len(points)
        points = np.clip(points, self.lower, self.upper).astype(self.x0.dtype)
        given = self.solved, (self.lower, self.upper), self._rows
        return jax.device_get(_projected(self.residuals, points, *given))

    def _draws(self, pool: "_Pool") -> np.ndarray:
        """Some keep their start. One that falls outside its bounds is drawn between them."""
        points = np.tile(self.x0.astype(float), (self._size, 1))
        for entry in self.drawn:
            values, low, high = pool.values(self._size), self.lower[entry], self.upper[entry]
            inside = low + (high - low) * self._random.random(self._size)
            inside = np.where(
                np.isfinite(inside),
                inside,
                np.where(low > -np.inf, low + abs(values), high - abs(values)),
            )
            values = np.where((low <= values) & (values <= high), values, inside)
            points[:, entry] = np.where(
                self._random.random(self._size) < 0.9, values, self.x0[entry]
            )
        return points

    def _children(self, parents: np.ndarray, pool: "_Pool") -> np.ndarray:
        random, shape = self._random, parents.shape
        is_fresh = random.random(shape) < 1 / max(self.drawn.size, 2)
        is_fresh &= random.random((self._size, 1)) < 0.7
        # The others tell how far a value may move: a position is no larger for a later origin.
        others = parents[random.permutation(self._size)]
        spread = np.where(
            random.random(shape) < 0.5, parents, np.minimum(abs(others - parents), abs(parents))
        )
        nudges = spread * random.normal(size=shape) * 10 ** random.uniform(-2.5, 0, (self._size, 1))
        nudged = parents + np.where(is_fresh.any(axis=1, keepdims=True), 0, nudges)
        return np.where(is_fresh, self._draws(pool), nudged)


class _Pool(NamedTuple):
    """Values that a parameter may have, if it has the unit of some of the data, or its inverse."""

    series: list[np.ndarray]
    """The different values in each array of data, in order."""
    random: Any

    @classmethod
    def of(cls, residuals: Closure, random: Any) -> "_Pool":
        arrays = (
            np.asarray(a)
            for a in residuals.numbers
            if not is_key(a) and np.asarray(a).dtype.kind in "fiu"
        )
        rows = (row for a in arrays if a.size > 2 for row in _series_in(a))
        series = [np.unique(row[np.isfinite(row)]).astype(float) for row in rows]
        return cls([values for values in series if values.size > 2], random)

    def values(self, count: int) -> np.ndarray:
        random = self.random

        def between(low: float, high: float) -> np.ndarray:
            return np.exp(random.uniform(np.log(low), np.log(high), count))

        plain = [between(0.1, 10), random.uniform(0, 4, count), between(1e-12, 1e12)]
        sizes, places = [], []
        for values in self.series:
            span, farthest = np.ptp(values), abs(values).max()
            step = min(np.median(np.diff(values)), span / 10)
            lengths = between(step / 2, 3 * span), between(farthest / 30, 30 * farthest)
            waves = random.uniform(0, np.pi / step, count) / random.choice([1, 2 * np.pi], count)
            sizes += [
                *lengths,
                1 / lengths[0],
                1 / lengths[1],
                waves,
                lengths[0] ** random.choice([-2, 2], count),
            ]
            places += 2 * [np.interp(random.random(count), np.linspace(0, 1, values.size), values)]
        signed = np.array(plain + sizes) * random.choice([1, 1, 1, -1], count)
        families = np.r_[signed, np.reshape(places, (-1, count))]
        return families[random.integers(len(families), size=count), np.arange(count)]


def _series_in(array: np.ndarray) -> list[np.ndarray]:
    """A few long rows or columns are so many quantities."""
    if array.ndim == 2 and min(array.shape) <= 4:
        return list(array if len(array) <= 4 else array.T)
    return [array.ravel()]


@compiled
def _projected(
    residuals: Closure,
    points: Array,
    solved: Array,
    bounds: tuple[Array, Array],
    rows: Array | None,
) -> tuple[Array, Array]:
    """The points with their best linear parameters, and the sums of squares there."""

    def project(x: Array) -> tuple[Array, Array]:
        def at(linear: Array) -> Any:
            return sampled(residuals, x.at[solved].set(linear), rows)

        zeros = jnp.zeros(len(solved), x.dtype)
        offsets, change, is_aliased = jax.linearize(at, zeros, has_aux=True)
        columns = jax.vmap(change)(jnp.eye(len(solved), dtype=x.dtype))
        best = eliminated(jnp.vstack([columns, offsets]), epsilon(x) ** HALF).weights[-1, :-1]
        x = jnp.clip(x.at[solved].set(best), *bounds)
        total = jnp.sum((offsets + dot(x[solved], columns)) ** 2)
        return x, jnp.where(jnp.isnan(total) | is_aliased, jnp.inf, total)

    return jax.vmap(project)(points)
