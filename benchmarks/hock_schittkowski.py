"""Two of our solvers, SciPy's SLSQP and Ipopt on the Hock-Schittkowski collection.

The problems come from the package sif2jax, all that it has under a plain number, with an optimal
value, but for HS105, which compiles for minutes. Arguments choose the numbers to run.
"""

import importlib
import importlib.util
import re
import sys
import types
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import diffopt
from benchmarks.ipopt import with_ipopt
from benchmarks.timing import measure
from diffopt._base.display import table
from diffopt._tracing.steady import steady


class Case(NamedTuple):
    number: int
    fun: Callable[..., Any]
    x0: np.ndarray
    optimum: float
    ineq: Callable[..., Any] | None
    eq: Callable[..., Any] | None
    bounds: tuple[np.ndarray, np.ndarray] | None

    def verdict(self, x: Any) -> str:
        """Judged from x alone: violation under 1e-6, and value within 1e-5 relative."""
        parts = [np.zeros(1)]
        parts += [jax.jit(self.ineq)(x)] if self.ineq else []
        parts += [np.abs(jax.jit(self.eq)(x))] if self.eq else []
        parts += [self.bounds[0] - x, x - self.bounds[1]] if self.bounds else []
        if not np.max(np.concatenate(parts)) < 1e-6:
            return "infeasible"
        error = (float(jax.jit(self.fun)(x)) - self.optimum) / max(1, abs(self.optimum))
        return "solved" if abs(error) <= 1e-5 else "lower" if error < 0 else "higher"


def cases() -> Iterator[Case]:
    # Importing sif2jax builds all of CUTEst and takes a minute, so its packages are stood in for.
    root = Path(importlib.util.find_spec("sif2jax").origin).parent
    files = [path for path in root.rglob("hs*.py") if re.fullmatch(r"hs\d+", path.stem)]
    for path in sorted(files, key=lambda path: int(path.stem[2:])):
        parts = path.relative_to(root.parent).with_suffix("").parts
        for depth in range(1, len(parts)):
            package = sys.modules.setdefault(".".join(parts[:depth]), types.ModuleType(parts[0]))
            package.__path__ = [str(root.parent.joinpath(*parts[:depth]))]
        problem = getattr(importlib.import_module(".".join(parts)), path.stem.upper())()
        if problem.expected_objective_value is not None and int(path.stem[2:]) <= 119:
            yield _case(int(path.stem[2:]), problem)


def _case(number: int, problem: Any) -> Case:
    def constraint(index: int, sign: int) -> Callable[..., Any] | None:
        if not hasattr(problem, "constraint") or problem.constraint(problem.y0)[index] is None:
            return None
        return lambda x: sign * jnp.hstack(jax.tree.leaves(problem.constraint(x)[index]))

    bounds = getattr(problem, "bounds", None)
    return Case(
        number,
        lambda x: problem.objective(x, problem.args),
        np.array(problem.y0, float),
        float(problem.expected_objective_value),
        constraint(1, -1),
        constraint(0, 1),
        None if bounds is None else (np.array(bounds[0], float), np.array(bounds[1], float)),
    )


def with_diffopt(case: Case, solver: Any) -> Callable[[], Any]:
    options = {"ineq": case.ineq, "eq": case.eq, "bounds": case.bounds}
    return lambda: diffopt.minimize(case.fun, case.x0, solver, **options)


def with_slsqp(case: Case, **options: Any) -> Callable[[], Any]:
    def compiled(function: Callable[..., Any], sign: int = 1) -> Callable[..., np.ndarray]:
        jitted = jax.jit(function)
        return lambda x: sign * np.array(jitted(x))

    constraints = [
        {"type": kind, "fun": compiled(f, sign), "jac": compiled(jax.jacfwd(steady(f)), sign)}
        for kind, f, sign in [("ineq", case.ineq, -1), ("eq", case.eq, 1)]
        if f is not None
    ]
    fun, jac = compiled(case.fun), compiled(jax.grad(steady(case.fun)))
    bounds = case.bounds and scipy.optimize.Bounds(*case.bounds)
    return lambda: scipy.optimize.minimize(
        fun,
        case.x0,
        jac=jac,
        method="SLSQP",
        bounds=bounds,
        constraints=constraints,
        options=options,
    )


METHODS = {
    "default": lambda case: with_diffopt(case, None),
    "InteriorLagrangian": lambda case: with_diffopt(case, diffopt.solvers.InteriorLagrangian()),
    "SLSQP": with_slsqp,
    "SLSQP, ftol 1e-12": lambda case: with_slsqp(case, ftol=1e-12, maxiter=2000),
    "Ipopt": with_ipopt,
}


def main(numbers: list[int]) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    runs: dict[str, list[tuple[str, bool, int, float, float]]] = {name: [] for name in METHODS}
    for case in cases():
        if case.number not in numbers if numbers else case.number == 105:
            continue
        for name, method in METHODS.items():
            timing = measure(method(case), repeats=1)
            result, *seconds = timing
            verdict = case.verdict(np.asarray(result.x))
            runs[name].append((verdict, bool(result.success), int(result.nfev), *seconds))
        print(
            f"HS{case.number:<4}",
            *("{0:<11}{2:<7}".format(*found[-1]) for found in runs.values()),
            flush=True,
        )
        jax.clear_caches()
    rows = []
    for name, found in runs.items():
        verdicts, claims, evaluations, warm, compiling = zip(*found, strict=True)
        counts = [verdicts.count(kind) for kind in ("solved", "lower", "higher", "infeasible")]
        false = sum(claim and v == "infeasible" for v, claim in zip(verdicts, claims, strict=True))
        times = f"{1e3 * np.median(warm):.1f}", f"{np.median(compiling):.2f}"
        rows.append([name, *map(str, [*counts, false, sum(evaluations)]), *times])
    header = [
        "method",
        "solved",
        "lower",
        "higher",
        "infeasible",
        "of those, claimed",
        "evaluations",
    ]
    print(table([*header, "median ms", "compile s"], rows))


if __name__ == "__main__":
    main([int(number) for number in sys.argv[1:]])
