"""A look at each step of a solve outside `jit`: the user's callback, and the log."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from diffopt._base.options import require_function
from diffopt._base.unknowns import combined
from diffopt._problem.task import Task
from diffopt._solve.loop import Run


@dataclasses.dataclass(frozen=True)
class Step:
    """What a `callback` is given after each step: the best point so far, and the counts."""

    x: Any
    """Shaped like `x0`."""
    fun: float
    violation: float
    """The largest amount by which `x` breaks a constraint."""
    nit: int
    """Steps taken."""
    nfev: int
    """Evaluations of the objective with its gradient."""


Callback = Callable[[Step], Any]


def watcher(
    task: Task, fixed: Any, callback: Callback | None, log: bool
) -> Callable[[Run], bool] | None:
    """What the driver calls after each step, and which says whether to stop."""
    if callback is not None:
        require_function("callback", callback, "(step)")
    elif not log:
        return None
    header = [f"{'step':>6}  {'evaluations':>11}  {'best':>20}" + "  violation" * task.constrained]

    def watch(run: Run) -> bool:
        fun, violation = task.sign * float(run.best.fun), float(run.best.violation)
        nit, nfev = int(run.nit), int(run.nfev)
        if log:
            line = (
                f"{nit:>6}  {nfev:>11}  {fun:>20.12g}" + f"  {violation:>9.1e}" * task.constrained
            )
            print(*header, line, sep="\n", flush=True)
            header.clear()
        if callback is None:
            return False
        x = combined(task.layout.unravel(jnp.asarray(run.best_x)), fixed)
        try:
            answer = callback(Step(x, fun, violation, nit, nfev))
        except StopIteration:
            return True
        # Not any true value: a lambda returns whatever it last called, such as a plot's lines.
        return getattr(answer, "dtype", type(answer)) in (bool, np.bool_) and bool(answer)

    return watch
