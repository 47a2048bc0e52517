"""The r-algorithm exactly as in Stetsyuk's program ralgb5a."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import select
from diffopt._base.linalg import dot, length
from diffopt._base.options import require_range
from diffopt._problem.problem import Point, Problem, is_lower
from diffopt._problem.status import Status, first_status
from diffopt.solvers._parts.dilated_space import Space
from diffopt.solvers._parts.solver import Report, Solver

_STEP_GROWTH = 1.1  # q2
_TRIALS_PER_GROWTH = 3  # nh
_MAX_TRIALS = 500


class _State(NamedTuple):
    point: Point
    space: Space
    step: Array


class _Walk(NamedTuple):
    point: Point
    lowest: Point
    step: Array
    distance: Array
    trials: Array
    steepness: Array
    """The length of the subgradient."""
    descending: Array


@dataclasses.dataclass(frozen=True, repr=False)
class ClassicRAlgorithm(Solver):
    """See `RAlgorithm.classic`."""

    dilation: float
    initial_step: float
    step_shrink: float
    xtol: float
    gtol: float

    handles_kinks: ClassVar[bool] = True
    _follows_fields: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_range("dilation", self.dilation, above=1)
        require_range("initial_step", self.initial_step)
        require_range("step_shrink", self.step_shrink, at_most=1)
        require_range("xtol", self.xtol)
        require_range("gtol", self.gtol)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value}" for name, value in vars(self).items())
        return f"RAlgorithm.classic({options})"

    def init(self, problem: Problem, start: Point) -> _State:
        step = jnp.asarray(self.initial_step, start.x.dtype)
        return _State(start, Space.undilated(start.grad), step)

    def step(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        direction = state.space.direction

        def take_trial(walk: _Walk) -> _Walk:
            point = problem.evaluate(walk.point.x + walk.step * direction)
            trials, steepness = walk.trials + 1, length(point.grad)
            return _Walk(
                point,
                select((trials == 1) | is_lower(point, walk.lowest), point, walk.lowest),
                jnp.where(trials % _TRIALS_PER_GROWTH == 0, _STEP_GROWTH * walk.step, walk.step),
                walk.distance + walk.step,
                trials,
                steepness,
                (dot(direction, point.grad) < 0)
                & (steepness >= self.gtol)
                & (trials <= _MAX_TRIALS),
            )

        start, zero = state.point, jnp.zeros_like(state.step)
        steepness = length(start.grad)
        sets_out = steepness >= self.gtol
        walk = _Walk(start, start, state.step, zero, jnp.asarray(0, int), steepness, sets_out)
        walk = lax.while_loop(lambda walk: walk.descending, take_trial, walk)

        moved = walk.distance * length(direction)
        status = first_status(
            (sets_out & ~jnp.isfinite(moved), Status.STALLED),  # B has collapsed
            (~jnp.isfinite(walk.steepness), Status.NON_FINITE),
            (walk.steepness < self.gtol, Status.CONVERGED),
            (walk.trials > _MAX_TRIALS, Status.UNBOUNDED),
            (moved < self.xtol, Status.CONVERGED),
        )
        space = state.space.dilated(walk.point.grad, self.dilation)
        step = jnp.where(walk.trials == 1, self.step_shrink * walk.step, walk.step)
        report = Report(walk.lowest, status, walk.trials, {"step_length": moved}, walk.point)
        return _State(walk.point, space, step), report
