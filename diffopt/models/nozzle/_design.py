"""What a search for the best nozzle returns."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jax import Array

from diffopt.models.nozzle._flow import Flow, FlowStatus

VERIFY_RATIO = 4
"""Cells of the verifying grid for each cell of the search's."""


@dataclasses.dataclass(frozen=True)
class Maximum:
    """Where one or more local searches ended."""

    u: Array
    flow: Flow
    """The flow on the verifying grid."""
    cells: int
    """The verifying grid. The search ran on a quarter of its cells."""
    search_force: float
    """The force on the search's grid, N."""
    converged: bool
    """Whether the search ended because it could gain no more."""
    grids_agree: bool
    within_limits: bool
    """On the verifying grid."""
    starts: int
    """How many starts led here."""

    @property
    def force(self) -> float:
        """The force on the verifying grid, N."""
        return float(self.flow.force)

    @property
    def success(self) -> bool:
        return self.converged and self.grids_agree and self.within_limits


@dataclasses.dataclass(frozen=True, repr=False)
class Design:
    """The best nozzle found, with the other local maxima."""

    maxima: tuple[Maximum, ...]
    """Distinct shapes, the answer first."""
    searches: tuple[np.ndarray, ...]
    """For each local search, its best force within the limits after each flow solve, in N.

    That is 0 until it has found a wall within them. A pressure below `min_pressure` only counts
    against the force.
    """
    _search_without_cavitation: Callable[[], "Design"] | None = None

    @functools.cached_property
    def without_cavitation(self) -> "Design":
        """The best wall that does not cavitate: this one, or what a search on first use finds."""
        cavitates = self.flow.status == FlowStatus.CAVITATION.value
        search = self._search_without_cavitation
        return search() if cavitates and search else self

    @property
    def u(self) -> Array:
        return self.maxima[0].u

    @property
    def force(self) -> float:
        """On the verifying grid, N."""
        return self.maxima[0].force

    @property
    def flow(self) -> Flow:
        return self.maxima[0].flow

    @property
    def nfev(self) -> int:
        """Flow solves with a gradient."""
        return sum(map(len, self.searches))

    @property
    def success(self) -> bool:
        """Whether the search converged, two grids agree on the force, and the limits hold.

        Cavitation that `min_pressure` allows is no failure; `flow.status` and `message` report it.
        """
        return self.maxima[0].success

    @property
    def message(self) -> str:
        best = self.maxima[0]
        if np.isnan(best.force):
            return f"The model does not hold at the best shape found. {best.flow.message}"
        change = abs(best.force / best.search_force - 1)
        coarse = best.cells // VERIFY_RATIO
        notes = [f"The force changes by {change:.2%} from {coarse} to {best.cells} cells."]
        if not best.grids_agree:
            notes.append("That is above the tolerance: raise max_cells or limit the wall's slope.")
        if not best.within_limits:
            notes.append("No shape was found within the limits, which may contradict each other.")
        elif not best.converged:
            notes.append("The search had not converged: raise max_steps, or start again from u.")
        if not best.flow.success:
            notes.append(
                f"The pressure falls to {best.flow.min_pressure / 1e6:.3g} MPa, where real water "
                "cavitates."
            )
        return " ".join(notes)

    def __repr__(self) -> str:
        return (
            f"Design(force={self.force:.6g}, success={self.success}, maxima={len(self.maxima)}, "
            f"nfev={self.nfev}, message={self.message!r})"
        )
