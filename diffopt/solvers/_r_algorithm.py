"""Shor's r-algorithm."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from diffopt._base.linalg import dot, epsilon, largest, length, positive_or
from diffopt._base.options import require_range
from diffopt._base.tolerances import FINE
from diffopt._problem.problem import Point, Problem
from diffopt.solvers._parts.bracketing import OVERSHOOT, bracket_minimum
from diffopt.solvers._parts.dilated_space import Space
from diffopt.solvers._parts.restarts import DenseSolver, Move
from diffopt.solvers._parts.solver import Solver
from diffopt.solvers._r_classic import ClassicRAlgorithm

_STEP_SHRINK = 0.95
_SLOWER_FROM_SIZE = 20
"""The error falls by a share near 1 / n in a step. A step that shrinks much faster dies out."""


class _Method(NamedTuple):
    space: Space
    step: Array
    gradient_unit: Array
    """Subgradients are divided by this, so that their squares neither overflow nor vanish."""
    ceiling: Array
    """A running mean of the values, above which no step may end (Zhang and Hager, 2004). Without
    it the step can outgrow the dilations, and the iterates diverge."""


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class RAlgorithm(DenseSolver):
    """Shor's r-algorithm: subgradient descent that dilates space across each kink it meets.

    With the subgradient g, a step is `x <- x - h B B'g / |B'g|`, walked until the slope turns.
    Then `B <- B (I + (1/dilation - 1) r r')`, with r the unit vector along `B'(g_new - g)`.
    It keeps an n x n matrix.

    It finds its own scale for each unknown and for the objective, backs off from points where the
    objective is not finite, and confirms each stop with a restart.

    Args:
        dilation: alpha; between 2 and 4 works well.
        xtol: the step below which a round ends, as a share of the size of x if that is under 1.
            The default is eps^(3/4): 2e-12 in float64 and 6e-6 in float32.
        mesh: a `jax.sharding.Mesh` over whose devices the rows of the matrix are spread.
    """

    dilation: float = 3.0

    handles_kinks: ClassVar[bool] = True
    _follows_fields: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range("dilation", self.dilation, above=1)

    @staticmethod
    def classic(
        dilation: float = 4,
        initial_step: float = 10,
        step_shrink: float = 1,
        xtol: float = 1e-8,
        gtol: float = 1e-12,
    ) -> Solver:
        """Stetsyuk's program ralgb5a, step for step, to reproduce published runs.

        It has no safeguards. It stops at the first point that is not finite, and it takes one
        short step for convergence, which on large problems can happen far from a minimum.

        Args:
            dilation: alpha.
            initial_step: h0, best near the distance to the minimum.
            step_shrink: q1, applied when one trial was enough; 0.8 to 0.95 for smooth objectives.
            xtol: epsx, the length of a step that ends the solve.
            gtol: epsg, the length of a subgradient that ends the solve.
        """
        return ClassicRAlgorithm(dilation, initial_step, step_shrink, xtol, gtol)

    def _quiet_steps(self, x: Array) -> int:
        # While the metric is learnt, the steps can dip below the coarse xtol of float32.
        return 1 + x.size // 4 if x.dtype == jnp.float32 else 1

    def _fresh(self, point: Point, step: Array) -> _Method:
        unit = positive_or(largest(point.grad), 1)
        # From a kink the first steps all lead uphill, so they need room.
        ceiling = point.fun + OVERSHOOT * step * unit * length(point.grad / unit)
        return _Method(Space.undilated(point.grad / unit, self.mesh), step, unit, ceiling)

    def _move(self, problem: Problem, method: _Method, point: Point, best: Point) -> Move:
        found = bracket_minimum(problem, point, method.space.direction, method.step, method.ceiling)
        gradient = _on_scale_of(best, found.end) / method.gradient_unit
        space = method.space.dilated(gradient, self.dilation)
        # Once the direction is at right angles to the subgradient up to rounding, what is left of
        # it is noise, and would carry x far along any direction in which the objective is flat.
        rounding = epsilon(gradient) ** FINE * dot(jnp.abs(gradient), jnp.abs(space.direction))
        shrink = _STEP_SHRINK ** min(1, _SLOWER_FROM_SIZE / gradient.size)
        step = jnp.where(found.trials == 1, shrink * found.step, found.step)
        value, decay = found.end.fun, 1 - 1 / (gradient.size + 10)
        ceiling = jnp.where(value < method.ceiling, value + decay * (method.ceiling - value), value)
        return Move(
            _Method(space, step, method.gradient_unit, ceiling),
            found.end,
            found.lowest,
            found.trials,
            found.blocked,
            exhausted=~(length(space.gradient) > rounding),
        )


def _on_scale_of(best: Point, point: Point) -> Array:
    """The subgradient at `point`. That of a switching field has no natural length, so gets one."""
    if point._original is None:
        return point.grad
    ratio = positive_or(largest(best.grad) / largest(point.grad), 1)
    return jnp.where(point.fun == jnp.inf, ratio * point.grad, point.grad)


DEFAULT_INNER = RAlgorithm()
