"""The force's gradient from the continuous adjoint, derived by hand and solved without JAX.

With multipliers f1 for the mass equation and f2 for the momentum equation, the derivative of the
force J with respect to u(x) is J + the integral over time of rho w f1, where

    f1_t + w f1_x + (c^2 / rho) f2_x = w u f1,
    f2_t + rho f1_x + w f2_x = rho u f1,        f1 = f2 = 0 when the outflow ends.

Let T be the outflow time, t1 the exit time, a prime the derivative along a moving boundary, and
I = rho area w^2 / T at the exit. The boundary conditions are:

    exit     f1 + w f2 / rho + 2 area w / T = 0
    front    (f1 / area)' = w' f2 / (rho area),   f1 = (I(t1 + T) - I(t1)) / (rho w) at t1
    piston   f2 = rho y,   y' = (z - rho f1) area / mass,   z' = rho' f1 + w' f2

The equations and the exit condition are Tolstykh's (2024). The other two conditions, which bring in
the barrel, the inflow and the shift of the exit time, are not in the paper.
"""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np
from scipy.integrate import cumulative_trapezoid

from diffopt._base.control import is_traced
from diffopt._base.options import require_count
from diffopt.models.nozzle import _checks, _invariants
from diffopt.models.nozzle._cannon import DEFAULT_CANNON, Cannon
from diffopt.models.nozzle._invariants import Channel, Snapshot, slope_from_left, slope_from_right

PUBLISHED_WEIGHT = 0.17
"""The paper's kappa, the weight of the explicit term J. Differentiation gives 1."""


@dataclasses.dataclass(frozen=True)
class Adjoint:
    """The force and its gradient from a solver that is independent of `simulate`."""

    force: float
    gradient: np.ndarray
    """The derivative of the force with respect to each entry of u, as `jax.grad` gives it."""
    published_gradient: np.ndarray
    """The paper's shortened form: the outflow only, the nozzle only, and a weight of 0.17."""


def adjoint(u: Any, cannon: Cannon = DEFAULT_CANNON, cells: int = 160) -> Adjoint:
    """Solve the flow and its hand-derived adjoint in NumPy, as a cross-check on autodiff.

    Its scheme suits smooth walls. Raises ValueError if the flow leaves the model.
    """
    if is_traced((u, cannon)):
        raise TypeError("nozzle.adjoint runs in NumPy; call it outside jit, grad and vmap")
    u = np.asarray(_checks.shape(u, _checks.cannon(cannon)), float)
    cells = require_count("cells", cells, *_checks.CELLS_RANGE)
    channel = Channel(u, jax.tree.map(float, cannon))
    inflow, outflow = channel.shoot(cells)

    cannon, exit_area = channel.cannon, channel.area(channel.corners)[-1]
    times, jet = np.array([(s.time, s.speed[-1]) for s in map(channel.snapshot, outflow)]).T
    integrand = cannon.density * exit_area * jet**2 / cannon.outflow_time
    force = float(np.trapezoid(integrand, times))
    explicit = force * cannon.nozzle_length / u.size

    at_exit, by_outflow = _Backward(channel, flowing_out=True).run(outflow)
    at_exit[-1] = (integrand[-1] - integrand[0]) / (cannon.density * jet[0] * exit_area)
    by_inflow = _Backward(channel, flowing_out=False).run(inflow, at_exit)[1]
    shortened = _Backward(channel, flowing_out=True, nozzle_only=True).run(outflow)[1]
    return Adjoint(
        force=force,
        gradient=by_inflow + by_outflow + explicit,
        published_gradient=shortened + PUBLISHED_WEIGHT * explicit,
    )


@dataclasses.dataclass(frozen=True)
class _Backward:
    """One phase, solved back in time. A state is (f1, f2, y, z, f1 / area at the front)."""

    channel: Channel
    flowing_out: bool
    nozzle_only: bool = False

    def run(
        self, flow: list[np.ndarray], final: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state at the phase's start, and the integral of rho w f1 over each segment."""
        state = np.zeros(2 * self._snapshot(flow[-1]).x.size + 3) if final is None else final
        total = np.zeros(self.channel.u.size)
        for late, early in itertools.pairwise(map(self._snapshot, reversed(flow))):
            dt = late.time - early.time
            if dt > 0:
                total += dt / 2 * self._gradient_rate(late, state)
                state = self._step(late, early, state)
                total += dt / 2 * self._gradient_rate(early, state)
        return state, total

    def _snapshot(self, flow_state: np.ndarray) -> Snapshot:
        whole = self.channel.snapshot(flow_state)
        if not self.nozzle_only:
            return whole
        # No finer than the flow's own grid, whose time steps are reused.
        x = np.linspace(0, whole.x[-1], self._nozzle_nodes(whole))
        return Snapshot(whole.time, x, *(np.interp(x, whole.x, field) for field in whole[2:]))

    def _nozzle_nodes(self, whole: Snapshot) -> int:
        cannon = self.channel.cannon
        share = cannon.nozzle_length / (cannon.nozzle_length + cannon.column_length)
        return max(int(share * whole.x.size), 5)

    def _multipliers(self, flow: Snapshot, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """f1 and f2. At each end the wave that leaves is kept and the boundary sets the other."""
        f1, f2 = state[:-3].reshape(2, -1).copy()
        _, x, rho, w, c = flow
        leaving = rho[0] / c[0] * f1[0] + f2[0]
        f2[0] = leaving if self.nozzle_only else rho[0] * state[-3]
        f1[0] = (leaving - f2[0]) * c[0] / rho[0]

        leaving = rho[-1] / c[-1] * f1[-1] - f2[-1]
        area = self.channel.area(x[-1])
        if self.flowing_out:
            drive = 2 * area * w[-1] / self.channel.cannon.outflow_time
            f1[-1] = (w[-1] / rho[-1] * leaving - drive) / (1 + w[-1] / c[-1])
        else:
            f1[-1] = area * state[-1]
        f2[-1] = rho[-1] / c[-1] * f1[-1] - leaving
        return f1, f2

    def _step(self, late: Snapshot, early: Snapshot, state: np.ndarray) -> np.ndarray:
        cannon, dt = self.channel.cannon, late.time - early.time
        mesh_speed = (late.x - early.x) / dt
        acceleration = (late.speed - early.speed) / dt
        compression = (late.density[0] - early.density[0]) / dt

        def rates(state: np.ndarray, share: float) -> np.ndarray:
            flow = jax.tree.map(lambda a, b: a + share * (b - a), late, early)
            _, x, rho, w, c = flow
            f1, f2 = self._multipliers(flow, state)
            spacing, ratio = x[1] - x[0], rho / c
            leftward = ratio * slope_from_right(f1, spacing) + slope_from_right(f2, spacing)
            rightward = ratio * slope_from_left(f1, spacing) - slope_from_left(f2, spacing)
            leftward *= w + c - mesh_speed
            rightward *= w - c - mesh_speed
            source = self.channel.mean_u(x) * f1
            boundaries = [
                (state[-2] - rho[0] * f1[0]) * cannon.barrel_area / cannon.piston_mass,
                compression * f1[0] + acceleration[0] * f2[0],
                acceleration[-1] * f2[-1] / (rho[-1] * self.channel.area(x[-1])),
            ]
            f1_rate = w * source - (leftward + rightward) / (2 * ratio)
            f2_rate = rho * source - (leftward - rightward) / 2
            return np.concatenate([f1_rate, f2_rate, boundaries])

        start = np.r_[*self._multipliers(late, state), state[-3:]]
        state = _invariants.runge_kutta(rates, start, -dt)
        return np.r_[*self._multipliers(early, state), state[-3:]]

    def _gradient_rate(self, flow: Snapshot, state: np.ndarray) -> np.ndarray:
        f1, _ = self._multipliers(flow, state)
        running = cumulative_trapezoid(flow.density * flow.speed * f1, flow.x, initial=0)
        return np.diff(np.interp(self.channel.corners, flow.x, running))
