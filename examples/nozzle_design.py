"""Design a water cannon's nozzle with a wall that is nowhere steeper than 30 degrees."""

import math

import jax

from diffopt.models import nozzle
from diffopt.plots import nozzle as plots

jax.config.update("jax_enable_x64", True)

# Fewer segments, cells and starts than the defaults, to be quick.
design = nozzle.optimize(max_slope=math.tan(math.radians(30)), segments=16, cells=24, starts=2)
for maximum in design.maxima:
    print(f"{maximum.force:.0f} N, exit radius {1e3 * nozzle.radii(maximum.u)[-1]:.1f} mm")
print(design.message)
plots.shape(design.u).savefig("nozzle.png")
assert design.success
