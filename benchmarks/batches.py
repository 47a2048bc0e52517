"""A batch under `vmap` beside a loop over the jitted solve, for each compiled solver.

python -m benchmarks.batches [MEMBERS [SOLVER ...]]
"""

import functools
import itertools
import sys

import jax
import numpy as np

from benchmarks.batch_cases import LIMITS, SOLVERS, solve, targets
from benchmarks.limits import Limits
from benchmarks.timing import measure
from diffopt._base.display import table

_SECONDS = 1.0
"""The two take turns for about this long, so that other load on the machine meets both."""


def compared(solver, limits, members):
    """Seconds for the loop and for the batch, warm and more at first, and the statuses of each."""
    member = functools.partial(solve, solver, limits)
    alone, together = jax.jit(member), jax.jit(jax.vmap(member))
    firsts = measure(lambda: alone(members[0]), 0), measure(together.lower(members).compile, 0)
    calls = lambda: [alone(row) for row in members], lambda: firsts[1].value(members)
    turns = []
    while sum(timing.warm for turn in turns for timing in turn) < 2 * _SECONDS:
        turns.append([measure(call, 0) for call in calls])
    warm = np.min([[timing.warm for timing in turn] for turn in turns], axis=0)
    loop, batch = (timing.value for timing in turns[0])
    return warm, [first.warm for first in firsts], np.array(loop)[:, 0], np.asarray(batch[0])


def main():
    jax.config.update("jax_enable_x64", True)
    members, rows, ratios, differing = targets(int(*sys.argv[1:2] or [32])), [], [], 0
    for name, kind in itertools.product(sys.argv[2:] or SOLVERS, LIMITS):
        warm, first, alone, together = compared(SOLVERS[name], LIMITS[kind], members)
        ratios.append(warm[1] / warm[0])
        differing += np.count_nonzero(alone != together)
        numbers = *(1e3 * warm / len(members)), ratios[-1], *first
        rows.append([name, kind, str(np.sum(together == 0)), *(f"{x:.2f}" for x in numbers)])
    times = ["loop ms", "batch ms", "ratio", "compile one s", "compile batch s"]
    print(f"For each of {len(members)} members")
    print(table(["solver", "limits", "converged", *times], rows))
    print(f"The median ratio is {np.median(ratios):.2f}")
    limits = Limits()
    limits.at_most("the batch's time over the loop's, at worst", max(ratios), 1)
    limits.at_most("statuses that differ", differing, 0)
    limits.enforce()


if __name__ == "__main__":
    main()
