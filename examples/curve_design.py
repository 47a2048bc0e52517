"""Join two straight tracks smoothly, ask how the join answers to its data, and draw it."""

import jax

from diffopt.models import curves
from diffopt.plots.curves import profile

jax.config.update("jax_enable_x64", True)


def lane_change(distance, offset=3.5):
    return curves.fit_cubic(start=(0, 0, 0, 0), end=(distance, offset, 0, 0))


def sharpest(distance):
    return lane_change(distance).curve.max_curvature


fit = lane_change(40.0)
print(fit)
print(f"The tightest radius is {1 / sharpest(40.0):.1f} m.")
print(f"One more metre changes the peak curvature by {jax.grad(sharpest)(40.0):.2e} per metre.")
profile(fit.curve, title="A lane change").savefig("lane_change.png")
