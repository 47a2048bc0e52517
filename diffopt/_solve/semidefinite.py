"""The default for convex problems with matrix kinks: one conic solve, which counts as one step."""

import math
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from diffopt._interior import conic
from diffopt._interior.settings import EPS
from diffopt._lifted.conic_form import ConicForm, NotConicError
from diffopt._lifted.patterns import TooLargeError, Vector
from diffopt._lifted.problem import Problem
from diffopt._lifted.spectra import with_extremes
from diffopt._problem.result import History, Result
from diffopt._problem.status import Status
from diffopt._problem.task import Task
from diffopt._solve.choice import place_of
from diffopt._solve.members import Members
from diffopt._solve.outcome import Found
from diffopt._solve.plan import Plan
from diffopt._solve.watching import Step
from diffopt._tracing.reading.blocks import UnreadableError
from diffopt._tracing.reading.matrices import MatrixReader

NAME = "Clarabel"
_DUST = 1e-6, 1e-8, 0.0
"""Shares of the largest unknown. What is nearer to 0 or to a bound is tried exactly there."""
_SMALL_GAP = 1e-6
"""As a share of the value's terms, beside their rounding."""
_ROUNDINGS = 100


class Semidefinite(NamedTuple):
    members: Members
    problem: Problem
    rows: Vector
    """For each row of `ineq`, the one that stands for it."""
    form: ConicForm


@np.errstate(all="ignore")
def stated(task: Task) -> Semidefinite | str:
    """The problem with its conic form, or why it has none."""
    try:
        problem = (members := Members.of(task)).read(reader_type=MatrixReader)
        graph, rows = with_extremes(problem.graph)
        if not (problem := problem.with_graph(graph)).convexity.of_problem[0]:
            place = place_of(problem.proof().obstacle())
            return f"it has a matrix kink, and the proof of convexity stops at {place}"
        conic.require_fair_cost(form := ConicForm(problem))
    except NotConicError as error:
        return f"it has a matrix kink, and {place_of(error.source)} {error.reason}"
    except (TooLargeError, UnreadableError) as error:
        return str(error)
    return Semidefinite(members, problem, rows, form)


@np.errstate(all="ignore")
def solve_semidefinite(task: Task, x0: Any, plan: Plan) -> Result | str:
    """A result with its proof, or why there is none."""
    if isinstance(statement := stated(task), str):
        return statement
    members, problem, _, form = statement
    seconds = math.inf if plan.deadline is None else plan.deadline - time.monotonic()
    if is_infeasible := (answer := conic.solved(form, seconds)).is_infeasible:
        least = problem.with_graph(problem.graph.with_least_violation())
        answer = conic.solved(ConicForm(least), seconds)
    if not np.isfinite(answer.bound):
        return "the conic solver has failed on it"
    allowed = _SMALL_GAP + _ROUNDINGS * np.finfo(members.dtype).eps
    x = _with_exact_zeros(members, answer)
    fun, violation, aux = members.evaluated(x, task.has_aux)
    rounding = np.finfo(members.dtype).eps * (answer.scale + abs(fun))
    gap = abs(fun - answer.bound) + 4 * rounding
    is_met = violation <= allowed / _ROUNDINGS * _terms_of_constraints(problem, answer)
    is_solved = (not is_infeasible) & is_met & (gap <= allowed * answer.scale + 8 * rounding)
    if not (is_solved or (is_infeasible and answer.bound > 0)):
        return "the conic solver's answer was not accurate enough"
    multipliers = (
        _multipliers(statement, answer) if is_solved else np.zeros(problem.constraints.size)
    )
    status = Status.CONVERGED if is_solved else Status.INFEASIBLE
    proof = is_solved[0], answer.residual, gap[0] if is_solved else np.inf, multipliers
    found = Found(x[0], fun[0], violation[0], 1, 2, status, *proof)
    history = _history(members, task.layout.ravel_on_host(x0), found) if plan.history else None
    if plan.each_step:
        plan.each_step(Step(x[0], task.sign * float(fun[0]), float(violation[0]), 1, 2))
    found, history = jax.tree.map(members.in_users_dtype, (found, history))
    return jax.device_put(found.result(task, aux, history, NAME))


def _history(members: Members, x0: np.ndarray, found: Found) -> History:
    start = np.clip(x0, members.lower, members.upper)
    values, violations = np.c_[members.evaluated(start)[:2], [found.fun, found.violation]]
    rows: Any = (
        values,
        values,
        violations,
        np.array([1, found.nfev]),
        np.vstack([start, found.x]),
        {},
    )
    return History(*rows)


def _with_exact_zeros(members: Members, answer: conic.Answer) -> np.ndarray:
    lower, upper = members.lower, members.upper
    x, tried = np.clip(answer.columns[: lower.size], lower, upper), []
    for share in _DUST:
        moved = x
        for side in np.clip(0, lower, upper), lower, upper:
            moved = np.where(abs(x - side) <= share * abs(x).max(), side, moved)
        tried.append((moved := moved.astype(members.dtype), *members.evaluated(moved)[:2]))
    _, fun, violation = tried[-1]
    noise = max(EPS**0.625, np.finfo(members.dtype).eps)
    highest, most = fun + noise * answer.scale, violation + noise * abs(x).max()
    return next((x for x, *found in tried if found[0] <= highest and found[1] <= most), moved)


def _terms_of_constraints(problem: Problem, answer: conic.Answer) -> float:
    """Those of an eigenvalue are the entries of its matrix."""
    sizes = abs(answer.columns)
    rows = [problem.constraints, *(n.inputs for n in problem.graph.nodes)]
    return max((abs(part.as_sparse(sizes.size)) @ sizes).max(initial=0) for part in rows)


def _multipliers(statement: Semidefinite, answer: conic.Answer) -> Vector:
    """Rows that were taken as one share its multiplier as the dual matrix's eigenvalues do."""
    (_, problem, rows, form), ineq = statement, answer.duals[0].copy()
    for row in np.flatnonzero(np.bincount(rows) > 1):
        (members,), columns = np.nonzero(rows == row), problem.graph.ineq.take([row]).columns
        dual = answer.duals[next(form.of_extremes[c] for c in columns if c in form.of_extremes)]
        i, j = np.tril_indices(order := conic.order_of(dual.size))
        (matrix := np.zeros((order, order)))[i, j] = dual / np.where(i == j, 1, 2**0.5)
        shares = np.resize(np.linalg.eigvalsh(matrix)[::-1], members.size)
        nearest_first = members[np.argsort(abs(members - row))]
        ineq[nearest_first] = ineq[members].sum() * np.nan_to_num(shares / shares.sum())
    return np.r_[ineq, answer.duals[1]]
