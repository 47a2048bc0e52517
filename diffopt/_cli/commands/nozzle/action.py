"""What `diffopt nozzle` does."""

import argparse
import dataclasses
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from diffopt._base.display import table
from diffopt._cli.commands.nozzle import CONSTANTS, LIMITS
from diffopt._cli.outcome import Exit, Outcome
from diffopt._files.cannon import read_cannon
from diffopt._files.output import OutputFolder, write_csv, write_figure
from diffopt._files.walls import read_shape, write_shape
from diffopt.models import nozzle
from diffopt.models.nozzle._limits import Limits
from diffopt.plots import nozzle as plots
from diffopt.solvers import AdaptiveStep, RAlgorithm, SlidingMode

_SOLVERS = {
    "l-bfgs-b": None,
    "adaptive-step": AdaptiveStep(),
    "r-algorithm": RAlgorithm(),
    "sliding-mode": SlidingMode(),
}
_MAX_CONES = 10_000
_WIDEST = 30


def run(options: argparse.Namespace) -> Outcome:
    cannon = read_cannon(options.cannon) if options.cannon else nozzle.Cannon()
    cannon = dataclasses.replace(cannon, **_given(options, CONSTANTS))
    action = {"simulate": simulate, "sweep": sweep, "optimize": optimize}[options.action]
    text, data, exit_code = action(options, cannon)
    text += f"\n\nwrote {', '.join(path.name for path in data['files'])} in {options.output}"
    return Outcome(text, data | {"cannon": dataclasses.asdict(cannon)}, exit_code)


def simulate(options: argparse.Namespace, cannon: nozzle.Cannon) -> Outcome:
    u: Any = np.zeros(1)
    paragraphs = []
    if options.shape:
        u, said = read_shape(options.shape, cannon, options.sheet)
        paragraphs.append(said)
    elif options.cone is not None:
        _require_metres("--cone", options.cone, cannon)
        u = nozzle.cone(options.cone, cannon)
    flow = nozzle.simulate(u, cannon, history=True, **_given(options, ["cells"]))
    files = _save(_folder(options), _shot_figures(u, cannon, flow))
    data = _flow_data(flow) | {"message": flow.message, "files": files}
    paragraphs += [_flow_text(flow, cannon), flow.message]
    return Outcome("\n\n".join(paragraphs), data, Exit.of(flow.success))


def sweep(options: argparse.Namespace, cannon: nozzle.Cannon) -> Outcome:
    if not 1 <= options.count <= _MAX_CONES:
        raise ValueError(f"--count must be from 1 to {_MAX_CONES}, not {options.count}")
    ends = options.radii or (cannon.barrel_radius / 10, cannon.barrel_radius)
    if not all(0 < end < np.inf for end in ends):
        raise ValueError(f"--radii must be positive and finite, not {ends[0]} and {ends[1]}")
    _require_metres("--radii", min(ends), cannon)
    radii = np.linspace(ends[0], ends[1], options.count).tolist()
    folder, cones = _folder(options), []
    for radius in tqdm(radii, desc="nozzle", unit=" cones", disable=None):
        flow = nozzle.simulate(nozzle.cone(radius, cannon), cannon, **_given(options, ["cells"]))
        cones.append({"exit_radius": radius} | _flow_data(flow))

    (csv,) = folder.claim("cones", [".csv"])
    write_csv(csv, list(cones[0]), cones)
    figure = plots.cones(radii, [cone["force"] for cone in cones])
    text = table(
        ["exit radius, mm", "force, N", "exit time, ms", "peak speed, m/s", "status"],
        (
            [
                f"{1e3 * cone['exit_radius']:.2f}",
                f"{cone['force']:.0f}",
                f"{1e3 * cone['exit_time']:.3f}",
                f"{cone['peak_speed']:.0f}",
                cone["status"],
            ]
            for cone in cones
        ),
    )
    sound = [cone for cone in cones if cone["success"]]
    best = max(sound, key=lambda cone: cone["force"], default=None)
    if best:
        text += f"\n\nbest: {best['force']:.0f} N at exit radius {1e3 * best['exit_radius']:.2f} mm"
    data = {"cones": cones, "best": best, "files": [csv, *_save(folder, {"cones": figure})]}
    return Outcome(text, data, Exit.of(best is not None))


def optimize(options: argparse.Namespace, cannon: nozzle.Cannon) -> Outcome:
    folder = _folder(options)  # before the long search, so that a bad path costs nothing
    settings = _given(options, ["cells", "segments", "starts", "max_steps", "may_widen", *LIMITS])
    given = {name: value for name, value in settings.items() if name in (*LIMITS, "may_widen")}
    Limits.checked(cannon, **given)  # before any time is spent
    print(_gradients_text(cannon), flush=True)
    design = nozzle.optimize(cannon, solver=_SOLVERS[options.solver], progress=True, **settings)
    (csv,) = folder.claim("shape", [".csv"])
    write_shape(csv, design.u, cannon)
    flow = nozzle.simulate(design.u, cannon, design.maxima[0].cells, history=True)
    figures = _shot_figures(design.u, cannon, flow) | {"convergence": plots.convergence(design)}

    maxima = [
        {
            "force": maximum.force,
            "success": maximum.success,
            "starts": maximum.starts,
            "cells": maximum.cells,
            "exit_radius": float(nozzle.radii(maximum.u, cannon)[-1]),
            "u": maximum.u,
            "flow": _flow_data(maximum.flow),
        }
        for maximum in design.maxima
    ]
    data = maxima[0] | {"message": design.message, "nfev": design.nfev, "maxima": maxima}
    text = f"{_maxima_text(maxima)}\n\n{_flow_text(design.flow, cannon)}\n\n{design.message}"
    files = [csv, *_save(folder, figures)]
    if (gentle := design.without_cavitation) is not design and gentle.flow.success:
        files += folder.claim("shape-without-cavitation", [".csv"])
        write_shape(files[-1], gentle.u, cannon)
        doubt = "" if gentle.success else f" {gentle.message}"
        text += f"\nThe best wall found that does not cavitate gives {gentle.force:.0f} N.{doubt}"
    summary = {"force": gentle.force, "success": gentle.success, "u": gentle.u}
    data["without_cavitation"] = summary if gentle.flow.success else None
    return Outcome(text, data | {"files": files}, Exit.of(design.success))


def _gradients_text(cannon: nozzle.Cannon) -> str:
    """The search trusts autodiff, so that is first held against the hand-derived adjoint."""
    u = nozzle.cone(0.6 * cannon.barrel_radius, cannon, segments=8)
    slopes = [-np.asarray(g(u, cannon)) for g in (jax.grad(nozzle.objective), nozzle.gradient)]
    rows = [[str(k), *(f"{a:.1f}" for a in pair)] for k, pair in enumerate(np.transpose(slopes), 1)]
    apart = np.linalg.norm(slopes[0] - slopes[1]) / np.linalg.norm(slopes[0])
    return (
        "The force's gradient by u on a smooth cone, in N m:\n"
        f"{table(['segment', 'autodiff', 'adjoint'], rows)}\nThey differ by {apart:.2%}.\n"
    )


def _require_metres(flag: str, radius: float, cannon: nozzle.Cannon) -> None:
    """No such cone holds a flow, and millimetres are the likely reason."""
    if _WIDEST * cannon.barrel_radius < radius < np.inf:
        raise ValueError(
            f"{flag} is in metres, and {radius:g} m is {radius / cannon.barrel_radius:.0f} times "
            f"the barrel's radius; for {radius:g} mm write {radius / 1e3:g}"
        )


def _given(options: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _folder(options: argparse.Namespace) -> OutputFolder:
    inputs = [options.cannon, getattr(options, "shape", None)]
    return OutputFolder(options.output, filter(None, inputs))


def _shot_figures(u: Any, cannon: nozzle.Cannon, flow: nozzle.Flow) -> dict[str, Figure]:
    return {
        "shape": plots.shape(u, cannon),
        "pressure": plots.pressure(flow),
        "jet-speed": plots.jet_speed(flow),
    }


def _save(folder: OutputFolder, figures: dict[str, Figure]) -> list[Path]:
    paths = []
    for stem, figure in figures.items():
        paths += folder.claim(stem, [".png"])
        write_figure(paths[-1], figure)
    return paths


def _flow_data(flow: nozzle.Flow) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(flow) if field.name != "history"]
    data = {name: getattr(flow, name).item() for name in names}
    return data | {"status": str(nozzle.FlowStatus(data["status"])), "success": bool(flow.success)}


def _flow_text(flow: nozzle.Flow, cannon: nozzle.Cannon) -> str:
    force = f"{flow.force:.0f} N" if math.isfinite(flow.force) else "none"
    rows = {
        "force": f"{force} (energy bound {cannon.force_bound:.0f} N)",
        "exit time": f"{1e3 * flow.exit_time:.4f} ms" if math.isfinite(flow.exit_time) else "none",
        "peak speed": f"{flow.peak_speed:.1f} m/s",
        "pressure": f"{flow.min_pressure / 1e6:z.2f} to {flow.max_pressure / 1e6:.2f} MPa",
        "balance": f"mass {flow.mass_error:+.1e}, energy {flow.energy_error:+.1e}",
        "status": str(nozzle.FlowStatus(int(flow.status))),
    }
    return "\n".join(f"{name:<12}{value}" for name, value in rows.items())


def _maxima_text(maxima: list[dict[str, Any]]) -> str:
    return table(
        ["local maximum, N", "exit radius, mm", "pressure, MPa", "starts", "cells", "verified"],
        (
            [
                f"{maximum['force']:.0f}",
                f"{1e3 * maximum['exit_radius']:.2f}",
                "{:z.1f} to {:.0f}".format(
                    *(maximum["flow"][key] / 1e6 for key in ("min_pressure", "max_pressure"))
                ),
                str(maximum["starts"]),
                str(maximum["cells"]),
                "yes" if maximum["success"] else "no",
            ]
            for maximum in maxima
        ),
    )
