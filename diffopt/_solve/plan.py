"""How a solve is to be run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from diffopt._base.tolerances import FINE
from diffopt._problem.checkpoint import Checkpoint
from diffopt._solve.watching import Step
from diffopt.solvers._parts.solver import Solver

_FAR = 1e15
"""Quantities in SI units come near this, and float32 still holds its square."""


@dataclasses.dataclass(frozen=True)
class Plan:
    solver: Solver
    max_steps: int
    history: bool = False
    progress: bool = False
    deadline: float | None = None
    """By `time.monotonic`."""
    resume: Checkpoint | None = None
    may_choose: bool = False
    """Whether the interior-point method may go first, and leave `solver` what it cannot do."""
    each_step: Callable[[Step], bool] | None = None
    """Called after every step, with the flat x; the solve stops if it returns true."""


def horizon_of(size: Any, dtype: Any) -> Any:
    """From a start of this size, an x beyond it has run off to infinity."""
    return size * max(float(np.finfo(dtype).eps) ** (-2 * FINE), _FAR)
