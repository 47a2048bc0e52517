"""One objective, several solvers."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax

from diffopt import solvers as known
from diffopt._base.display import Block, Displayed, Table
from diffopt._problem.result import Result
from diffopt._problem.status import Status
from diffopt._solve.minimize import minimize
from diffopt.solvers._parts.solver import Solver


@functools.cache
def standard_solvers() -> dict[str, Solver]:
    """The solvers that need no setting and only a gradient, by their names in the command."""
    import optax

    return {
        "r-algorithm": known.RAlgorithm(),
        "bfgs": known.BFGS(),
        "lbfgs": known.LBFGS(),
        "adaptive-step": known.AdaptiveStep(),
        "sliding-mode": known.SlidingMode(),
        "optax-lbfgs": known.Optax(optax.lbfgs()),
        "optax-adam": known.Optax(optax.adam(1e-2)),
    }


def solver_named(name: str) -> Solver:
    return known.InteriorPoint() if name == "interior-point" else standard_solvers()[name]


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Displayed):
    """Prints as a table; `diffopt.plots.convergence` draws it. Each field is keyed by name."""

    results: dict[str, Result]
    seconds: dict[str, float]
    """For the solve alone."""
    compile_seconds: dict[str, float]

    def _blocks(self) -> list[Block]:
        constrained = any(result.violation for result in self.results.values())
        header = ["solver", "status", "fun", *["violation"] * constrained, "steps", "evaluations"]
        rows = [
            [
                name,
                str(result.status),
                f"{float(result.fun):.10g}",
                *[f"{float(result.violation):.1e}"] * constrained,
                str(result.nit),
                str(result.nfev),
                f"{self.seconds[name]:.4f}",
                f"{self.compile_seconds[name]:.2f}",
            ]
            for name, result in self.results.items()
        ]
        return [Table([*header, "seconds", "compiling"], rows)]


def compare(
    fun: Callable[..., Any],
    x0: Any,
    solvers: Mapping[str, Solver] | Iterable[Solver] | None = None,
    **options: Any,
) -> Comparison:
    """Run each solver on the same problem, with its history and with compile time apart.

    Args:
        fun: as in `minimize`.
        x0: as in `minimize`.
        solvers: a list, or a dict by name. The default is every solver that needs no setting
            and only a gradient.
        **options: those of `minimize`. Ctrl-C ends the comparison with the solvers run so far.
    """
    options["history"] = True
    comparison = Comparison({}, {}, {})
    for name, solver in _by_name(standard_solvers() if solvers is None else solvers).items():
        run = functools.partial(minimize, fun, x0, solver, **options)
        result, first = _timed(run)
        seconds = first
        if result.status != Status.INTERRUPTED:
            result, seconds = _timed(run)
        comparison.results[name] = result
        comparison.seconds[name] = seconds
        comparison.compile_seconds[name] = max(first - seconds, 0)
        if result.status == Status.INTERRUPTED:
            break
    return comparison


def _timed(run: Callable[[], Result]) -> tuple[Result, float]:
    started = time.perf_counter()
    return jax.block_until_ready(run()), time.perf_counter() - started


def _by_name(solvers: Mapping[str, Solver] | Iterable[Solver]) -> Mapping[str, Solver]:
    if isinstance(solvers, Solver):
        raise TypeError("solvers must be a list or a dict of solvers")
    if not isinstance(solvers, Mapping):
        listed = list(solvers)
        names = [repr(solver) for solver in listed]
        solvers = {
            name if names.count(name) == 1 else f"{name} #{number + 1}": solver
            for number, (name, solver) in enumerate(zip(names, listed, strict=True))
        }
    if not solvers:
        raise ValueError("solvers is empty")
    return solvers
