"""Pictures of solves and gradient checks."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffopt._checking.report import GradientReport
from diffopt._problem.result import History, Result
from diffopt._solve.compare import Comparison


def convergence(
    results: Result | Comparison | Mapping[str, Result], *, optimum: float | None = None
) -> Figure:
    """The distance of the best value from `optimum` against evaluations, for each solve.

    The default optimum is the best value that any of them found. Results need `history=True`.
    """
    if isinstance(results, Result):
        results = {results.solver: results}
    named = results.results if isinstance(results, Comparison) else results
    histories = {name: _history_of(result) for name, result in named.items()}
    label = "distance from the optimal value"
    if optimum is None:
        label = "distance from the best value found"
        optimum = _best_value(list(named.values()))
    figure, axes = _figure("Convergence", "evaluations", label)
    floor = max(float(np.finfo(h.best.dtype).eps) for h in histories.values()) * abs(optimum)
    gaps = {name: np.abs(np.asarray(h.best, float) - optimum) for name, h in histories.items()}
    # A logarithmic axis has no zero, so exact values are drawn at the bottom.
    every = np.concatenate(list(gaps.values()))
    highest = np.max(every, where=np.isfinite(every), initial=0) or 1
    floor = max(floor, 1e-20 * highest, np.min(every, where=every > 0, initial=highest) / 3)
    for name, history in histories.items():
        used = np.asarray(history.nfev) > 0
        gap, count = np.maximum(gaps[name], floor)[used], np.asarray(history.nfev)[used]
        text = f"{name} ({named[name].status!s})"
        axes.plot(count, gap, drawstyle="steps-post", marker="o", markevery=[-1], label=text)
    counts = [int(result.nfev) for result in named.values()]
    axes.set(yscale="log", xscale="log" if max(counts) > 20 * min(counts) else "linear")
    axes.legend(fontsize="small")
    return figure


def _best_value(results: list[Result]) -> float:
    """Among those that converged, if any did. A value that rose was being maximised."""
    results = [result for result in results if result.success] or results
    values = np.array([float(result.fun) for result in results])
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    history = _history_of(results[0])
    rose = not np.any(history.violation > 0) and results[0].fun > history.best[0]
    return float(values.max() if rose else values.min())


def taylor(report: GradientReport) -> Figure:
    """The Taylor remainder against the step. With the right gradient it falls as h^2."""
    test = report.taylor
    if test is None:
        raise ValueError("This check has no Taylor test: x is on a kink, or a value is not finite")
    verdict = "within rounding" if test.order == np.inf else f"order {test.order:.2f}"
    figure, axes = _figure(f"Taylor test: {verdict}", "step h", "size")
    for values, label in [
        (test.changes, "|f(x + h d) - f(x)|"),
        (test.remainders, "|f(x + h d) - f(x) - h g·d|"),
    ]:
        axes.plot(test.steps, np.where(values > 0, values, np.nan), "o-", markersize=4, label=label)
    axes.set_xscale("log")
    shown = np.flatnonzero(np.isfinite(test.remainders) & (test.remainders > 0))
    if shown.size:
        axes.set_yscale("log")
        axes.set_ylim(axes.get_ylim())
        anchor = shown[3 * shown.size // 4]
        for power, style, label in [(1, ":", "h, as for a wrong gradient"), (2, "--", "h²")]:
            guide = test.remainders[anchor] * (test.steps / test.steps[anchor]) ** power
            axes.plot(test.steps, guide / 5, style, color="grey", label=label)
    axes.legend()
    return figure


def phase_plane(result: Result) -> Figure:
    """A `SlidingMode` solve: s against its change in a step, and the Lyapunov function."""
    series = _history_of(result).diagnostics
    if "surface" not in series:
        raise ValueError(f"A phase plane needs a solve by SlidingMode, not by {result.solver}")
    surface, lyapunov = (np.asarray(series[name], float) for name in ("surface", "lyapunov"))
    surface = surface[np.isfinite(surface)]
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    plane, energy = figure.subplots(1, 2)
    plane.axvline(0, color="grey", linestyle="--", label="the surface s = 0")
    plane.plot(surface[:-1], np.diff(surface), "o-", markersize=3, label="path")
    plane.plot(surface[:-1][:1], np.diff(surface)[:1], "s", label="first step")
    plane.set(title="Phase plane", xlabel="s", ylabel="change of s in a step")
    plane.legend()
    above = lyapunov - np.nanmin(lyapunov)
    energy.plot(np.where(above > 0, above, np.nan))
    energy.set(title="Lyapunov function", xlabel="step", ylabel="F + M |s|, above its last value")
    if np.any(above > 0):
        energy.set_yscale("log")
    for axes in (plane, energy):
        axes.grid(alpha=0.3)
    return figure


def _history_of(result: Result) -> History:
    if result.history is None:
        raise ValueError("The result has no history; solve with history=True")
    if np.ndim(result.fun):
        raise ValueError("This is the result of a batch; draw one member, as result[0]")
    return result.history


def _figure(title: str, x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.add_subplot(title=title, xlabel=x_label, ylabel=y_label)
    axes.grid(alpha=0.3)
    return figure, axes
