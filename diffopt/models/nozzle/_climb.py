"""The search for one local maximum on one grid.

Limits on the exit radius, pressure and speed enter through an augmented Lagrangian. The search runs
in rounds, and has converged when a fresh round gains nothing and the limits hold.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

from diffopt._minimize import minimize_as_a_part
from diffopt._steady import steady
from diffopt.models.nozzle._cannon import Cannon
from diffopt.models.nozzle._limits import Limits, to_shape
from diffopt.models.nozzle._simulate import simulate
from diffopt.solvers._base import Solver

_NO_GAIN = 1e-4
"""The relative gain in force below which a round has gained nothing."""
_MARGIN = 5e-5
"""The search aims this far inside each limit, so that it meets them after finitely many rounds."""
_FIRST_STIFFNESS = 30.0
_MAX_ROUNDS = 16


class Penalty(NamedTuple):
    multipliers: Any
    stiffness: float
    allowance: Any
    """How much larger each limit's excess is known to be on a finer grid."""


class Climb(NamedTuple):
    unknowns: np.ndarray
    converged: bool
    forces: list[float]
    """After each flow solve, the best force of the round so far, less any penalty."""


@dataclasses.dataclass(frozen=True)
class _Merit:
    """-ln(force) + penalty, with the force and the excesses. Equal ones share a compilation."""

    cells: int

    def __call__(
        self, unknowns: Array, cannon: Cannon, limits: Limits, penalty: Penalty
    ) -> tuple[Array, tuple[Array, Array]]:
        u = to_shape(unknowns, cannon)
        flow = simulate(u, cannon, self.cells)
        excesses = limits.excesses(u, cannon, flow) + penalty.allowance
        pull = jnp.maximum(penalty.multipliers + penalty.stiffness * (excesses + _MARGIN), 0)
        cost = jnp.sum(pull**2 - penalty.multipliers**2) / (2 * penalty.stiffness)
        return cost - jnp.log(flow.force), (flow.force, excesses)


@partial(jax.jit, static_argnums=0)
def _with_gradient(merit: _Merit, unknowns: Array, *args: Any) -> Any:
    return jax.value_and_grad(steady(lambda x: merit(x, *args)), has_aux=True)(unknowns)


class _Visit(NamedTuple):
    unknowns: np.ndarray
    merit: float
    force: float
    excesses: np.ndarray


class _Round(NamedTuple):
    visits: list[_Visit]
    merits: np.ndarray
    """The lowest merit after each flow solve."""
    steps: int


@dataclasses.dataclass(frozen=True)
class Climber:
    cannon: Cannon
    limits: Limits
    solver: Solver | None
    max_steps: int
    count_solves: Callable[[int], Any]

    def climb(self, start: np.ndarray, cells: int, allowance: np.ndarray) -> Climb:
        bounds = self.limits.bounds(self.cannon, start.size)
        run_round = self._quasi_newton if self.solver is None else self._with_solver
        penalty = Penalty(np.zeros_like(allowance), _FIRST_STIFFNESS, allowance)
        unknowns, steps_left, forces, violation = start, self.max_steps, [], np.inf
        feasible: list[_Visit] = []
        for _ in range(_MAX_ROUNDS):
            args = self.cannon, self.limits, penalty
            visits, merits, steps = run_round(_Merit(cells), unknowns, args, bounds, steps_left)
            forces += np.exp(-merits).tolist()
            if not visits:
                break
            unknowns, _, _, excesses = min(visits, key=lambda visit: visit.merit)
            feasible += [visit for visit in visits if np.all(visit.excesses <= 0)]
            if (steps_left := steps_left - steps) <= 0:
                break
            if feasible and merits[0] - merits[-1] < _NO_GAIN:
                # No shape near here that meets the limits beats the penalised optimum.
                best = max(feasible, key=lambda visit: visit.force)
                if -merits[-1] - np.log(best.force) < _NO_GAIN:
                    return Climb(best.unknowns, True, forces)
            pull = np.maximum(penalty.multipliers + penalty.stiffness * (excesses + _MARGIN), 0)
            is_slow = np.max(excesses) > max(violation / 4, 0)
            penalty = Penalty(pull, penalty.stiffness * (5 if is_slow else 1), allowance)
            violation = np.max(excesses)
        if feasible:
            unknowns = max(feasible, key=lambda visit: visit.force).unknowns
        return Climb(unknowns, False, forces)

    def _quasi_newton(
        self, merit: _Merit, start: np.ndarray, args: Any, bounds: Any, max_steps: int
    ) -> _Round:
        visits: list[_Visit] = []
        merits: list[float] = []

        def evaluate(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
            (value, aux), gradient = jax.device_get(_with_gradient(merit, unknowns, *args))
            self.count_solves(1)
            if not (np.isfinite(value) and np.all(np.isfinite(gradient))):
                merits.append(np.inf)
                # L-BFGS-B gives up at a NaN, but backs off from a high value.
                return merits[0] + 1, 0 * unknowns
            merits.append(float(value))
            visits.append(_Visit(unknowns.copy(), value, *aux))
            return float(value), gradient

        found = scipy.optimize.minimize(
            evaluate,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[bounds] * start.size,
            options={"maxiter": max_steps, "maxcor": 30, "ftol": 1e-8, "gtol": 1e-6, "maxls": 10},
        )
        return _Round(visits, np.minimum.accumulate(merits), max(found.nit, 1))

    def _with_solver(
        self, merit: _Merit, start: np.ndarray, args: Any, bounds: Any, max_steps: int
    ) -> _Round:
        start, args = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (start, args))
        found = minimize_as_a_part(
            merit,
            start,
            self.solver,
            args=args,
            has_aux=True,
            bounds=bounds,
            max_steps=max_steps,
            history=True,
        )
        assert found.history is not None
        self.count_solves(int(found.nfev))
        merits = np.repeat(found.history.best, np.diff(found.history.nfev, prepend=0))
        end = _Visit(*jax.device_get((found.x, found.fun, *found.aux)))
        return _Round([end] if np.isfinite(end.merit) else [], merits, int(found.nit))
