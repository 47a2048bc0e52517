"""The one loop that drives every solver, as three compiled stages: begin, advance, finish."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import select, when
from diffopt._problem.bundle import Bundle, Samples
from diffopt._problem.problem import Original, Point, Problem, is_no_worse, original_of
from diffopt._problem.result import History, Result
from diffopt._problem.status import Status, first_status
from diffopt._problem.task import Task
from diffopt._solve.history import Room, blank_history, with_row
from diffopt._solve.plan import horizon_of
from diffopt._solve.plateau import Review, origin_of, review
from diffopt._tracing.program import Program, Programs, programs_of, trace
from diffopt.solvers._parts.solver import Report, Solver

_AT_REST = Status.CONVERGED, Status.STALLED, Status.PLATEAU
_Init = Callable[[Task, Point], Any]


class Run(NamedTuple):
    """All that a solve needs to go on."""

    state: Any
    best_x: Array
    best_grad: Array
    best: Original
    samples: Samples
    horizon: Array
    """An x beyond this has run off to infinity."""
    origin: Array
    """Where an unknown that has run onto a plateau is led back to."""
    nit: Array
    nfev: Array
    status: Array
    history: History | None
    certified: Array | None = None
    """Whether the best point is; None if the solver has no test for that."""


_Steps = Callable[[Solver, Problem, Callable[[Run], Array], Run], Run]
"""Takes steps while the run goes on."""


@dataclasses.dataclass(frozen=True)
class _Setup:
    """No pytree, so that the numbers in it are compiled in."""

    solver: Solver
    history: Room | None
    for_batches: bool
    _is_known_by_fields = True


def stages_of(
    task: Task, x0: Any, solver: Solver, history: Room | None, for_batches: bool = False
) -> Programs:
    """`begin(x0)`, `advance(run, until)` and `finish(run, cut_short)`, by those names.

    `for_batches` adds `advance in phases`, which does what `advance` does and suits `vmap`.
    """
    return programs_of(_trace_stages, (task, _Setup(solver, history, for_batches)), x0)


def _trace_stages(given: tuple[Task, _Setup], x0: Any) -> dict[str, Program]:
    def first_state(task: Task, start: Point) -> Any:
        return given[1].solver.init(task.problem(), start)

    # With `jit`, a fresh start from a plateau does not trace it again.
    init: _Init = jax.jit(first_state) if _looks_back(*given) else first_state
    begin = trace(lambda given, x0: _begin(given[0], given[1], init, x0), given, x0)
    run = begin.code.shapes()

    def advance(steps: _Steps) -> Program:
        return trace(lambda given, *a: _advance(given[0], given[1], init, steps, *a), given, run, 0)

    stages = {
        "begin": begin,
        "advance": advance(_one_by_one),
        "finish": trace(lambda given, *a: _finish(*given, *a), given, outcome_of(run), 0),
    }
    # Small fits keep abreast of each other, so they are quickest as plain vector code everywhere.
    if given[1].for_batches and not given[1].solver._certifies:
        has_phases = type(given[1].solver)._plain_step is not Solver._plain_step
        stages["advance in phases"] = advance(_in_phases) if has_phases else stages["advance"]
    return stages


def outcome_of(run: Run) -> Run:
    """Without what `finish` does not need. The solver's state may hold a matrix."""
    return run._replace(state=None, samples=None, history=None, certified=None)  # type: ignore[arg-type]


def completed(result: Result, run: Run) -> Result:
    """That of `finish`, with what it would only have copied."""
    assert isinstance(result._bundle, Bundle)
    return dataclasses.replace(
        result,
        _bundle=dataclasses.replace(result._bundle, samples=run.samples),
        _certified=result._certified if run.certified is None else run.certified,
    )


def _begin(task: Task, setup: _Setup, init: _Init, x0: Any) -> Run:
    problem = task.problem()
    given = task.layout.ravel(x0)
    given_is_finite = jnp.all(jnp.isfinite(given))
    start = problem.evaluate(jnp.where(given_is_finite, problem.project(given), given))
    # The mesh of sharded data is part of a type. It would reach x from the value within a step.
    zero = jnp.zeros_like(start.fun)
    start = dataclasses.replace(start, x=start.x + zero, grad=start.grad + zero)
    best = original_of(start)
    # An objective may be undefined outside the feasible set, so that is no reason to stop.
    usable = given_is_finite & jnp.where(best.feasible, start.finite, jnp.isfinite(best.violation))
    samples = Samples.filled_with(start)
    if setup.for_batches and setup.solver._certifies:  # with no kinks the last gradient tells all
        samples = Samples(samples.rows[:1])
    run = Run(
        state=init(task, start),
        best_x=start.x,
        best_grad=start.grad,
        best=best,
        samples=samples,
        horizon=horizon_of(jnp.max(jnp.abs(start.x), initial=1.0), given.dtype),
        origin=origin_of(start),
        nit=jnp.asarray(0, int),
        nfev=jnp.asarray(1, int),
        status=first_status((~usable, Status.NON_FINITE)),
        history=None,
        certified=jnp.asarray(False) if setup.solver._certifies else None,
    )
    if setup.history is None:
        return run
    names = jax.eval_shape(lambda: setup.solver.step(problem, run.state)[1].diagnostics)
    return _with_row(run._replace(history=blank_history(setup.history, start.x, names)), start, {})


def _advance(task: Task, setup: _Setup, init: _Init, steps: _Steps, run: Run, until: Array) -> Run:
    """Step until the solver ends or `until` steps are done."""
    is_unfinished = functools.partial(goes_on, until=until)

    def until_a_stop(run: Run) -> Run:
        return steps(setup.solver, task.problem(), is_unfinished, run)

    def until_a_review(run: Run) -> Run:
        run = until_a_stop(run)
        has_stopped = jnp.any(run.status == jnp.array([status.value for status in _AT_REST], int))
        return when(
            has_stopped & run.best.feasible,
            functools.partial(_reviewed, task, setup.solver, init),
            run,
        )

    if _looks_back(task, setup):
        return lax.while_loop(is_unfinished, until_a_review, run)
    return until_a_stop(run)


def _one_by_one(solver: Solver, problem: Problem, goes_on: Callable[[Run], Array], run: Run) -> Run:
    return lax.while_loop(
        goes_on, lambda run: _after_step(problem, run, *solver.step(problem, run.state)), run
    )


def _in_phases(solver: Solver, problem: Problem, goes_on: Callable[[Run], Array], run: Run) -> Run:
    """Plain steps until every member of a batch has ended its round, then one whole step for all.

    Under `vmap` all members work for as long as any does. So those that wait go over their last
    plain step again: the step that ends a round often has the longest search.
    """

    def is_moving(carry: tuple[Run, Any, Array]) -> Array:
        return goes_on(carry[0]) & ~carry[2]

    def plain_step(carry: tuple[Run, Any, Array]) -> tuple[Run, Any, Array]:
        run, last = carry[:2]
        source = select(is_moving(carry), run.state, last)
        state, report, is_due = solver._plain_step(problem, source)
        taken = _after_step(problem, run, state, report), run.state
        return *select(is_due, (run, last), taken), is_due

    def whole_step(run: Run) -> Run:
        return _after_step(problem, run, *solver.step(problem, run.state))

    def phase(run: Run) -> Run:
        run = lax.while_loop(is_moving, plain_step, (run, run.state, jnp.asarray(False)))[0]
        return when(goes_on(run), whole_step, run)

    return lax.while_loop(goes_on, phase, run)


def _after_step(problem: Problem, run: Run, state: Any, report: Report) -> Run:
    x, original = problem.project(report.point.x), original_of(report.point)
    improves = is_no_worse(original, run.best) | report._supersedes
    runs_off = (original.fun == -jnp.inf) | (jnp.max(jnp.abs(x)) > run.horizon)
    unbounded = improves & original.feasible & runs_off & (original.fun < run.best.fun)
    run = run._replace(
        state=state,
        best_x=jnp.where(improves, x, run.best_x),
        best_grad=jnp.where(improves, report.point.grad, run.best_grad),
        best=select(improves, original, run.best),
        samples=run.samples.with_row(run.nit, report.latest or report.point),
        nit=run.nit + 1,
        nfev=run.nfev + jnp.asarray(report.evaluations, int),
        status=first_status((unbounded, Status.UNBOUNDED), otherwise=report.status),
    )
    return _with_row(run, dataclasses.replace(report.point, x=x), report.diagnostics)


def _looks_back(task: Task, setup: _Setup) -> bool:
    return setup.solver._looks_back and task.may_level_off


def _reviewed(task: Task, solver: Solver, init: _Init, run: Run) -> Run:
    """If the solver has stopped on a plateau or a saddle, a fresh start from a lower point, or no
    success."""
    problem, best = task.problem(), Point(run.best_x, run.best.fun, run.best_grad)

    def led_back(so_far: Review) -> Review:
        found = review(problem, best, run.origin, run.best.violation)
        return found._replace(evaluations=found.evaluations + so_far.evaluations)

    found = Review(best, no := jnp.asarray(False), no, jnp.asarray(0, int))
    if solver._certifies:
        seen, has_converged = (
            solver._examined(problem, run.state),
            run.status == Status.CONVERGED.value,
        )
        found = Review(seen.lowest, has_converged & seen.is_lower, no, seen.evaluations)
        certified = has_converged & seen.certified
        run = run._replace(
            status=jnp.where(has_converged, seen.status, run.status), certified=certified
        )
        found = when(~certified & ~found.is_lower, led_back, found)
    else:
        found = led_back(found)

    def restart(run: Run) -> Run:
        point = found.lowest
        if problem.constraints or jax.eval_shape(problem.evaluate, point.x).aux is not None:
            point = problem.evaluate(point.x)
        return run._replace(
            state=init(task, point),
            best_x=point.x,
            best_grad=point.grad,
            best=original_of(point)._replace(feasible=run.best.feasible, penalty=run.best.penalty),
            status=first_status(),
        )

    run = run._replace(
        nfev=run.nfev + found.evaluations,
        status=first_status((found.is_on_a_tail, Status.PLATEAU), otherwise=run.status),
    )
    run = when(found.is_lower, restart, run)
    if run.history is not None:
        counts = run.history.nfev
        nfev = lax.dynamic_update_index_in_dim(counts, run.nfev, run.nit % len(counts), 0)
        run = run._replace(history=dataclasses.replace(run.history, nfev=nfev))
    return run


def _finish(task: Task, setup: _Setup, run: Run, cut_short: Array) -> Result:
    """`cut_short` is the status to give if the solver has not ended."""
    status = first_status(
        (is_running(run), jnp.asarray(cut_short)),
        ((run.status == Status.CONVERGED.value) & ~run.best.feasible, Status.INFEASIBLE),
        otherwise=run.status,
    )
    problem = task.problem()
    best = Point(run.best_x, run.best.fun, run.best_grad, None, run.best)
    return Result(
        x=task.layout.unravel(run.best_x),
        fun=task.sign * run.best.fun,
        # Computing aux once here is cheaper than carrying it through every step.
        aux=problem.evaluate(run.best_x).aux if task.has_aux else None,
        violation=run.best.violation,
        nit=run.nit,
        nfev=run.nfev,
        history=None,
        _code=status,
        _bundle=Bundle.at(problem, best),
        solver=repr(setup.solver),
        _certified=jnp.asarray(False),
    )


def goes_on(run: Run, until: Array | int) -> Array:
    return is_running(run) & (run.nit < until)


def is_running(run: Run) -> Array:
    return run.status == Status.RUNNING.value


def _with_row(run: Run, point: Point, diagnostics: dict[str, Array]) -> Run:
    if run.history is None:
        return run
    original = original_of(point)
    row = History(original.fun, run.best.fun, original.violation, run.nfev, point.x, diagnostics)
    return run._replace(history=with_row(run.history, run.nit, row))
