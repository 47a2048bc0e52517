"""A look at each step of a solve outside `jit`: the user's callback, and the log."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from diffopt._base.options import require_function
from diffopt._base.unknowns import combined
from diffopt._problem.task import Task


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
) -> Callable[[Step], bool] | None:
    """What is called after each step, with the flat x, and says whether to stop."""
    if callback is not None:
        require_function("callback", callback, "(step)")
    elif not log:
        return None
    header = [f"{'step':>6}  {'evaluations':>11}  {'best':>20}" + "  violation" * task.constrained]

    def watch(step: Step) -> bool:
        if log:
            line = f"{step.nit:>6}  {step.nfev:>11}  {step.fun:>20.12g}"
            line += f"  {step.violation:>9.1e}" * task.constrained
            print(*header, line, sep="\n", flush=True)
            header.clear()
        if callback is None:
            return False
        x = combined(task.layout.unravel(jnp.asarray(step.x)), fixed)
        try:
            answer = callback(dataclasses.replace(step, x=x))
        except StopIteration:
            return True
        # Not any true value: a lambda returns whatever it last called, such as a plot's lines.
        return getattr(answer, "dtype", type(answer)) in (bool, np.bool_) and bool(answer)

    return watch
