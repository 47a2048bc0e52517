"""Many starts at once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from diffopt._base.control import is_traced
from diffopt._base.display import Block, Displayed, Table, show
from diffopt._base.inputs import as_point, warn_if_precision_is_lost
from diffopt._base.options import require_range
from diffopt._base.tolerances import COARSE, HALF
from diffopt._problem.result import Result
from diffopt._solve.batch import batch_map, batch_size
from diffopt._solve.implicit import solve_differentiably
from diffopt._solve.minimize import prepare
from diffopt.solvers._parts.solver import Solver

_SHOWN = 10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class MultistartResult(Displayed):
    """The solves from all starts, and the distinct minima among them. It prints as a table."""

    results: Result
    """One row for each start; `results[i]` is a `Result` of its own."""
    _tolerance: float | None = dataclasses.field(metadata={"static": True})

    @property
    def best(self) -> Result:
        """The lowest of those that converged; if none did, the least violating and then lowest."""
        results = self.results
        violation = jnp.where(results.success, 0, results.violation)
        first = jnp.lexsort((results.fun, violation, ~results.success))[0]
        return jax.tree.map(lambda rows: rows[first], results)

    @property
    def distinct(self) -> tuple[Result, ...]:
        """One result for each minimum that was found, lowest first."""
        return tuple(self.results[members[0]] for members in self._groups)

    @property
    def counts(self) -> tuple[int, ...]:
        """How many starts led to each of `distinct`."""
        return tuple(map(len, self._groups))

    @functools.cached_property
    def _groups(self) -> list[list[int]]:
        if is_traced(self.results):
            raise TypeError("The number of distinct minima is not known under jit; ask outside it")
        results = self.results
        x = np.hstack([np.reshape(a, (len(results), -1)) for a in jax.tree.leaves(results.x)])
        converged = [int(i) for i in np.argsort(results.fun) if np.asarray(results.success)[i]]
        if not converged:
            return []
        # Each unknown is judged by how far apart its values lie, and by its own precision.
        eps = np.finfo(x.dtype).eps
        spread = np.maximum(np.ptp(x[converged], axis=0), 1)
        near = self._tolerance or eps**COARSE * spread + eps**HALF * np.abs(x[converged]).max(
            axis=0
        )
        groups: list[list[int]] = []
        for index in converged:
            same = np.all(np.abs(x[[group[0] for group in groups]] - x[index]) <= near, axis=1)
            if same.any():
                groups[same.argmax()].append(index)
            else:
                groups.append([index])
        return groups

    def _blocks(self) -> list[Block]:
        if is_traced(self.results):
            return ["MultistartResult(traced)"]
        shown = [(self.results[group[0]], len(group)) for group in self._groups[:_SHOWN]]
        rows = [(show(r.fun), str(count), " ".join(show(r.x).split())) for r, count in shown]
        summary = (
            f"{len(self.results)} starts: {self.results.message}; {len(self._groups)} distinct"
        )
        if len(self._groups) > _SHOWN:
            summary += f", of which these are the lowest {_SHOWN}"
        return [summary, Table(("fun", "starts", "x"), rows)] if rows else [summary]


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    solver: Solver | None = None,
    *,
    tolerance: float | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> MultistartResult:
    """Minimise from many starts in one compiled batch, and group the minima found.

    Args:
        fun: as in `minimize`.
        starts: a list of starts; or an array, or a pytree of arrays, with one start a row.
        solver: as in `minimize`.
        tolerance: two minima are the same if no entry of x differs by more than this. The default
            is eps^(1/4), 1e-4 in float64, times the spread of that entry if that is above 1.
        mesh: a `jax.sharding.Mesh` over whose devices the starts are spread.
        **options: those of `minimize`, except `time_limit`, `resume`, `callback` and `log`.

    >>> import diffopt, jax.numpy as jnp
    >>> found = diffopt.multistart(lambda x: jnp.abs(x**2 - 1) + x / 2, [-2.0, -0.5, 0.6, 1.5])
    >>> [float(minimum.x.round(6)) for minimum in found.distinct], found.counts
    ([-1.0, 1.0], (2, 2))
    """
    require_range("tolerance", tolerance, optional=True)
    warn_if_precision_is_lost(starts)
    if (
        type(starts) in (list, tuple)
        and starts
        and (type(starts) is list or np.ndim(starts[0]) == 0)
    ):
        members = [as_point(start, "starts") for start in starts]
        starts = jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)
    starts = as_point(starts, "starts")
    batch_size(starts, "starts")
    task, _, _, plan = prepare(
        fun, jax.tree.map(lambda rows: rows[0], starts), solver, sign=1, **options
    )
    return MultistartResult(batch_map(_solve_one, starts, args=(task, plan), mesh=mesh), tolerance)


def _solve_one(x0: Any, task: Any, plan: Any) -> Result:
    return solve_differentiably(task, x0, plan)
