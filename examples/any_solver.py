"""Every model by the r-algorithm, the adaptive steps and the sliding mode, beside its default.

It takes several minutes, since counting slows every step. The nozzle has many local maxima.
"""

import dataclasses
from math import radians

import jax
import jax.numpy as jnp
import numpy as np

from diffopt.models import curves, nozzle, periodic, regular, variational
from diffopt.solvers import AdaptiveStep, RAlgorithm, SlidingMode

RANDOM = np.random.default_rng(0)
MATRIX = np.add.outer(RANDOM.normal(size=8), RANDOM.normal(size=11)) + RANDOM.standard_t(1, (8, 11))
FRINGES = np.cos(np.add.outer(0.3 * np.arange(48), 0.8 * np.arange(48)))
IMAGE = FRINGES + 0.05 * RANDOM.normal(size=FRINGES.shape)
IMAGE[10:18, 20:28] += 1
EVALUATIONS = []


def counting(kind):
    """A solver of this kind that adds the evaluations of each step to the list."""

    @dataclasses.dataclass(frozen=True, repr=False)
    class Counting(kind):
        def step(self, problem, state):
            state, report = super().step(problem, state)
            jax.debug.callback(lambda count: EVALUATIONS.append(int(count)), report.evaluations)
            return state, report

    return Counting()


SOLVERS = {kind.__name__: counting(kind) for kind in (RAlgorithm, AdaptiveStep, SlidingMode)}


def checked(result):
    if not result.success:
        raise RuntimeError(result.message)
    return result


def cubic_curve(solver):
    fit = curves.fit_cubic((0, 1, radians(10), 0), (3, 2, radians(5), 0), solver)
    return checked(fit).curve.length


def quadratic_curve(solver):
    fit = curves.fit_quadratic((0, 2.46, 0), (1, 2.75, 0), (0.7, radians(12)), solver)
    return checked(fit).curve.length


def nozzle_wall(solver):
    design = nozzle.optimize(segments=8, cells=16, starts=1, min_pressure=-np.inf, solver=solver)
    return checked(design).force


def periodic_image(solver):
    found = periodic.detect(IMAGE, solver=solver)
    return np.abs(IMAGE - found.ideal).sum()


def regular_matrix(solver):
    fit = regular.fit(MATRIX, 1, solver=solver)
    return checked(fit).fun


def area_of_revolution(t, x, v):
    return x * jnp.sqrt(1 + v**2)


def variational_problem(solver):
    path = variational.solve(area_of_revolution, (1,), (np.cosh(1),), solver=solver)
    return checked(path).fun


MODELS = (
    cubic_curve,
    quadratic_curve,
    nozzle_wall,
    periodic_image,
    regular_matrix,
    variational_problem,
)


def row(model):
    """The default's answer, and for each solver its answer and its evaluations."""
    cells = []
    for solver in SOLVERS.values():
        EVALUATIONS.clear()
        answer = float(model(solver))
        jax.effects_barrier()
        cells.append((answer, sum(EVALUATIONS)))
    return float(model(None)), cells


def show(model, default, cells):
    texts = [f"{default:.7g}", *(f"{answer:.7g} ({count})" for answer, count in cells)]
    print(f"{model.__name__.replace('_', ' '):20}" + "".join(f"{text:>20}" for text in texts))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"{'answer (evaluations)':20}" + "".join(f"{name:>20}" for name in ("default", *SOLVERS)))
    for model in MODELS:
        show(model, *row(model))
