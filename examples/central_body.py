"""The outer wall of a nozzle with a central body, from 14 measured points to a file for CAD.

The points are those of section 4.4 of Zhydkov's thesis (2025). The wall is level at both ends.
"""

import jax
import numpy as np

import diffopt
from diffopt.models import curves
from diffopt.plots.curves import deviations

jax.config.update("jax_enable_x64", True)

x = [-216.68, -199.39, -182.33, -170.48, -147.85, -120.48, -114.18]
x += [-93.15, -81.00, -64.81, -48.38, -31.32, -14.71, 0.0]
y = [78.84, 82.66, 92.15, 102.58, 117.68, 134.11, 140.65]
y += [150.73, 156.69, 162.16, 166.19, 168.94, 170.44, 170.83]

# One inflection keeps the flow from meeting a bend that the measurement's errors made.
fit = curves.fit_within(np.c_[x, y], tolerance=2.0, start_angle=0, end_angle=0, shape="s")
print(fit)
diffopt.save_curve(fit.contour, "central_body.dxf", units="mm")
deviations(fit).savefig("central_body.png")
