"""A second flow solver, for the adjoint: Riemann invariants and upwind differences, in NumPy.

It shares no numerical code with `simulate`, and works in SI units. With
r+- = w +- 2 (c - c0) / (n - 1), the flow obeys

    d(r+-)/dt + (w +- c) d(r+-)/dx = -+ c w u.

The scheme is not conservative, so it needs a smooth wall or a very fine grid.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from diffopt.models.nozzle._cannon import Cannon

COURANT = 0.9
MAX_STORED_BYTES = 2**30


class Snapshot(NamedTuple):
    time: float
    x: np.ndarray
    """Evenly spaced nodes from the piston to the front, or to the exit."""
    density: np.ndarray
    speed: np.ndarray
    sound_speed: np.ndarray


def slope_from_left(values: np.ndarray, spacing: float) -> np.ndarray:
    """d/dx to third order, for a wave that comes from the left."""
    slope = np.gradient(values, edge_order=2)
    slope[2:-1] = (values[:-3] - 6 * values[1:-2] + 3 * values[2:-1] + 2 * values[3:]) / 6
    return slope / spacing


def slope_from_right(values: np.ndarray, spacing: float) -> np.ndarray:
    return -slope_from_left(values[::-1], spacing)[::-1]


def runge_kutta(
    rates: Callable[[np.ndarray, float], np.ndarray], y: np.ndarray, dt: float
) -> np.ndarray:
    """Kutta's third-order step. `rates` also gets the share of the step that has passed."""
    first = rates(y, 0.0)
    second = rates(y + dt / 2 * first, 0.5)
    third = rates(y + dt * (2 * second - first), 1.0)
    return y + dt / 6 * (first + 4 * second + third)


@dataclasses.dataclass(frozen=True)
class Channel:
    """The barrel and the nozzle. A state is (r+, r-, piston's x, front's x, piston's speed, t)."""

    u: np.ndarray
    cannon: Cannon

    @property
    def corners(self) -> np.ndarray:
        return np.linspace(0, self.cannon.nozzle_length, self.u.size + 1)

    def area(self, x: np.ndarray) -> np.ndarray:
        corners = self.corners
        log_area = np.interp(x, corners, np.r_[0, np.cumsum(self.u)] * corners[1])
        return self.cannon.barrel_area * np.exp(log_area)

    def mean_u(self, x: np.ndarray) -> np.ndarray:
        """u averaged around each node, so that it changes smoothly as nodes pass a corner."""
        faces = np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]]
        return np.diff(np.log(self.area(faces))) / np.diff(faces)

    def snapshot(self, state: np.ndarray) -> Snapshot:
        cannon = self.cannon
        forward, backward = state[:-4].reshape(2, -1).copy()
        piston, front, piston_speed, time = state[-4:]
        forward[0] = 2 * piston_speed - backward[0]
        backward[-1] = forward[-1]
        sound_speed = cannon.sound_speed + (cannon.tait_exponent - 1) / 4 * (forward - backward)
        ratio = np.maximum(sound_speed / cannon.sound_speed, 0) ** (2 / (cannon.tait_exponent - 1))
        x = np.linspace(piston, front, forward.size)
        return Snapshot(time, x, cannon.density * ratio, (forward + backward) / 2, sound_speed)

    def rates(self, state: np.ndarray, flowing_out: bool) -> np.ndarray:
        cannon = self.cannon
        _, x, rho, w, c = self.snapshot(state)
        mesh_speed = np.linspace(w[0], 0 if flowing_out else w[-1], x.size)
        riemann = 2 * (c - cannon.sound_speed) / (cannon.tait_exponent - 1)
        source, spacing = c * w * self.mean_u(x), x[1] - x[0]
        forward = -(w + c - mesh_speed) * slope_from_left(w + riemann, spacing) - source
        backward = -(w - c - mesh_speed) * slope_from_right(w - riemann, spacing) + source
        at_rest = cannon.density * cannon.sound_speed**2
        pressure = (rho[0] * c[0] ** 2 - at_rest) / cannon.tait_exponent
        braking = cannon.barrel_area * pressure / cannon.piston_mass
        return np.concatenate([forward, backward, [w[0], mesh_speed[-1], -braking, 1]])

    def shoot(self, cells: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Every state of the inflow and of the outflow. The state at the exit time is in both."""
        cannon = self.cannon
        speed = cannon.initial_speed
        start = np.r_[np.full(2 * cells + 2, speed), -cannon.column_length, 0, speed, 0]
        inflow = self._phase(start, None)
        return inflow, self._phase(inflow[-1], inflow[-1][-1] + cannon.outflow_time)

    def _phase(self, state: np.ndarray, end_time: float | None) -> list[np.ndarray]:
        cannon, states, flowing_out = self.cannon, [state], end_time is not None
        while len(states) * state.nbytes < MAX_STORED_BYTES / 2:
            time, x, rho, w, c = self.snapshot(state)
            if x[0] >= 0:
                raise ValueError("the piston reaches the nozzle, so the force has no gradient")
            if not (np.all(rho > 0) and w[-1] > 0):
                raise ValueError("the flow turns back or blows up; try more cells or a gentler u")
            if flowing_out and w[-1] >= cannon.sound_speed:
                raise ValueError("the jet is supersonic, so the force has no gradient")
            piston_time = cannon.piston_mass / (cannon.barrel_area * rho[0] * c[0])
            dt = COURANT * min((x[1] - x[0]) / np.max(c + np.abs(w)), piston_time)
            left = (cannon.nozzle_length - x[-1]) / w[-1] if end_time is None else end_time - time
            state = runge_kutta(lambda y, _: self.rates(y, flowing_out), state, min(dt, left))
            states.append(state)
            if left <= dt or (not flowing_out and state[-3] >= cannon.nozzle_length):
                state[-3] = cannon.nozzle_length
                return states
        raise ValueError("the adjoint would store over 1 GiB of the flow; use fewer cells")
