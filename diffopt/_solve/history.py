"""The record of a solve's steps.

Under `jit` there is a row for every step allowed. Otherwise the compiled loop writes to a short
ring, which the driver empties after each stretch, so that a step costs one row.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.layout import Layout
from diffopt._problem.result import History
from diffopt._problem.task import Task

_MAX_BYTES_OF_X = 2**27
_RING_ENTRIES = 2**16
_LEAST_RING = 8


class Room(NamedTuple):
    rows: int
    has_x: bool

    @classmethod
    def of(cls, layout: Layout, max_steps: int, longest_ring: int | None) -> "Room":
        """None for no ring, but a row for every step."""
        has_x = (max_steps + 1) * layout.size * layout.dtype.itemsize <= _MAX_BYTES_OF_X
        if longest_ring is None:
            return cls(max_steps + 1, has_x)
        ring = _RING_ENTRIES // (layout.size if has_x else 1)
        return cls(int(np.clip(ring, _LEAST_RING, longest_ring)), has_x)


def blank_history(room: Room, x: Any, diagnostics: Iterable[str], xp: Any = jnp) -> History:
    blank = xp.full(room.rows, np.nan, x.dtype)
    return History(
        fun=blank,
        best=blank,
        violation=blank,
        nfev=xp.zeros(room.rows, jax.dtypes.canonicalize_dtype(int)),
        x=xp.full((room.rows, x.size), np.nan, x.dtype) if room.has_x else None,
        diagnostics=dict.fromkeys(diagnostics, blank),
    )


def with_row(history: History, step: Array, row: History) -> History:
    missing = jnp.asarray(jnp.nan)
    diagnostics = {name: row.diagnostics.get(name, missing) for name in history.diagnostics}
    row = dataclasses.replace(row, x=None if history.x is None else row.x, diagnostics=diagnostics)

    def write(column: Array, entry: Array) -> Array:
        entry = jnp.asarray(entry, column.dtype)
        return lax.dynamic_update_index_in_dim(column, entry, step % len(column), 0)

    return jax.tree.map(write, history, row)


@dataclasses.dataclass
class Recorder:
    """Gathers the rows of a ring in NumPy, where no length needs a compilation."""

    _parts: list[tuple[int, History]] = dataclasses.field(default_factory=list)
    """Each with the step of its last row."""

    def collect(self, ring: History, step: int) -> None:
        """Take the new rows, up to that of `step`."""
        rows = np.arange(self._parts[-1][0] + 1 if self._parts else 0, step + 1) % len(ring.fun)
        self._parts.append((step, jax.tree.map(lambda column: np.asarray(column)[rows], ring)))

    def begin_with(self, rows: History) -> None:
        self._parts = [(len(rows.fun) - 1, rows)]

    def whole(self) -> History:
        return jax.tree.map(lambda *parts: np.concatenate(parts), *(p for _, p in self._parts))


def in_users_terms(task: Task, history: History) -> History:
    x = None if history.x is None else task.layout.unravel(history.x)
    return dataclasses.replace(
        history, fun=task.sign * history.fun, best=task.sign * history.best, x=x
    )


def in_flat_terms(task: Task, history: History, diagnostics: Iterable[str]) -> History:
    """The inverse of `in_users_terms`, in NumPy. The diagnostics that it lacks are NaN."""
    own = jax.device_get(history)
    columns = [np.reshape(leaf, (len(own.fun), -1)) for leaf in jax.tree.leaves(own.x)]
    series = {name: own.diagnostics.get(name, np.nan * own.fun) for name in diagnostics}
    x = np.hstack(columns) if columns else None
    return History(task.sign * own.fun, task.sign * own.best, own.violation, own.nfev, x, series)
