"""Pictures of curves, contours and their approximation of points."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from diffopt.models.curves import Approximation, Contour, Curve, ToleranceFit

__all__ = ["deviations", "objective_map", "profile"]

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


def deviations(fit: ToleranceFit) -> Figure:
    """A contour with its curvature comb, above its curvature and each point's deviation."""
    if not isinstance(fit, ToleranceFit):
        raise TypeError(f"deviations takes the result of fit_within, not {type(fit).__name__}")
    joints = np.cumsum([0, *np.asarray(fit.contour._stack.length, float)])
    shares = np.linspace(0, 1 - 1e-6, max(2 * _SAMPLES // len(joints), 8))
    s = (joints[:-1, None] + np.diff(joints)[:, None] * shares).ravel()
    contour = fit.contour
    xy, angle, k = (np.asarray(f(s)) for f in (contour.point, contour.angle, contour.curvature))
    # The root keeps gentle stretches visible beside a sharp nose.
    heights = (
        np.sign(k) * np.sqrt(np.abs(k) / (np.abs(k).max() or 1)) * np.ptp(xy, axis=0).max() / 10
    )
    tips = xy + heights[:, None] * np.column_stack([np.sin(angle), -np.cos(angle)])
    starts = np.s_[:: len(shares)]

    figure = Figure(figsize=(11, 9), layout="constrained")
    shape, bends, misses = figure.subplots(3, height_ratios=[3, 1, 1])
    teeth = list(np.stack([xy, tips], axis=1))
    shape.add_collection(LineCollection(teeth, colors="C1", linewidths=0.4, alpha=0.6))
    shape.plot(*tips.T, color="C1", linewidth=0.8, label="comb: the root of the curvature")
    shape.plot(*xy.T, color="C0", label="contour")
    shape.plot(*xy[starts].T, "o", color="C0", markersize=4, label="start of a piece")
    shape.set(xlabel="x", ylabel="y", title=fit.message.partition(";")[0])
    shape.set_aspect("equal", adjustable="datalim")
    figure.legend(loc="outside upper center", ncols=3)
    bends.plot(s, k)
    bends.plot(s[starts], k[starts], "o", color="C0", markersize=3)
    bends.set(ylabel="curvature")
    misses.sharex(bends)
    signed = np.asarray(fit._sides) * np.asarray(fit.distances)
    misses.plot(fit._s, signed, ".", color="black", markersize=3 if signed.size < 2000 else 1)
    for side in -1, 1:
        misses.axhline(side * float(fit.tolerance), color="C3", linewidth=0.8)
    misses.set(xlabel="arc length s", ylabel="deviation to the left")
    for panel in shape, bends, misses:
        panel.grid(alpha=0.3)
    return figure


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
