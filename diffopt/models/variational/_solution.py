"""What `variational.solve` returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from diffopt._base.control import is_traced
from diffopt._base.options import require_count
from diffopt._problem.result import EXCEPTION_ADVICE, NAN_GRADIENT_ADVICE, History
from diffopt._problem.status import Status, Verdict
from diffopt.models.variational import _basis

_ADVICE = {
    Status.CONVERGED: "the path meets its end conditions and the Euler-Poisson equation.",
    Status.STALLED: (
        "the descent makes no more progress, but the path misses an end condition or the "
        "Euler-Poisson equation. The integrand must be smooth and finite around the solution; if "
        "it is, rescale x or give another guess."
    ),
    Status.STEP_LIMIT: 'this is the best path so far. Raise max_steps, or use method="conjugate".',
    Status.INTERRUPTED: "this is the best path so far. Pass it as the guess to go on.",
    Status.ERROR: f"this is the best path so far. The integrand raised. {EXCEPTION_ADVICE}",
    Status.NON_FINITE: (
        "the integrand or its gradient is NaN or inf on the starting path. Give a guess along "
        f"which it is defined. {NAN_GRADIENT_ADVICE}"
    ),
    Status.PLATEAU: "the path is where it no longer affects the integral. Give another guess.",
    Status.UNBOUNDED: (
        "the integral keeps falling without limit. Check its sign and the end conditions; for a "
        "local minimum, give a guess near it."
    ),
}
_PIECEWISE_ADVICE = _ADVICE | {
    Status.CONVERGED: "the path meets its constraints, and each piece is within the tolerance.",
    Status.STALLED: "the solver makes no more progress. Rescale x, or give another guess.",
    Status.STEP_LIMIT: "this is the best path so far. Raise max_steps, or give another guess.",
    Status.INFEASIBLE: (
        "no path was found that meets the end conditions and the constraints. They may contradict "
        "each other; if not, give a guess that meets them."
    ),
}
_JUMP = (
    "the integrand jumps as x or a derivative changes along the path, and no gradient sees a "
    "jump. Smooth it."
)
_TOO_FEW_PIECES = (
    "{} pieces do not resolve the solution, least of all near t = {:.6g}. There may be no "
    "minimum, as when the path tends to a jump or to ever faster waves; or raise tol."
)
_UNDER_RESOLVED = (
    "polynomials of degree {} do not resolve the solution. Raise degree; if the residual hardly "
    "falls, the solution or the integrand is not smooth, or there is no minimum."
)
_LOWER_NEIGHBOUR = (
    "the path meets the Euler-Poisson equation but is no minimum, because a path beside it is "
    "lower. Give another guess."
)
_SADDLE = (
    "the path meets the Euler-Poisson equation but is no minimum, because its second variation "
    "can be negative. Give another guess."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution(Verdict):
    """A path, and how the search for it went. Call it to get x(t) or a derivative."""

    fun: Array
    """The integral."""
    interval: Array
    residual: Array
    """The L2 norm of `residual_at`, together with the natural conditions at a free left end."""
    relative_residual: Array
    """What `tol` bounds: about the relative error of the derivatives, in the worst component."""
    under_resolved: Array
    """Whether the path is stationary among its polynomials, but fails the test with more."""
    violation: Array
    """The largest amount by which an end condition is missed."""
    nit: Array
    nfev: Array
    history: History | None
    _series: Array
    """Legendre series, indexed [derivative, term, *component]."""
    _residual_series: Array
    _is_saddle: Array
    _has_lower_neighbour: Array
    _code: Array
    order: int = dataclasses.field(metadata={"static": True})
    degree: int = dataclasses.field(metadata={"static": True})
    """Of the polynomial for the highest derivative."""

    def __call__(self, t: ArrayLike, derivative: int = 0) -> Array:
        """x(t), or a derivative up to `order`. The axes of `t` come before those of x."""
        require_count("derivative", derivative, 0, self.order)
        return _evaluate(self._series[derivative], self.interval, self._as_times(t))

    def residual_at(self, t: ArrayLike) -> Array:
        """The Euler-Poisson equation in integral form, which an extremal makes 0 at every t."""
        return _evaluate(self._residual_series, self.interval, self._as_times(t))

    @property
    def knots(self) -> Array:
        """The times at which the polynomial pieces of the path begin and end."""
        return self.interval

    def _advice(self, status: Status) -> str:
        if self.under_resolved:
            return _UNDER_RESOLVED.format(self.degree)
        if self._has_lower_neighbour:
            return _LOWER_NEIGHBOUR
        return _SADDLE if self._is_saddle else _ADVICE[status]

    def _shown(self) -> dict[str, Any]:
        names = "fun", "residual", "relative_residual", "violation", "degree", "nit", "nfev"
        return {name: getattr(self, name) for name in names}

    def _as_times(self, t: ArrayLike) -> Array:
        if np.ndim(self._code) > 0:
            raise ValueError("Evaluate a batch with jax.vmap(lambda member: member(t))(batch)")
        times = jnp.asarray(t, self._series.dtype)
        if not is_traced((times, self.interval)):
            first, last = ends = np.asarray(self.interval)
            if np.any(_is_outside(np.asarray(times), ends)):
                raise ValueError(f"t must lie in the interval from {first:g} to {last:g}")
        return times


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class PiecewiseSolution(Solution):
    """Its `_series` are indexed [derivative, term, piece, *component]."""

    _shares: Array
    """The knots, as shares of the interval."""
    _has_jump: Array

    def __call__(self, t: ArrayLike, derivative: int = 0) -> Array:
        require_count("derivative", derivative, 0, self.order)
        times = self._as_times(t)
        return _evaluate_pieces(self._series[derivative], self._shares, self.interval, times)

    def residual_at(self, t: ArrayLike) -> Array:
        """The estimated relative error of the piece that holds t."""
        errors, times = self._residual_series[None], self._as_times(t)
        return _evaluate_pieces(errors, self._shares, self.interval, times)

    @property
    def knots(self) -> Array:
        return self.interval[0] + (self.interval[1] - self.interval[0]) * self._shares

    def _advice(self, status: Status) -> str:
        if self._has_jump:
            return _JUMP
        if self.under_resolved:
            worst = self.knots[jnp.argmax(self._residual_series)]
            return _TOO_FEW_PIECES.format(len(self._shares) - 1, worst)
        return _LOWER_NEIGHBOUR if self._has_lower_neighbour else _PIECEWISE_ADVICE[status]

    def _shown(self) -> dict[str, Any]:
        return super()._shown() | {"pieces": len(self._shares) - 1, "interval": self.interval}


def _is_outside(t: np.ndarray | Array, interval: np.ndarray | Array) -> np.ndarray | Array:
    slack = 16 * np.finfo(t.dtype).eps * (abs(interval[0]) + abs(interval[1]))
    return (t < interval[0] - slack) | (t > interval[1] + slack)


@jax.jit
def _evaluate(terms: Array, interval: Array, t: Array) -> Array:
    share = (t - interval[0]) / (interval[1] - interval[0])
    return _basis.evaluate(terms, jnp.where(_is_outside(t, interval), jnp.nan, share))


@jax.jit
def _evaluate_pieces(terms: Array, knots: Array, interval: Array, t: Array) -> Array:
    def at(t: Array) -> Array:
        share = (t - interval[0]) / (interval[1] - interval[0])
        # From the left, so that pieces which rounding has closed up at the end are passed over.
        piece = jnp.clip(jnp.searchsorted(knots, share) - 1, 0, len(knots) - 2)
        local = (share - knots[piece]) / (knots[piece + 1] - knots[piece])
        local = jnp.where(_is_outside(t, interval), jnp.nan, local)
        return _basis.evaluate(terms[:, piece], local)

    return jax.vmap(at)(t.ravel()).reshape(t.shape + terms.shape[2:])
