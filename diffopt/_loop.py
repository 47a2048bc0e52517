"""The one loop that drives every solver, as three compiled stages: begin, advance, finish."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._control import select
from diffopt._evidence import Evidence, Samples
from diffopt._linalg import epsilon
from diffopt._problem import Point, Problem, Standing, is_no_worse, standing_of
from diffopt._result import History, Result
from diffopt._status import Status, first_status
from diffopt._task import Task, warn_of_clamped_indices
from diffopt.solvers._base import Solver

_HISTORY_BYTES = 2**27
_FAR = 1e15
"""Quantities in SI units come near this, and float32 still holds its square."""


class Run(NamedTuple):
    """All that a solve needs to go on."""

    state: Any
    best_x: Array
    best_grad: Array
    best: Standing
    samples: Samples
    horizon: Array
    """An x beyond this has run off to infinity."""
    nit: Array
    nfev: Array
    status: Array
    history: History | None


@functools.partial(jax.jit, static_argnames=("solver", "history_rows"))
def begin(task: Task, x0: Any, solver: Solver, history_rows: int) -> Run:
    problem = task.problem()
    given = task.layout.ravel(x0)
    given_is_finite = jnp.all(jnp.isfinite(given))
    start = problem.evaluate(jnp.where(given_is_finite, problem.project(given), given))
    warn_of_clamped_indices(task, start.x)
    best = standing_of(start)
    # An objective may be undefined outside the feasible set, so that is no reason to stop.
    usable = given_is_finite & jnp.where(best.feasible, start.finite, jnp.isfinite(best.violation))
    run = Run(
        state=solver.init(problem, start),
        best_x=start.x,
        best_grad=start.grad,
        best=best,
        samples=Samples.filled_with(start),
        horizon=jnp.max(jnp.abs(start.x), initial=1.0) * max(epsilon(given) ** -1.5, _FAR),
        nit=jnp.asarray(0, int),
        nfev=jnp.asarray(1, int),
        status=first_status((~usable, Status.NON_FINITE)),
        history=None,
    )
    if history_rows:
        run = run._replace(history=_blank_history(problem, solver, run, history_rows))
        run = _with_row(run, start, {})
    return run


@functools.partial(jax.jit, static_argnames="solver")
def advance(task: Task, run: Run, until: int | Array, solver: Solver) -> Run:
    """Step until the solver ends or `until` steps are done."""
    problem = task.problem()

    def take_step(run: Run) -> Run:
        state, report = solver.step(problem, run.state)
        x, standing = problem.project(report.point.x), standing_of(report.point)
        improves = is_no_worse(standing, run.best)
        runs_off = (standing.fun == -jnp.inf) | (jnp.max(jnp.abs(x)) > run.horizon)
        unbounded = improves & standing.feasible & runs_off & (standing.fun < run.best.fun)
        run = run._replace(
            state=state,
            best_x=jnp.where(improves, x, run.best_x),
            best_grad=jnp.where(improves, report.point.grad, run.best_grad),
            best=select(improves, standing, run.best),
            samples=run.samples.with_row(run.nit, report.latest or report.point),
            nit=run.nit + 1,
            nfev=run.nfev + jnp.asarray(report.evaluations, int),
            status=first_status((unbounded, Status.UNBOUNDED), otherwise=report.status),
        )
        return _with_row(run, dataclasses.replace(report.point, x=x), report.diagnostics)

    return lax.while_loop(lambda run: is_running(run) & (run.nit < until), take_step, run)


@functools.partial(jax.jit, static_argnames="solver")
def finish(task: Task, run: Run, cut_short: int, solver: Solver) -> Result:
    """`cut_short` is the status to give if the solver has not ended."""
    status = first_status(
        (is_running(run), jnp.asarray(cut_short)),
        ((run.status == Status.CONVERGED.value) & ~run.best.feasible, Status.INFEASIBLE),
        otherwise=run.status,
    )
    problem, history = task.problem(), run.history
    best = Samples(run.best_x, run.best_grad, run.best.fun, run.best.multipliers)
    if history is not None:
        history = dataclasses.replace(
            history,
            fun=task.sign * history.fun,
            best=task.sign * history.best,
            x=None if history.x is None else task.layout.unravel(history.x),
        )
    return Result(
        x=task.layout.unravel(run.best_x),
        fun=task.sign * run.best.fun,
        # Computing aux once here is cheaper than carrying it through every step.
        aux=problem.evaluate(run.best_x).aux if task.has_aux else None,
        violation=run.best.violation,
        nit=run.nit,
        nfev=run.nfev,
        history=history,
        _code=status,
        _evidence=Evidence.around(problem, best, run.samples),
        solver=repr(solver),
    )


def is_running(run: Run) -> Array:
    return run.status == Status.RUNNING.value


def _blank_history(problem: Problem, solver: Solver, run: Run, rows: int) -> History:
    x = run.best_x
    blank = jnp.full(rows, jnp.nan, x.dtype)
    names = jax.eval_shape(lambda state: solver.step(problem, state)[1].diagnostics, run.state)
    x_fits = rows * x.size * x.dtype.itemsize <= _HISTORY_BYTES
    return History(
        fun=blank,
        best=blank,
        violation=blank,
        nfev=jnp.zeros(rows, int),
        x=jnp.full((rows, x.size), jnp.nan, x.dtype) if x_fits else None,
        diagnostics=dict.fromkeys(names, blank),
    )


def _with_row(run: Run, point: Point, diagnostics: dict[str, Array]) -> Run:
    if run.history is None:
        return run
    standing = standing_of(point)
    row = History(
        fun=standing.fun,
        best=run.best.fun,
        violation=standing.violation,
        nfev=run.nfev,
        x=None if run.history.x is None else point.x,
        diagnostics={
            name: diagnostics.get(name, jnp.asarray(jnp.nan)) for name in run.history.diagnostics
        },
    )

    def write(column: Array, entry: Array) -> Array:
        return lax.dynamic_update_index_in_dim(column, jnp.asarray(entry, column.dtype), run.nit, 0)

    return run._replace(history=jax.tree.map(write, run.history, row))
