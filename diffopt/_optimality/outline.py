"""Where each kink, constraint and bound lies among the rows and unknowns of the lifted problem."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.layout import flatten
from diffopt._base.linalg import padded


class Site(NamedTuple):
    """Where one kink of the program lies among the rows and among the t."""

    first_row: int
    first_entry: int
    shape: tuple[int, int]
    """How many rows each entry has, and how many entries there are."""
    is_norm: bool

    @property
    def rows(self) -> slice:
        return slice(self.first_row, self.first_row + self.shape[0] * self.shape[1])

    @property
    def entries(self) -> slice:
        return slice(self.first_entry, self.first_entry + self.shape[1])

    def of(self, rows: Any) -> Any:
        """Its part of a vector over all rows, as [row, entry]."""
        return rows[self.rows].reshape(self.shape)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Outline:
    """It holds no function, so problems with the same one share what is traced for it."""

    size: int
    """Of x."""
    sites: tuple[Site, ...] = ()
    inequalities: int = 0
    equalities: int = 0
    has_bounds: bool = False

    @property
    def norms(self) -> list[Site]:
        return [site for site in self.sites if site.is_norm]

    @property
    def kink_rows(self) -> int:
        return self.sites[-1].rows.stop if self.sites else 0

    @property
    def entries(self) -> int:
        """How many t there are."""
        return self.sites[-1].entries.stop if self.sites else 0

    @property
    def unknowns(self) -> int:
        return self.size + self.entries

    @property
    def constraints(self) -> slice:
        return slice(self.kink_rows, self.kink_rows + self.inequalities + self.equalities)

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.inequalities + self.equalities) >= self.inequalities

    @property
    def rows(self) -> int:
        return self.constraints.stop + 2 * self.size * self.has_bounds

    @property
    def equations(self) -> int:
        """The size of the KKT matrix."""
        return self.unknowns + self.rows

    def in_norms(self) -> Array:
        """For each row, whether it belongs to a norm."""
        flags = [jnp.full(site.shape, site.is_norm) for site in self.sites]
        return padded(flatten(flags, bool), self.rows)

    def of_first_row(self, rows: Array) -> Array:
        """`rows`, where all those of a norm have the entry of its first."""
        for site in self.norms:
            rows = rows.at[site.rows].set(jnp.broadcast_to(site.of(rows)[:1], site.shape).ravel())
        return rows

    def total(self, rows: Array) -> Array:
        """For each t, the sum over its rows."""
        return flatten([site.of(rows).sum(axis=0) for site in self.sites], rows.dtype)

    def spread(self, entries: Array) -> Array:
        """For each row, the entry of its t; 0 if it has none."""
        parts = [jnp.broadcast_to(entries[site.entries], site.shape) for site in self.sites]
        return padded(flatten(parts, entries.dtype), self.rows)
