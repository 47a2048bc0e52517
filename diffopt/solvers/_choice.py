"""Which solver runs."""

from diffopt._task import Task
from diffopt.solvers._base import Solver, require_solver
from diffopt.solvers._projection import within_bounds
from diffopt.solvers._r_algorithm import RAlgorithm
from diffopt.solvers._switching_field import SwitchingField


def solver_for(task: Task, solver: Solver | None) -> Solver:
    """The user's solver or the default, wrapped in what it needs for bounds and constraints."""
    if solver is None:
        solver = RAlgorithm()
    require_solver("solver", solver)
    if task.constrained and not solver.handles_constraints:
        solver = SwitchingField(solver)
    return within_bounds(solver, task.problem())
