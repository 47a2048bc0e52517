"""One local maximum on one grid, as a problem for `minimize`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._problem.status import Status
from diffopt._solve.minimize import minimize
from diffopt.models.nozzle._cannon import Cannon
from diffopt.models.nozzle._limits import Limits
from diffopt.models.nozzle._shots import Shots, outcome
from diffopt.solvers._exact_penalty import ExactPenalty
from diffopt.solvers._parts.solver import Solver

_PRICE = 5.0
"""The share of the force that easing a wall costs, for each unit by which it breaks a limit."""


class Stage(NamedTuple):
    """A search has converged when so many flow solves gain less than this share. A solver's own
    test would go on long after the force has stopped changing by as much as the grid's error."""

    shots: int
    gain: float
    tearing_price: float
    """In ln(force). The lowest pressure is the least of thousands of ripples, and as a constraint
    it would stop a search anywhere. This smooth penalty leaves little for easing to take off."""


class Climb(NamedTuple):
    ends: list[np.ndarray]
    """The best wall, which may break a limit a little since the solver comes to it from outside;
    and the best that breaks none."""
    converged: bool
    forces: np.ndarray
    """As `Design.searches` has them."""


@dataclasses.dataclass(frozen=True)
class Climber:
    cannon: Cannon
    limits: Limits
    solver: Solver
    max_steps: int
    count_solve: Callable[[], Any]

    def climb(self, start: np.ndarray, cells: int, stage: Stage) -> Climb:
        margins, bests = self.limits.margins(self.cannon), [start] * 3
        bounds = self.limits.bounds(self.cannon, start.size)
        records = list[np.ndarray]()

        def is_settled(_: Any = None) -> bool:
            earlier = records[-stage.shots][0] if len(records) > stage.shots else -np.inf
            return not records[-1][0] > earlier + stage.gain

        def goes_on(unknowns: np.ndarray, worth: float, excesses: np.ndarray) -> bool:
            *others, tension = np.maximum(excesses + margins / 2, 0)
            # At a price for the other limits; within them; and within all.
            broken = np.array([max(others), max(*others, tension)]) > 0
            worths = worth - np.r_[_PRICE * max(others), np.where(broken, np.inf, 0)]
            so_far = records[-1] if records else np.full(3, -np.inf)
            for index in np.flatnonzero(worths > so_far):
                bests[index] = np.clip(unknowns, *bounds)
            records.append(np.fmax(so_far, worths))
            self.count_solve()
            return not is_settled()

        with Shots(self.cannon, self.limits, cells, stage.tearing_price, goes_on).in_jax() as token:
            found = minimize(
                _loss,
                jnp.asarray(start, float),
                self.solver if self.solver.handles_constraints else ExactPenalty(self.solver),
                args=(token, jnp.asarray(margins, float)),
                bounds=bounds,
                ineq=_excesses,
                max_steps=self.max_steps,
                callback=is_settled,
            )
        if found.status is Status.INTERRUPTED and not is_settled():
            raise KeyboardInterrupt
        return Climb(bests[::2], is_settled() or bool(found.success), np.exp(records)[:, 1])


def _loss(unknowns: Array, token: Array, _: Array) -> Array:
    return -outcome(token, unknowns)[0]


def _excesses(unknowns: Array, token: Array, margins: Array) -> Array:
    """The limit on the lowest pressure is in the loss."""
    return (outcome(token, unknowns)[1:] + margins)[:-1]
