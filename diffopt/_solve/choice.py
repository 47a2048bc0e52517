"""Which solver runs."""

import weakref
from typing import Any

import jax
import numpy as np

from diffopt._optimality.lifted import Lifted
from diffopt._optimality.structure import structure_of
from diffopt._problem.task import Task
from diffopt._tracing.lifting import is_readable
from diffopt.solvers._bfgs import BFGS
from diffopt.solvers._exact_penalty import ExactPenalty
from diffopt.solvers._interior_lagrangian import InteriorLagrangian
from diffopt.solvers._interior_point import InteriorPoint
from diffopt.solvers._lbfgs import LBFGS
from diffopt.solvers._parts.projection import within_bounds
from diffopt.solvers._parts.solver import Solver, require_solver
from diffopt.solvers._r_algorithm import RAlgorithm

# The r-algorithm takes about 20 n steps. BFGS takes far fewer, but its matrix costs n^2 too.
_R_ALGORITHM_UP_TO = 200
_BFGS_UP_TO = 3000
# Up to here the r-algorithm is as fast as the interior-point method, and compiles in half the time.
_NEVER_LIFTED_UP_TO = 20
# In multiplications: about a second for a step, or more if no other method would be faster.
_MAX_COST, _MAX_COST_PER_UNKNOWN = 2e10, 1e6

_verdicts: weakref.WeakKeyDictionary[Any, dict[bool, bool]] = weakref.WeakKeyDictionary()


def _default_for(size: int) -> Solver:
    if size <= _R_ALGORITHM_UP_TO:
        return RAlgorithm()
    return BFGS() if size <= _BFGS_UP_TO else LBFGS()


def solver_for(task: Task, solver: Solver | None) -> Solver:
    """The user's solver or the default, wrapped in what it needs for bounds and constraints."""
    if solver is None:
        solver = _default_for(task.layout.size)
    require_solver("solver", solver)
    if task.constrained and not solver.handles_constraints:
        solver = ExactPenalty(solver) if solver.handles_kinks else InteriorLagrangian(solver)
    return within_bounds(solver, task.problem())


def opener_for(task: Task) -> InteriorPoint | None:
    """The method that the default tries first, if the program shows enough of its structure."""
    if task.layout.size <= _NEVER_LIFTED_UP_TO or task.layout.dtype != np.float64:
        return None
    known = _verdicts.setdefault(task.programs.code("objective"), {})
    has_bounds = task.bounds is not None
    if has_bounds not in known:
        known[has_bounds] = _is_worth_lifting(task)
    return InteriorPoint() if known[has_bounds] else None


def _is_worth_lifting(task: Task) -> bool:
    problem, x = task.problem(), jax.ShapeDtypeStruct((task.layout.size,), task.layout.dtype)
    assert problem._source is not None
    if not all(is_readable(code.jaxpr) for code in problem._source.codes):
        return False
    try:
        lifted = Lifted(problem, x)
        if not (lifted.sites or task.constrained):
            return False
        cost = structure_of(problem, lifted, x.dtype).cost
    except Exception:  # most likely a function has no second derivative, and another method will do
        return False
    return cost <= max(_MAX_COST, _MAX_COST_PER_UNKNOWN * x.size)
