"""Which solver runs."""

import enum

import jax
import numpy as np

from diffopt._optimality.lifted import Lifted
from diffopt._optimality.structure import structure_of
from diffopt._problem.checkpoint import Checkpoint
from diffopt._problem.task import Task
from diffopt._tracing.lifting import is_readable
from diffopt.solvers._bfgs import BFGS
from diffopt.solvers._exact_penalty import ExactPenalty
from diffopt.solvers._interior_lagrangian import InteriorLagrangian
from diffopt.solvers._lbfgs import LBFGS
from diffopt.solvers._parts.projection import within_bounds
from diffopt.solvers._parts.solver import Solver, require_solver
from diffopt.solvers._r_algorithm import RAlgorithm

# The r-algorithm takes about 20 n steps. BFGS takes fewer, but is the first to fail where many
# kinks meet in badly scaled unknowns, and its matrix costs n^2 too.
_R_ALGORITHM_UP_TO = 500
_BFGS_UP_TO = 3000
# In multiplications: about a second for a step, or more if no other method would be faster.
_MAX_COST, _MAX_COST_PER_UNKNOWN = 2e10, 1e6
_SMALL_COST = 1e8
_MAX_EQUATIONS = 2000
"""The second derivatives of a longer program, such as an unrolled loop, compile for minutes."""
_FEW_PRODUCTS = 100
"""A smooth problem whose Hessian takes more is solved sooner by a quasi-Newton method."""


class NewtonStep(enum.IntEnum):
    """What a step of the interior-point method would be on a problem, best last."""

    OUT_OF_REACH = 0
    AFFORDABLE = 1
    """A few of them are, for a certificate."""
    WORTHWHILE = 2
    """It gains more than gradient steps at the same cost."""
    CHEAP = 3
    """It is worth a try even where it is likely to fail."""


def _default_for(size: int) -> Solver:
    if size <= _R_ALGORITHM_UP_TO:
        return RAlgorithm()
    return BFGS() if size <= _BFGS_UP_TO else LBFGS()


def solver_for(task: Task, solver: Solver | None, resume: Checkpoint | None = None) -> Solver:
    """The user's solver or the default, wrapped in what it needs for bounds and constraints."""
    if solver is None:
        for writer in (solver_for(task, method()) for method in (RAlgorithm, BFGS, LBFGS)):
            if resume is not None and resume._solver == repr(writer):
                return writer
        solver = _default_for(task.layout.size)
    require_solver("solver", solver)
    if task.constrained and not solver.handles_constraints:
        solver = ExactPenalty(solver) if solver.handles_kinks else InteriorLagrangian(solver)
    return within_bounds(solver, task.problem())


def newton_step(task: Task) -> NewtonStep:
    if task.layout.dtype != np.float64:
        return NewtonStep.OUT_OF_REACH
    return _finding(task)[-1]


def rule_out_newton(task: Task) -> None:
    """For a problem on which the method has turned out not to work at all."""
    _finding(task).append(NewtonStep.OUT_OF_REACH)


def _finding(task: Task) -> list[NewtonStep]:
    key = "newton step", task.bounds is None
    return task.programs.code("objective").noted(key, lambda: [_newton_step(task)])


def _newton_step(task: Task) -> NewtonStep:
    problem, x = task.problem(), jax.ShapeDtypeStruct((task.layout.size,), task.layout.dtype)
    assert problem._source is not None
    if not all(is_readable(code.jaxpr) for code in problem._source.codes):
        return NewtonStep.OUT_OF_REACH
    if sum(len(code.equations) for code in problem._source.codes) > _MAX_EQUATIONS:
        return NewtonStep.OUT_OF_REACH
    try:
        lifted = Lifted(problem, x)
        structure = structure_of(problem, lifted, x.dtype)
    except Exception:  # most likely a function has no second derivative, and another method will do
        return NewtonStep.OUT_OF_REACH
    if structure.cost > max(_MAX_COST, _MAX_COST_PER_UNKNOWN * x.size):
        return NewtonStep.OUT_OF_REACH
    products = x.size if structure.form is None else structure.form.products
    if not (lifted.outline.sites or task.constrained or products <= _FEW_PRODUCTS):
        return NewtonStep.AFFORDABLE
    return NewtonStep.CHEAP if structure.cost <= _SMALL_COST else NewtonStep.WORTHWHILE
