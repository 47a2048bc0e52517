"""Which solves take their steps on a tape, where a first one is quick and a step is slower."""

from diffopt._problem.task import Task
from diffopt._tracing.program import Code
from diffopt._tracing.tapes.playing import work_of
from diffopt.solvers._parts.restarts import DenseSolver
from diffopt.solvers._parts.solver import Solver

# A method that learns a dense metric takes about 20 n steps. Up to this size, and this work for an
# evaluation, they take about as long on a tape as the Python around them does.
_FEW_UNKNOWNS = 5
_LITTLE_WORK = 5000
_WORK_OF_A_STRETCH = 1e8
"""About 0.2 s."""


def plays_steps(task: Task, solver: Solver) -> bool:
    """It does not depend on `history`, so neither do the digits of a result."""
    if solver._takes_few_steps:
        return True
    while isinstance(inner := getattr(solver, "inner", None), Solver):
        solver = inner
    is_small = isinstance(solver, DenseSolver) and task.layout.size <= _FEW_UNKNOWNS
    return is_small and work_of(task.programs.code("evaluate")) <= _LITTLE_WORK


def stretch_of(advance: Code) -> int:
    """Steps to play at once; 0 if there is no tape. The clock has no say, since the end of a
    stretch is where compiled code may take over, which rounds differently."""
    return int(_WORK_OF_A_STRETCH / work_of(advance))
