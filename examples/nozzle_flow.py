"""Fire a water cannon through a cone, and ask which constants the jet's force depends on."""

import jax

from diffopt.models import nozzle
from diffopt.plots import nozzle as plots

jax.config.update("jax_enable_x64", True)

cannon = nozzle.Cannon(piston_mass=3.0)
u = nozzle.cone(0.01)
flow = nozzle.simulate(u, cannon, history=True)
print(f"{flow.force:.0f} N at up to {flow.peak_speed:.0f} m/s. {flow.message}")
plots.pressure(flow).savefig("pressure.png")

derivatives = jax.grad(lambda cannon: nozzle.simulate(u, cannon).force)(cannon)
for name, value in vars(cannon).items():
    print(f"1% more {name}: {getattr(derivatives, name) * value / flow.force:+z.2f}% force")
