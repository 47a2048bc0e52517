"""Which solver runs."""

from diffopt._problem.task import Task
from diffopt.solvers._bfgs import BFGS
from diffopt.solvers._exact_penalty import ExactPenalty
from diffopt.solvers._interior_lagrangian import InteriorLagrangian
from diffopt.solvers._lbfgs import LBFGS
from diffopt.solvers._parts.projection import within_bounds
from diffopt.solvers._parts.solver import Solver, require_solver
from diffopt.solvers._r_algorithm import RAlgorithm

# The r-algorithm takes about 20 n steps. BFGS takes far fewer, but its matrix costs n^2 too.
_R_ALGORITHM_UP_TO = 200
_BFGS_UP_TO = 3000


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
