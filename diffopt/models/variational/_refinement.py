"""Solve on pieces, split those whose error is too large, and solve again."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Polynomial

from diffopt._problem.result import Result
from diffopt._problem.status import Status
from diffopt.models.variational._piece_errors import Errors, errors_of
from diffopt.models.variational._pieces import NARROWEST, Pieces, cuts, padded, projected
from diffopt.models.variational._solution import PiecewiseSolution
from diffopt.models.variational._transcription import Problem, solve_on_mesh, typical_sizes
from diffopt.solvers._parts.solver import Solver

COUNTS = (16, 64, 256)
"""Of pieces. Few and far apart, because a compiled solver is built anew for each."""
_NUDGE = 1e-2
"""How far from a solution, as a share of its range, a search for a lower one starts."""
_ESCAPES = 3
_WORTH_REFINING = Status.CONVERGED, Status.STALLED


class _Attempt(NamedTuple):
    path: Pieces
    result: Result
    errors: Errors


@dataclasses.dataclass
class Refinement:
    problem: Problem
    solver: Solver
    tol: float
    options: dict[str, Any]
    nit: int = 0
    nfev: int = 0

    def solve(self, start: Pieces, dtype: np.dtype) -> PiecewiseSolution:
        if self.problem.side_integrands:
            start = _bent(self.problem, start)
        needed, escapes, lower = np.array([0.0, 1.0]), 0, None
        while True:
            found = self._attempt(start)
            if found.result.status not in _WORTH_REFINING or found.errors.has_jump:
                break
            knots, too_large = found.path.knots, found.errors.overall > self.tol
            if too_large.any():
                # Errors spread from a corner, so only the worst pieces are split.
                worst = found.errors.overall >= min(found.errors.overall.max() / 100, 1)
                chosen = too_large & worst & (np.diff(knots) > NARROWEST)
                before, needed = len(needed), np.union1d(needed, cuts(knots, chosen))
                if len(needed) == before or len(needed) > COUNTS[-1]:
                    break
                count = next(count for count in COUNTS if count >= max(len(needed), len(knots) - 1))
                path = found.path
                start = projected(path.at, padded(needed, count), path.length, path.degree)
            elif found.result.success and (lower := self._lower(found)) and escapes < _ESCAPES:
                start, escapes, lower = lower.path, escapes + 1, None
            else:
                break
        return self._solution(found, lower is not None, dtype)

    def _attempt(self, start: Pieces) -> _Attempt:
        # A polynomial overshoots a jump of a bounded control on a piece of any width.
        is_flat = np.diff(start.knots) ** start.order <= self.tol
        is_flat &= self.problem.ineq is not None
        problem = self.problem
        if problem.side_integrands:
            # The solver must find the other half, since it weighs violations by what it finds.
            estimates = jnp.asarray(_multipliers(problem, start) / 2)
            problem = dataclasses.replace(problem, side_multipliers=estimates)
        path, result = solve_on_mesh(problem, start, is_flat, self.solver, self.options)
        self.nit, self.nfev = self.nit + int(result.nit), self.nfev + int(result.nfev)
        return _Attempt(path, result, errors_of(self.problem, path))

    def _lower(self, found: _Attempt) -> _Attempt | None:
        """Where a search from beside the path ends, if that is lower."""
        for share in _NUDGE, -_NUDGE:
            other = self._attempt(_nudged(found.path, share))
            if other.result.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            is_lower = other.result.fun < found.result.fun - self.tol * found.errors.size
            if is_lower and other.result.violation <= max(float(found.result.violation), self.tol):
                return other
        return None

    def _solution(self, found: _Attempt, has_lower: bool, dtype: np.dtype) -> PiecewiseSolution:
        (path, result, errors), functional = found, self.problem.functional
        is_coarse = result.status in _WORTH_REFINING and errors.overall.max() > self.tol
        is_refused = result.success and (is_coarse or has_lower or errors.has_jump)
        series = path.series.swapaxes(1, 2)
        first = float(functional.interval[0])
        last = first + path.length if self.problem.free_time else float(functional.interval[1])
        relative = jnp.asarray(errors.overall, dtype)
        return PiecewiseSolution(
            fun=jnp.asarray(errors.fun, dtype),
            interval=jnp.asarray([first, last], dtype),
            residual=jnp.sqrt(jnp.sum(jnp.asarray(np.diff(path.knots), dtype) * relative**2)),
            relative_residual=relative.max(),
            under_resolved=jnp.asarray(is_coarse and not errors.has_jump),
            violation=jnp.asarray(max(errors.violation, float(result.violation)), dtype),
            nit=jnp.asarray(self.nit, jnp.int32),
            nfev=jnp.asarray(self.nfev, jnp.int32),
            history=result.history and dataclasses.replace(result.history, x=None),
            _series=jnp.asarray(series.reshape(*series.shape[:3], *functional.shape), dtype),
            _residual_series=relative,
            _is_saddle=jnp.asarray(False),
            _has_lower_neighbour=jnp.asarray(has_lower),
            _code=jnp.asarray(Status.STALLED if is_refused else result.status, jnp.int32),
            order=path.order,
            degree=path.degree,
            _shares=jnp.asarray(path.knots, dtype),
            _has_jump=jnp.asarray(errors.has_jump),
        )


def _bent(problem: Problem, path: Pieces) -> Pieces:
    """The path with the bump that best meets the integral constraints, on the lower side.

    On a straight line, the usual start, a length has no gradient.
    """

    def miss(path: Pieces) -> float:
        misses = errors_of(problem, path).integrals[1:] - np.asarray(problem.side_values)
        return float(np.nan_to_num(np.linalg.norm(misses), nan=np.inf))

    shares = 2.0 ** np.arange(-24, 24, 0.5)
    sides = [min((_nudged(path, sign * share) for share in shares), key=miss) for sign in (1, -1)]
    helpful = [side for side in sides if miss(side) < 0.99 * miss(path)]
    return min(helpful, key=lambda side: errors_of(problem, side).fun, default=path)


def _multipliers(problem: Problem, path: Pieces) -> np.ndarray:
    """Those of the integral constraints that best cancel the slopes along a few bumps."""
    slopes = []
    for heights in np.diag(_NUDGE / 100 * typical_sizes(path)[0]):
        for power in range(len(problem.side_integrands) + 2):
            profile = Polynomial([-1, 2]) ** power
            up, down = (_bumped(path, profile, side * heights) for side in (1, -1))
            slopes.append(errors_of(problem, up).integrals - errors_of(problem, down).integrals)
    table = np.nan_to_num(slopes, posinf=0, neginf=0)
    return np.linalg.lstsq(table[:, 1:], -table[:, 0])[0]


def _nudged(path: Pieces, share: float) -> Pieces:
    """The path with a lopsided bump, of another height and shape in each component."""
    for index, heights in enumerate(np.diag(share * typical_sizes(path)[0])):
        path = _bumped(path, Polynomial([0.6, 0.8]) * np.cos(index) + np.sin(index), heights)
    return path


def _bumped(path: Pieces, profile: Polynomial, heights: np.ndarray) -> Pieces:
    """The path plus a profile that is tapered so as to keep the ends."""
    bump = Polynomial([0, 4, -4]) ** path.order * profile

    def derivatives(shares: np.ndarray) -> np.ndarray:
        rates = [bump.deriv(k)(shares) / path.length**k for k in range(path.order + 1)]
        return np.multiply.outer(rates, heights)

    change = projected(derivatives, path.knots, path.length, path.degree).coefficients
    return path._replace(coefficients=path.coefficients + change)
