"""The best cone and the best free shape for several piston masses, with the energy bound.

python -m benchmarks.nozzle_pistons [MASS ...]
"""

import sys
import time

import jax
import numpy as np

from diffopt.models import nozzle

MASSES = (1.0, 2.25, 10.0, 1000.0)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for mass in map(float, sys.argv[1:] or MASSES):
        cannon = nozzle.Cannon(piston_mass=mass)
        radii = np.arange(0.003, 0.02, 0.0001)
        cones = np.array([nozzle.simulate(nozzle.cone(r), cannon).force for r in radii])
        started = time.perf_counter()
        design = nozzle.optimize(cannon, min_pressure=-float("inf"))
        seconds = time.perf_counter() - started
        fine = nozzle.simulate(design.u, cannon, 1280)
        print(
            f"{mass:g} kg: bound {cannon.force_bound:.0f} N; cone {np.nanmax(cones):.0f} N at "
            f"{1e3 * radii[np.nanargmax(cones)]:.1f} mm; free {design.force:.0f} N, "
            f"{fine.force:.0f} N on 1280 cells, exit {1e3 * nozzle.radii(design.u)[-1]:.1f} mm, "
            f"{fine.peak_speed:.0f} m/s, {fine.min_pressure / 1e6:.0f} to "
            f"{fine.max_pressure / 1e6:.0f} MPa; {seconds:.0f} s\n  {design}",
            flush=True,
        )


if __name__ == "__main__":
    main()
