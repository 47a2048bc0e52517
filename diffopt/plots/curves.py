"""Pictures of curves, contours and their approximation of points."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from diffopt.models.curves import Approximation, Contour, Curve

__all__ = ["objective_map", "profile"]

_SAMPLES = 600
_MAP_SIZE = 41


def profile(*curves: Curve | Contour, points: ArrayLike | None = None, title: str = "") -> Figure:
    """y(x) to scale, above the angle, the curvature and its derivative along the arc length.

    Ends and joints are dots and inflections are rings. `points` are drawn as crosses.
    """
    if not curves or not all(isinstance(c, Curve | Contour) and c.length.ndim == 0 for c in curves):
        raise TypeError("profile takes single curves or contours, such as fit.curve")
    figure = Figure(figsize=(11, 7), layout="constrained")
    axes = figure.subplot_mosaic([["shape"] * 3, ["angle", "k", "dk"]], height_ratios=[4, 3])
    for index, curve in enumerate(curves):
        _draw(axes, curve, f"C{index}")
    if points is not None:
        x, y = np.asarray(points).T
        size = 6 if len(x) < 200 else 2
        axes["shape"].plot(x, y, "x", color="black", markersize=size, zorder=1, label="points")
    axes["shape"].set(xlabel="x", ylabel="y")
    axes["shape"].set_title(title, parse_math=False)
    axes["shape"].set_aspect("equal", adjustable="datalim")
    axes["shape"].plot([], [], "o", color="black", markerfacecolor="white", label="inflection")
    axes["shape"].legend(ncols=1 + len(curves) // 8)
    for name, label in ("angle", "angle, degrees"), ("k", "curvature k"), ("dk", "dk/ds"):
        axes[name].set(xlabel="arc length s", title=label)
        axes[name].axhline(0, color="grey", linewidth=0.8, zorder=0)
    for panel in axes.values():
        panel.grid(alpha=0.3)
    return figure


def _draw(axes: dict[str, Axes], curve: Curve | Contour, color: str) -> None:
    joints = np.asarray(curve.joints if isinstance(curve, Contour) else [0, curve.length])
    inflections = np.asarray(curve.inflections)
    # A sample just before each joint makes a jump there upright.
    before = joints[1:] - 1e-6 * np.diff(joints)
    along = np.union1d(np.linspace(0, joints[-1], _SAMPLES), np.append(joints, before))
    s = np.concatenate([along, joints, inflections])
    series = {
        "shape": np.asarray(curve.point(s)).T,
        "angle": (s, np.degrees(np.asarray(curve.angle(s)))),
        "k": (s, np.asarray(curve.curvature(s))),
        "dk": (s, np.asarray(curve.curvature_derivative(s))),
    }
    for name, pair in series.items():
        line, dots, rings = np.split(np.array(pair), np.cumsum([len(along), len(joints)]), axis=1)
        axes[name].plot(*line, color=color, label=f"length {joints[-1]:.6g}")
        if name != "dk":
            axes[name].plot(*dots, "o", color=color, markersize=4)
            axes[name].plot(*rings, "o", color=color, markerfacecolor="white")


def objective_map(
    approximation: Approximation,
    start_curvatures: ArrayLike | None = None,
    end_curvatures: ArrayLike | None = None,
) -> Figure:
    """Level lines of the objective over the end curvatures; by default around the best pair."""
    curve = approximation.curve
    best = np.asarray(curve.curvature(np.array([0, curve.length])))
    around = np.linspace(-5, 5, _MAP_SIZE) / float(curve.length)
    starts, ends = (
        np.asarray(centre + around if given is None else given, best.dtype)
        for centre, given in zip(best, (start_curvatures, end_curvatures), strict=True)
    )
    values = np.ma.masked_invalid(np.asarray(approximation.objective_map(starts, ends)).T)
    name = "sum of distances" if approximation.p == 1 else "sum of squared distances"
    figure = Figure(figsize=(7, 5.5), layout="constrained")
    axes = figure.add_subplot(xlabel="curvature at the start", ylabel="curvature at the end")
    figure.colorbar(axes.contourf(starts, ends, values, levels=20, cmap="viridis"), label=name)
    axes.contour(starts, ends, values, levels=20, colors="white", linewidths=0.4)
    axes.plot(*best, "o", color="red", markeredgecolor="white")
    axes.set_title(f"Least {name}: {approximation.fun:.5g} at ({best[0]:.5g}, {best[1]:.5g})")
    return figure
