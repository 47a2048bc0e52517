"""The search for one local maximum on one grid.

Limits on the exit radius, pressure and speed enter through an augmented Lagrangian. The search runs
in rounds, and has converged when a fresh round gains nothing and the limits hold. A round that
stalls outside the limits retreats to within them, and the next starts from there.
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

from diffopt._solve.minimize import minimize_as_a_part
from diffopt._tracing.steady import steady
from diffopt.models.nozzle._cannon import Cannon
from diffopt.models.nozzle._limits import Limits, to_shape
from diffopt.models.nozzle._retreat import Trial, retreat, shape_of
from diffopt.models.nozzle._simulate import simulate
from diffopt.solvers._parts.solver import Solver

_NO_GAIN = 1e-4
"""The relative gain in force below which a round has gained nothing."""
_MARGIN = 5e-5
"""The search aims this far inside each limit, so that it meets them after finitely many rounds."""
_FIRST_STIFFNESS = 30.0
_MAX_ROUNDS = 16
_IDLE_RETREATS = 3
"""After this many in a row that gain nothing, the search has converged."""


class Penalty(NamedTuple):
    multipliers: Any
    stiffness: float
    allowance: Any
    """How much larger each limit's excess is known to be on a finer grid."""


class Climb(NamedTuple):
    unknowns: np.ndarray
    converged: bool
    forces: list[float]
    """After each flow solve, the best force so far within the limits, or 0."""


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


class _Round(NamedTuple):
    end: Trial | None
    """The wall of the lowest merit, if the model held anywhere."""
    trials: list[Trial]
    merits: np.ndarray
    """The lowest merit after each flow solve."""
    forces: np.ndarray
    """Of each flow solve, and 0 outside the limits."""
    steps: int


@dataclasses.dataclass(frozen=True)
class Climber:
    cannon: Cannon
    limits: Limits
    solver: Solver | None
    max_steps: int
    count_solves: Callable[[int], Any]

    def attempt(self, unknowns: np.ndarray, cells: int, allowance: Any = 0.0) -> Trial:
        u = shape_of(unknowns, self.cannon)
        flow = simulate(u, self.cannon, cells)
        excesses = np.asarray(self.limits.excesses(u, self.cannon, flow), float)
        return Trial(unknowns, float(flow.force), excesses + allowance)

    def retreat(self, unknowns: np.ndarray, cells: int, allowance: Any = 0.0) -> Trial | None:
        attempt = partial(self.attempt, cells=cells, allowance=allowance)
        return retreat(unknowns, attempt, self.cannon, self.limits)

    def climb(self, start: np.ndarray, cells: int, allowance: np.ndarray) -> Climb:
        bounds = self.limits.bounds(self.cannon, start.size)
        run_round = self._quasi_newton if self.solver is None else self._with_solver
        penalty = Penalty(np.zeros_like(allowance), _FIRST_STIFFNESS, allowance)
        unknowns, steps_left, violation = start, self.max_steps, np.inf
        forces: list[float] = []
        best, converged, idle = Trial(start, 0.0, allowance), False, 0
        for _ in range(_MAX_ROUNDS):
            args = self.cannon, self.limits, penalty
            found = run_round(_Merit(cells), unknowns, args, bounds, steps_left)
            forces += found.forces.tolist()
            if found.end is None:
                break
            unknowns, _, excesses = found.end
            steps_left -= found.steps
            is_slow = np.max(excesses) > max(violation / 4, 0)
            back = None
            if is_slow or (steps_left <= 0 and not found.end.allowed):
                back = self.retreat(unknowns, cells, allowance)
            before = best.force
            allowed = [trial for trial in (*found.trials, back) if trial and trial.allowed]
            best = max([best, *allowed], key=lambda trial: trial.force)
            forces[-1] = best.force
            if steps_left <= 0:
                break
            idle = 0 if best.force > before * (1 + _NO_GAIN) else idle + bool(back)
            # No shape near here that meets the limits beats the penalised optimum.
            ceiling = np.exp(-found.merits[-1] - _NO_GAIN)
            settled = found.merits[0] - found.merits[-1] < _NO_GAIN and best.force > ceiling
            if converged := bool(settled or idle == _IDLE_RETREATS):
                break
            pull = np.maximum(penalty.multipliers + penalty.stiffness * (excesses + _MARGIN), 0)
            penalty = Penalty(pull, penalty.stiffness * (5 if is_slow else 1), allowance)
            unknowns, violation = back.unknowns if back else unknowns, np.max(excesses)
        reached = np.maximum.accumulate(forces).tolist()
        return Climb(best.unknowns if best.force else unknowns, converged, reached)

    def _quasi_newton(
        self, merit: _Merit, start: np.ndarray, args: Any, bounds: Any, max_steps: int
    ) -> _Round:
        trials: list[Trial] = []
        merits: list[float] = []

        def evaluate(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
            (value, aux), gradient = jax.device_get(_with_gradient(merit, unknowns, *args))
            self.count_solves(1)
            if not (np.isfinite(value) and np.all(np.isfinite(gradient))):
                merits.append(np.inf)
                trials.append(Trial(unknowns.copy(), np.nan, aux[1]))
                # L-BFGS-B gives up at a NaN, but backs off from a high value.
                return merits[0] + 1, 0 * unknowns
            merits.append(float(value))
            trials.append(Trial(unknowns.copy(), float(aux[0]), aux[1]))
            return float(value), gradient

        found = scipy.optimize.minimize(
            evaluate,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[bounds] * start.size,
            options={"maxiter": max_steps, "maxcor": 30, "ftol": 1e-8, "gtol": 1e-6, "maxls": 10},
        )
        end = trials[np.argmin(merits)] if np.isfinite(min(merits)) else None
        forces = np.array([trial.force if trial.allowed else 0.0 for trial in trials])
        return _Round(end, trials, np.minimum.accumulate(merits), forces, max(found.nit, 1))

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
        end = Trial(np.asarray(found.x), float(found.aux[0]), np.asarray(found.aux[1]))
        # A history has the merits alone. They give the forces, less any penalty.
        forces = np.fmin(np.exp(-merits), end.force if end.allowed else 0.0)
        return _Round(
            end if np.isfinite(float(found.fun)) else None, [end], merits, forces, int(found.nit)
        )
