"""Pictures of a water cannon's nozzle, its flow and the search for it."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from diffopt.models import nozzle
from diffopt.models.nozzle._cannon import DEFAULT_CANNON

__all__ = ["cones", "convergence", "jet_speed", "pressure", "shape"]


def shape(u: ArrayLike, cannon: nozzle.Cannon = DEFAULT_CANNON) -> Figure:
    """A section through the nozzle and the end of the barrel, to scale."""
    radii = 1e3 * np.asarray(nozzle.radii(u, cannon))
    length = 1e3 * float(cannon.nozzle_length)
    # Between two corners the wall is an exponential.
    x = np.linspace(0, length, (radii.size - 1) * (1 + 256 // radii.size) + 1)
    wall = np.exp(np.interp(x, np.linspace(0, length, radii.size), np.log(radii)))
    x, wall = np.r_[-0.1 * length, x], np.r_[wall[0], wall]
    figure, axes = _axes("x, mm", "radius, mm", f"Nozzle, exit radius {radii[-1]:.3g} mm", 3.0)
    axes.fill_between(x, -wall, wall, color="#cfe5f5")
    axes.plot(x, wall, x, -wall, color="black")
    axes.axvline(0, color="grey", linestyle=":")
    axes.set_aspect("equal", adjustable="datalim")
    return figure


def pressure(flow: nozzle.Flow) -> Figure:
    """The pressure over x and t: red for compression, blue for tension, each on its own scale."""
    history = _history(flow)
    megapascals = np.asarray(history.pressure) / 1e6
    time = np.broadcast_to(1e3 * np.asarray(history.time)[:, None], megapascals.shape)
    x = 1e3 * np.asarray(history.x)
    finite = np.isfinite(megapascals + time + x).all(axis=1)
    extremes = f"{flow.min_pressure / 1e6:z.2f} to {flow.max_pressure / 1e6:.1f} MPa"
    figure, axes = _axes("x from the nozzle's entry, mm", "time, ms", f"Pressure, {extremes}", 5.0)
    # Water tears at a tension a thousand times smaller than the pressures that it bears.
    low, high = np.min(megapascals[finite], initial=-0.1), np.max(megapascals[finite], initial=0.1)
    field = axes.pcolormesh(
        *(values[finite] for values in (x, time, megapascals)),
        shading="gouraud",
        cmap="RdBu_r",
        norm=TwoSlopeNorm(0, low, high),
        rasterized=True,
    )
    ticks = [MaxNLocator(4).tick_values(*ends) for ends in ((low, 0), (0, high))]
    figure.colorbar(field, label="MPa", ticks=np.unique(np.concatenate(ticks)), format="%g")
    axes.plot(x[finite, 0], time[finite, 0], color="black", label="piston")
    axes.plot(x[finite, -1], time[finite, -1], color="tab:green", label="front")
    if math.isfinite(flow.exit_time):
        axes.axhline(1e3 * float(flow.exit_time), color="grey", linestyle="--", label="exit time")
    axes.legend(loc="lower right")
    return figure


def jet_speed(flow: nozzle.Flow) -> Figure:
    """The speed of the water's front, and then of the jet."""
    history = _history(flow)
    time, speed = 1e3 * np.asarray(history.time), np.asarray(history.tip_speed)
    outcome = f"mean force {flow.force / 1e3:.2f} kN"
    if not flow.success:
        fault = str(nozzle.FlowStatus(int(flow.status)))
        outcome = f"{outcome}, with {fault}" if math.isfinite(flow.force) else f"stopped: {fault}"
    figure, axes = _axes("time, ms", "speed, m/s", f"Speed of the front and the jet; {outcome}")
    axes.plot(time, speed)
    if math.isfinite(flow.exit_time):
        axes.axvspan(1e3 * float(flow.exit_time), time[-1], alpha=0.15, label="outflow")
        axes.legend(loc="upper left")
    axes.set_ylim(bottom=min(0, np.nanmin(speed)))
    return figure


def convergence(design: nozzle.Design) -> Figure:
    """The best force within the limits that each local search had reached, by its flow solves."""
    figure, axes = _axes("flow solves with a gradient", "force, kN", "Local searches")
    searches = sorted((forces for forces in design.searches if forces.any()), key=np.max)
    for forces in searches:
        style: dict[str, Any] = {"color": "grey", "linewidth": 0.8, "markersize": 3}
        if forces is searches[-1]:
            style = {"color": "tab:blue", "linewidth": 2, "label": "the best, on its own grid"}
        solves = np.flatnonzero(forces)
        axes.plot(solves + 1, forces[solves] / 1e3, marker="o", markevery=[-1], **style)
    if not searches:
        axes.set(title="No local search met the limits", xlim=(1, max(design.nfev, 10)))
    label = f"{design.force / 1e3:.2f} kN on {design.maxima[0].cells} cells"
    axes.axhline(design.force / 1e3, color="black", linestyle="--", linewidth=1, label=label)
    axes.set_xscale("log")
    axes.legend(loc="lower right")
    return figure


def cones(exit_radii: ArrayLike, forces: ArrayLike) -> Figure:
    """The force of cones against their exit radii. A cross marks where the model broke down."""
    radii, kilonewtons = 1e3 * np.asarray(exit_radii), np.asarray(forces) / 1e3
    if radii.ndim != 1 or radii.shape != kilonewtons.shape:
        raise ValueError(f"{radii.shape} exit radii do not match {kilonewtons.shape} forces")
    figure, axes = _axes("exit radius, mm", "force, kN", "Cones")
    order, failed = np.argsort(radii), np.isnan(kilonewtons)
    axes.plot(radii[order], kilonewtons[order], marker=".")
    if failed.any():
        axes.plot(radii[failed], 0 * radii[failed], "rx", clip_on=False, label="outside the model")
        axes.legend()
    axes.set_ylim(bottom=0)
    return figure


def _axes(x: str, y: str, title: str, height: float = 4.0) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7.5, height), layout="constrained")
    return figure, figure.add_subplot(xlabel=x, ylabel=y, title=title)


def _history(flow: nozzle.Flow) -> nozzle.FlowHistory:
    if flow.history is None:
        raise ValueError("this picture needs a flow from nozzle.simulate(..., history=True)")
    if np.ndim(flow.force) != 0:
        raise ValueError("this picture needs one flow, not a batch")
    return flow.history
