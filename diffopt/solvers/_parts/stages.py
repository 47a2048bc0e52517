"""Solving a constrained problem as a series of unconstrained ones.

In each stage an inner solver minimises the objective plus a term for the constraints. The method
that supplies the term stiffens it until a stage ends at a feasible point. If that never happens,
a last stage minimises the violation alone.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import select, when
from diffopt._base.linalg import epsilon, largest
from diffopt._base.tolerances import COARSE, HALF
from diffopt._problem.problem import Point, Problem, is_lower, is_no_worse, original_of
from diffopt._problem.status import Status, first_status
from diffopt.solvers._parts.projection import within_bounds
from diffopt.solvers._parts.scaling import Scaling, Tangents, objective_slope, stacked, violations
from diffopt.solvers._parts.solver import Report, Solver, require_solver
from diffopt.solvers._r_algorithm import DEFAULT_INNER

_MAX_STAGES = 200
_WARY_STAGES = 4
"""After these, a flat place that is nearer to feasible may be the nearest there is."""
_MAX_RETRIES = 3
"""How often the method starts afresh, and stiffer, before it gives up."""


class StageEnd(NamedTuple):
    """How a stage ended, and where the next one starts."""

    tangents: Tangents
    violated: Array
    diverged: Array
    """The term was too weak to hold the objective near the feasible set."""
    trapped: Array
    """It diverged to where a broken constraint is flat, so no weight could bring it back."""
    moved: Array
    """Whether the stage went further than its rounding."""
    overdue: Array
    """Whether it has taken far more steps than a well-weighted stage needs."""
    at_rest: Array
    """The inner solver stopped, rather than ran out of its share of steps."""
    scaling: Scaling
    grad_norm: Array
    """The length of the objective's gradient."""
    objective_span: Array
    """About how much the objective changes if x does by its own size."""

    @property
    def values(self) -> Array:
        """Of the constraints."""
        return self.tangents.values


class _Stage(NamedTuple):
    terms: Any
    scaling: Scaling
    grad_norm: Array
    start: Array
    max_distance: Array
    """A point further than this from the feasible set has diverged."""
    restoring: Array
    """Whether this stage minimises the violation alone, to restore feasibility."""
    returning: Array
    """Whether this stage is to give way at once to one from the best point."""
    retries: Array
    number: Array


class _State(NamedTuple):
    inner: Any
    stage: _Stage
    steps: Array
    lowest: Point
    """Of this stage."""
    best: Point
    """Of all stages, by the user's problem."""
    start: Array


@dataclasses.dataclass(frozen=True, repr=False)
class StagedSolver(Solver):
    inner: Solver = DEFAULT_INNER

    handles_bounds: ClassVar[bool] = True
    handles_constraints: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_solver("inner", self.inner)
        if self.inner.handles_constraints:
            raise ValueError(f"inner must be a solver without constraints, not {self.inner!r}")

    @property
    def _looks_back(self) -> bool:  # type: ignore[override]
        return self.inner._looks_back

    @abc.abstractmethod
    def _first_terms(self, problem: Problem, end: StageEnd, x: Array, stiffness: Array) -> Any:
        """The parameters of the term for a fresh start; `stiffness` is 1, or more on a retry."""

    @abc.abstractmethod
    def _term(self, problem: Problem, terms: Any, x: Array, values: Array) -> Array:
        """What is added to the objective."""

    @abc.abstractmethod
    def _next_terms(
        self, problem: Problem, terms: Any, end: StageEnd, x: Array
    ) -> tuple[Any, Array, Array]:
        """The next parameters, whether the old ones were good, and whether they are used up."""

    def default_max_steps(self, size: int) -> int:
        return 10 * self.inner.default_max_steps(size)

    def init(self, problem: Problem, start: Point) -> Any:
        inner = within_bounds(self.inner, problem.bounds)
        if not original_of(start).multipliers.size:
            return inner.init(problem, start)
        no, zero = jnp.asarray(False), jnp.asarray(0, int)
        end = _stage_end(problem, start, 1.0)
        terms = self._first_terms(problem, end, start.x, jnp.ones_like(start.fun))
        max_distance = _max_distance(problem, start, end)
        stage = _Stage(terms, end.scaling, end.grad_norm, start.x, max_distance, no, no, zero, zero)
        point = self._merit(problem, stage, start)
        state = inner.init(self._subproblem(problem, stage), point)
        return _State(state, stage, zero, point, point, start.x)

    def step(self, problem: Problem, state: Any) -> tuple[Any, Report]:
        inner = within_bounds(self.inner, problem.bounds)
        if type(state) is not _State:
            return inner.step(problem, state)
        taken = inner.step(self._subproblem(problem, state.stage), state.inner)
        state, report, ends, diverged = self._followed(problem, state, *taken)
        inner_status, lowest = first_status(otherwise=report.status), state.lowest
        state, status, supersedes = when(
            ends,
            lambda carry: self._end_stage(problem, carry[0], inner_status, diverged),
            (state, first_status(), jnp.asarray(False)),
        )
        return state, dataclasses.replace(
            report,
            point=select(supersedes, lowest, report.point),
            _supersedes=supersedes,
            status=status,
            evaluations=report.evaluations + ends.astype(int),
        )

    def _plain_step(self, problem: Problem, state: Any) -> tuple[Any, Report, Array]:
        inner = within_bounds(self.inner, problem.bounds)
        if type(state) is not _State:
            return inner._plain_step(problem, state)
        subproblem = self._subproblem(problem, state.stage)
        inner_state, report, is_due = inner._plain_step(subproblem, state.inner)
        state, report, ends, _ = self._followed(problem, state, inner_state, report)
        return state, report, is_due | ends

    def _followed(
        self, problem: Problem, state: _State, inner_state: Any, report: Report
    ) -> tuple[_State, Report, Array, Array]:
        """After a step of the inner solver; also whether the stage ends, and has diverged."""
        stage = state.stage
        point, original = report.point, original_of(report.point)
        is_new_low = is_lower(point, state.lowest)
        state = state._replace(
            inner=inner_state,
            steps=state.steps + 1,
            lowest=select(is_new_low, point, state.lowest),
            best=select(is_no_worse(original, original_of(state.best)), point, state.best),
        )
        inner_status = first_status(otherwise=report.status)
        # The largest violation over the gentlest slope bounds the distance, and costs nothing.
        is_far = original.violation > stage.max_distance * jnp.min(stage.scaling.slope)

        def measure(_: Array) -> Array:
            x = problem.project(point.x)
            return stage.scaling.distance(violations(problem, x, stacked(problem, x)))

        distance = when(is_new_low & is_far, measure, jnp.zeros_like(point.fun))
        diverged = (distance > stage.max_distance) & ~original.feasible & ~stage.restoring
        ends = (
            (inner_status != Status.RUNNING.value)
            | diverged
            | stage.returning
            | (stage.restoring & original.feasible)
            | (state.steps % self._review_period(point.x.size) == 0)
        )
        diagnostics = report.diagnostics | {"stage": stage.number}
        return state, dataclasses.replace(report, diagnostics=diagnostics), ends, diverged

    def _review_period(self, size: int) -> int:
        """Steps after which a stage that has not ended is checked for stale weights."""
        return self.inner.default_max_steps(size) // 25

    def _end_stage(
        self, problem: Problem, state: _State, inner_status: Array, diverged: Array
    ) -> tuple[_State, Array, Array]:
        """The next stage, the status, and whether this one's lowest point supersedes the best."""
        stage, lowest, best = state.stage, original_of(state.lowest), original_of(state.best)
        at_rest = inner_status != Status.RUNNING.value
        diverged |= (inner_status == Status.UNBOUNDED.value) & ~lowest.feasible
        gave_up = stage.restoring & at_rest & ~lowest.feasible
        is_retry = stage.returning | gave_up | (stage.restoring & lowest.feasible)
        x = jnp.where(diverged, stage.start, state.lowest.x)
        x = jnp.where(gave_up, state.start, x)
        x = jnp.where(stage.returning | (gave_up & best.feasible), state.best.x, x)

        may_be_trapped = at_rest & ~diverged & ~is_retry & ~stage.restoring
        point, end = _next_start(problem, state, x, may_be_trapped)
        end = end._replace(
            diverged=diverged | end.trapped,
            moved=largest(point.x - stage.start) > epsilon(x) ** COARSE * largest(point.x),
            # Each stage is allowed more, so that a problem which is merely slow still ends.
            overdue=~at_rest
            & (state.steps > (1 + stage.number) * self._review_period(x.size) // 2),
            at_rest=at_rest,
        )
        terms, were_good, used_up = self._next_terms(problem, stage.terms, end, point.x)
        retries = stage.retries + is_retry.astype(int)
        stiffness = 30 ** retries.astype(x.dtype)
        terms = select(is_retry, self._first_terms(problem, end, point.x, stiffness), terms)

        is_ordinary = ~stage.restoring & ~stage.returning
        is_unbounded = inner_status == Status.UNBOUNDED.value
        # A stage's tolerances are from its start, where the constraints may be far steeper.
        is_confirmed = were_good & ~jnp.any(end.violated) & ~end.trapped
        is_answer = is_ordinary & at_rest & lowest.feasible & (is_confirmed | is_unbounded)
        at_best = violations(problem, state.best.x, stacked(problem, state.best.x))
        supersedes = is_answer & ~jnp.all(end.scaling.accepts(at_best, state.best.x))
        # The result will be the best point of all stages, so that is the one to confirm.
        gap = epsilon(x) ** HALF * (jnp.abs(best.fun) + stage.grad_norm * stage.scaling.size)
        went_astray = is_answer & ~supersedes & (best.fun < lowest.fun - gap)
        following = _Stage(
            terms,
            end.scaling,
            end.grad_norm,
            point.x,
            _max_distance(problem, point, end),
            restoring=(stage.restoring & ~is_retry) | (is_ordinary & used_up & ~lowest.feasible),
            returning=went_astray,
            retries=retries,
            number=stage.number + 1,
        )
        status = first_status(
            (is_answer & ~went_astray, inner_status),
            (diverged & used_up & _is_nearly_feasible_ray(stage, state.lowest), Status.UNBOUNDED),
            (gave_up & (retries >= _MAX_RETRIES) & ~best.feasible, Status.INFEASIBLE),
            ((retries > _MAX_RETRIES) | (stage.number >= _MAX_STAGES), Status.STALLED),
        )
        start = self._merit(problem, following, point)
        inner = within_bounds(self.inner, problem.bounds).init(
            self._subproblem(problem, following), start
        )
        restarted = _State(
            inner, following, jnp.zeros_like(state.steps), start, state.best, state.start
        )
        carries_on = ~at_rest & ~diverged & ~is_retry & (were_good | stage.restoring)
        return select(carries_on, state, restarted), status, supersedes

    def _subproblem(self, problem: Problem, stage: _Stage) -> Problem:
        def evaluate(x: Array) -> Point:
            return self._merit(problem, stage, problem.evaluate(x))

        return dataclasses.replace(problem, evaluate=evaluate, constraints=None)

    def _merit(self, problem: Problem, stage: _Stage, point: Point) -> Point:
        """`point` with the term for the constraints added."""
        x = point.x
        values, pull_back = jax.vjp(lambda x: stacked(problem, x), x)
        broken = violations(problem, x, values)
        feasible = jnp.all(stage.scaling.accepts(broken, x))
        term, multipliers = jax.value_and_grad(self._term, 3)(problem, stage.terms, x, values)
        # Where the objective is undefined, the constraints still show the way back.
        is_outside = ~point.finite & (point.fun != -jnp.inf) & (largest(broken) > 0)
        worst = jnp.where(jnp.arange(values.size) == jnp.argmax(broken), jnp.sign(values), 0)
        worst *= (largest(broken) > 0).astype(x.dtype)
        alone = stage.restoring | is_outside
        multipliers = jnp.where(alone, worst, multipliers)
        fun = jnp.where(is_outside, jnp.inf, point.fun + term)
        fun = jnp.where(stage.restoring, largest(broken), fun)
        (push,) = pull_back(multipliers)
        grad = jnp.where(alone, 0, point.grad) + push
        feasible &= stage.scaling.is_within_reach(broken, multipliers, push, x)
        original = original_of(point)._replace(
            feasible=feasible,
            penalty=jnp.where(feasible, jnp.sum(jnp.abs(multipliers) * broken), 0),
            multipliers=multipliers,
        )
        return Point(x, fun, jnp.where(jnp.isnan(fun), jnp.nan, grad), point.aux, original)


def _stage_end(problem: Problem, point: Point, grad_norm: Any) -> StageEnd:
    tangents = Tangents.at(problem, point.x)
    scaling = Scaling.of(tangents, point.x)
    violated = ~scaling.accepts(violations(problem, point.x, tangents.values), point.x)
    no, grad_norm = jnp.asarray(False), objective_slope(point.grad, grad_norm)
    objective_span = objective_slope(point.grad * point.x, 0)
    return StageEnd(tangents, violated, no, no, no, no, no, scaling, grad_norm, objective_span)


def _next_start(
    problem: Problem, state: _State, x: Array, may_be_trapped: Array
) -> tuple[Point, StageEnd]:
    """The point at x; but the stage's first point, if x lies in a trap.

    A constraint such as x y = 1 has no slope at 0, so there every penalty has a local minimum.
    """
    stage = state.stage
    at_start = violations(problem, stage.start, stacked(problem, stage.start))

    def look(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        turn = carry[0]
        point = problem.evaluate(problem.project(jnp.where(turn == 0, x, stage.start)))
        end = _stage_end(problem, point, stage.grad_norm)._replace(trapped=turn > 0)
        broken = violations(problem, point.x, end.values)
        is_worse = (broken > (1 + 4 * epsilon(x)) * at_start) | (stage.number < _WARY_STAGES)
        is_trap = may_be_trapped & jnp.any(end.violated & is_worse & end.scaling.is_flat(broken))
        return turn + 1, is_trap & (turn == 0), (point, end)

    # A loop, so that the user's functions are compiled once for both looks.
    first = jnp.asarray(0, int), jnp.asarray(True), None
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(look, first)[2])
    return lax.while_loop(lambda carry: carry[1], look, (*first[:2], blank))[2]


def _max_distance(problem: Problem, point: Point, end: StageEnd) -> Array:
    distance = end.scaling.distance(violations(problem, point.x, end.values))
    return 2 * distance + end.scaling.size


def _is_nearly_feasible_ray(stage: _Stage, point: Point) -> Array:
    """Whether a point far away is feasible but for a tiny share of its distance."""
    reach = largest(point.x) * jnp.max(stage.scaling.slope)
    is_far = largest(point.x) > stage.scaling.size / epsilon(reach) ** COARSE
    return is_far & (original_of(point).violation <= epsilon(reach) ** COARSE * reach)
