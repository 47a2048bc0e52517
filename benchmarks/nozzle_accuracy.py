"""The flow against finer grids, incompressible water and the independent solver of the adjoint."""

import jax
import numpy as np

from benchmarks.nozzle_peers import incompressible
from diffopt.models import nozzle


def stepped() -> np.ndarray:
    """Like the best nozzles: a step near the entry and a lip at the exit."""
    falls = np.zeros(64)
    falls[9:12], falls[-1] = 0.62, 0.78
    return -falls * 64 / nozzle.Cannon().nozzle_length


def smooth() -> np.ndarray:
    """A wall with no corner to speak of, where the scheme shows its full order."""
    return -18 * np.sin(np.pi * (np.arange(4096) + 0.5) / 4096) ** 2


def cones() -> None:
    for radius in 0.033, 0.02, 0.01, 0.005:
        for cells in 128, 1024:
            flow = nozzle.simulate(nozzle.cone(radius), cells=cells)
            print(
                f"cone {1e3 * radius:g} mm, {cells} cells: {flow.force:.0f} N, "
                f"{1e3 * flow.exit_time:.4f} ms, {flow.peak_speed:.1f} m/s, "
                f"mass {flow.mass_error:.0e}, energy {flow.energy_error:.0e}, "
                f"dissipated {flow.energy_dissipated:.0e}"
            )
    for cells in 80, 160, 320:
        force = nozzle.adjoint(nozzle.cone(0.005), cells=cells).force
        print(f"cone 5 mm, Riemann invariants, {cells} cells: {force:.0f} N")


def order() -> None:
    grids = 2 ** np.arange(5, 11)
    walls = {"smooth": smooth(), "cone 10 mm": nozzle.cone(0.01), "stepped": stepped()}
    for name, u in walls.items():
        flows = [nozzle.simulate(u, cells=int(cells)) for cells in grids]
        for field in "force", "exit_time", "peak_speed", "max_pressure", "min_pressure":
            values = np.array([getattr(flow, field) for flow in flows])
            errors = np.abs(values[:-1] / values[-1] - 1)
            slope = -np.polyfit(np.log(grids[:-2]), np.log(errors[:-1]), 1)[0]
            shown = " ".join(f"{error:.1e}" for error in errors)
            print(f"{name}, {field}: errors on 32 to 512 cells {shown}; order {slope:.2f}")
        flow = flows[2]
        print(
            f"  balance {flow.mass_error:.0e} {flow.energy_error:.0e} {flow.energy_dissipated:.0e}"
        )


def stiff_water() -> None:
    for speed in 1475.0, 1.5e4, 1.5e5:
        cannon = nozzle.Cannon(sound_speed=speed)
        force = nozzle.simulate(nozzle.cone(0.01), cannon).force
        exact = incompressible(0.01, cannon)[0]
        print(f"sound speed {speed:g}: {force:.0f} N, {force / exact - 1:.1e} from {exact:.0f} N")


def gradients() -> None:
    gradient = jax.jit(jax.grad(lambda u: nozzle.simulate(u, cells=512).force))
    norm = np.linalg.norm
    for radius in 0.033, 0.02, 0.01:
        u = nozzle.cone(radius, segments=16)
        true = np.asarray(gradient(u))
        found = [nozzle.adjoint(u, cells=cells) for cells in (40, 80, 160, 320)]
        errors = " ".join(f"{norm(each.gradient - true) / norm(true):.2%}" for each in found)
        short = found[-1].published_gradient
        angle = np.degrees(np.arccos(short @ true / norm(short) / norm(true)))
        print(
            f"cone {1e3 * radius:g} mm: adjoint on 40 to 320 cells {errors}; "
            f"published {norm(short - true) / norm(true):.0%}, at {angle:.0f} degrees"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in cones, order, stiff_water, gradients:
        part()
