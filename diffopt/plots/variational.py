"""Pictures of the solution of a variational problem."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from diffopt.models.variational import Solution

__all__ = ["convergence", "path"]

_MAX_LEGEND = 10


def path(solution: Solution) -> Figure:
    """x, each of its derivatives and the Euler-Poisson residual or each piece's error, over t."""
    _require_one(solution)
    knots = np.asarray(solution.knots, float)
    # Polynomials vary fastest at the ends, so the samples crowd there.
    shares = np.sin(np.linspace(0, np.pi / 2, 16 * solution.degree + 200 // (len(knots) - 1))) ** 2
    t = (knots[:-1, None] + np.diff(knots)[:, None] * shares).ravel()
    curves = {"x" + "'" * k: solution(t, k) for k in range(solution.order + 1)}
    curves["residual" if len(knots) == 2 else "estimated error"] = solution.residual_at(t)
    figure = Figure(figsize=(7.5, 1 + 1.4 * len(curves)), layout="constrained")
    panels = figure.subplots(len(curves), sharex=True)
    for axes, (name, values) in zip(panels, curves.items(), strict=True):
        for index in np.ndindex(values.shape[1:]):
            axes.plot(t, np.asarray(values)[:, *index], label=f"x{list(index)}")
        axes.set_ylabel(name)
        axes.grid(alpha=0.3)
    if 1 < len(panels[0].lines) <= _MAX_LEGEND:
        figure.legend(handles=list(panels[0].lines), loc="outside right center")
    panels[0].set_title(_title(solution))
    panels[-1].set_xlabel("t")
    figure.align_ylabels()
    return figure


def convergence(solution: Solution) -> Figure:
    """The integral, the length of the generalised gradient and the miss at the right end."""
    _require_one(solution)
    if solution.history is None:
        raise ValueError("this picture needs a solution from variational.solve(..., history=True)")
    history, rows = solution.history, int(solution.nit) + 1
    figure = Figure(figsize=(7.5, 5.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(np.asarray(history.fun)[:rows], marker=".")
    top.set(ylabel="integral", title=_title(solution))
    # A step records the gradient of the point that it left.
    recorded = history.diagnostics.get("gradient_norm", np.full(rows, np.nan))
    norms = np.r_[np.asarray(recorded)[1:rows], solution.residual]
    series = {"length of G": norms, "distance from an end condition": history.violation}
    for label, values in series.items():
        shown = np.asarray(values)[:rows]
        bottom.plot(np.where(shown > 0, shown, np.nan), marker=".", label=label)
    if any(np.isfinite(line.get_ydata()).any() for line in bottom.lines):
        bottom.set_yscale("log")
    bottom.set_xlabel("step")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    bottom.legend()
    return figure


def _title(solution: Solution) -> str:
    outcome = "under-resolved" if solution.under_resolved else str(solution.status)
    return f"Integral {solution.fun:.8g}, {outcome}"


def _require_one(solution: Solution) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(f"this picture needs a variational.Solution, not {type(solution).__name__}")
    if np.ndim(solution.fun) != 0:
        raise ValueError("this picture needs one solution, not a batch")
