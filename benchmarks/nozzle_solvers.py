"""Force against flow solves for each step rule and its peers, from a straight pipe.

    python -m benchmarks.nozzle_solvers [PICTURE.png]

The unknown is u in 1/m on 32 segments, with u <= 0, and the flow has 32 cells. Every solve comes
with a gradient. The step rules use the L2 inner product, and the paper's constants where it gives
any.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from matplotlib.figure import Figure

import diffopt
from diffopt import solvers
from diffopt._base.display import table
from diffopt.models import nozzle

SEGMENTS, CELLS, BUDGET = 32, 32, 400
MARKS = (10, 30, 100, 400)
WIDTH = nozzle.Cannon().nozzle_length / SEGMENTS
PIPE = np.zeros(SEGMENTS)


def force(u: jax.Array) -> tuple[jax.Array, jax.Array]:
    flow = nozzle.simulate(u, cells=CELLS)
    return flow.force, flow.peak_speed


def methods(first_factor: float) -> dict[str, solvers.Solver]:
    paper = {"weights": WIDTH, "initial_step": 0.5}
    return {
        "(4) fixed": solvers.FixedStep(first_factor, weights=WIDTH),
        "(4) scheduled": solvers.FixedStep(
            lambda k: 3 * first_factor / jnp.sqrt(1 + k.astype(float)), weights=WIDTH
        ),
        "(5), the defaults": solvers.AdaptiveStep(weights=WIDTH),
        "(6)": solvers.AdaptiveStep(growth=1.05, damping=1.05, **paper),
        "(7)": solvers.AdaptiveStep(
            growth=lambda _, speed: jnp.where(speed > 800, 1.0, 1.16), damping=1.05, **paper
        ),
        "steepest descent": solvers.SteepestDescent(weights=WIDTH),
        "r-algorithm": solvers.RAlgorithm(),
        "Adam, rate 1": solvers.Optax(optax.adam(1.0)),
    }


def by_diffopt(solver: solvers.Solver) -> tuple[np.ndarray, np.ndarray]:
    """The best force after each flow solve, and the best shape within the budget."""
    steps = BUDGET // 4 if isinstance(solver, solvers.SteepestDescent) else BUDGET
    history = diffopt.maximize(
        force, PIPE, solver, has_aux=True, bounds=(None, 0), max_steps=steps, history=True
    ).history
    rows = np.searchsorted(history.nfev, np.arange(1, BUDGET + 1), side="right") - 1
    return np.asarray(history.best)[rows], history.x[np.nanargmax(history.fun[: rows[-1] + 1])]


def by_scipy(with_gradient) -> tuple[np.ndarray, np.ndarray]:
    seen = []

    def negated(u: np.ndarray) -> tuple[float, np.ndarray]:
        (value, _), gradient = jax.device_get(with_gradient(u))
        seen.append((np.nan_to_num(value), u.copy()))
        return -seen[-1][0], -np.nan_to_num(gradient)

    bounds = [(None, 0)] * SEGMENTS
    scipy.optimize.minimize(
        negated, PIPE, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": BUDGET}
    )
    best = np.maximum.accumulate([value for value, _ in seen[:BUDGET]])
    return np.pad(best, (0, BUDGET - best.size), "edge"), seen[np.argmax(best)][1]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    with_gradient = jax.jit(jax.value_and_grad(force, has_aux=True))
    first_norm = float(np.linalg.norm(with_gradient(PIPE)[1])) / WIDTH**0.5
    runs = {name: by_diffopt(solver) for name, solver in methods(0.5 / first_norm).items()}
    runs["SciPy L-BFGS-B"] = by_scipy(with_gradient)

    rows = [
        [
            name,
            *(f"{best[mark - 1]:.0f}" for mark in MARKS),
            f"{nozzle.simulate(u, cells=512).force:.0f}",
        ]
        for name, (best, u) in runs.items()
    ]
    print(table(["force in N after", *map(str, MARKS), "on 512 cells"], rows))
    if len(sys.argv) > 1:
        figure = Figure(figsize=(7.5, 4.5), layout="constrained")
        axes = figure.add_subplot(xlabel="flow solves", ylabel="best force, kN", xscale="log")
        for name, (best, _) in runs.items():
            axes.plot(np.arange(1, BUDGET + 1), best / 1e3, label=name)
        axes.legend()
        figure.savefig(sys.argv[1], dpi=100)


if __name__ == "__main__":
    main()
