"""Which solves take their steps on a tape, where a first one is quick and a step is slower."""

from diffopt._problem.task import Task
from diffopt._tracing.program import Code
from diffopt._tracing.tapes.playing import work_of
from diffopt.solvers._parts.solver import Solver

# A gradient method takes about 100 n evaluations. Up to this size, and this work for them all, a
# tape plays a solve in about the time that XLA takes to compile the gradient alone.
_FEW_UNKNOWNS = 32
_EVALUATIONS_FOR_EACH_UNKNOWN = 100
_LITTLE_WORK = 5e7
_WORK_OF_A_STRETCH = 1e8
"""About 0.2 s."""


def plays_steps(task: Task, solver: Solver) -> bool:
    """It does not depend on `history`, so neither do the digits of a result."""
    if solver._takes_few_steps:
        return True
    size = task.layout.size
    affordable = _LITTLE_WORK / (_EVALUATIONS_FOR_EACH_UNKNOWN * size)
    return size <= _FEW_UNKNOWNS and work_of(task.programs.code("evaluate")) <= affordable


def stretch_of(advance: Code) -> int:
    """Steps to play at once; 0 if there is no tape. The clock has no say, since the end of a
    stretch is where compiled code may take over, which rounds differently."""
    return int(_WORK_OF_A_STRETCH / work_of(advance))
