"""Two other ways to the cannon's force: the same scheme in NumPy, and incompressible water."""

import math

import numpy as np
from scipy.integrate import quad, solve_ivp

from diffopt.models import nozzle
from diffopt.models.nozzle import _scheme
from diffopt.models.nozzle._simulate import DEFAULT_COURANT


def incompressible(exit_radius: float, cannon: nozzle.Cannon) -> tuple[float, float]:
    """A cone's force and exit time, from the energy inertia Q^2 / 2 of a volume flux Q."""
    barrel, length, rho = cannon.barrel_area, cannon.nozzle_length, cannon.density
    entry = cannon.barrel_radius

    def radius(x: float) -> float:
        return entry + (exit_radius - entry) * x / length

    def inertia(x: float, shot: float = 0.0) -> float:
        volume = math.pi * x * (entry**2 + entry * radius(x) + radius(x) ** 2) / 3
        column = cannon.column_length - (volume + shot) / barrel
        in_nozzle = x / (math.pi * entry * radius(x))
        return cannon.piston_mass / barrel**2 + rho * (column / barrel + in_nozzle)

    def flux(energy: float, x: float, shot: float = 0.0) -> float:
        return math.sqrt(2 * energy / inertia(x, shot))

    def outflow(_: float, state: np.ndarray) -> list[float]:
        area = math.pi * exit_radius**2
        speed = flux(state[0], length, state[1]) / area
        return [-rho * area * speed**3 / 2, area * speed, rho * area * speed**2]

    exit_time = quad(lambda x: math.pi * radius(x) ** 2 / flux(cannon.energy, x), 0, length)[0]
    end = solve_ivp(outflow, (0, cannon.outflow_time), [cannon.energy, 0, 0], rtol=1e-10).y[:, -1]
    return end[2] / cannon.outflow_time, exit_time


class NumpyFlow:
    """The scheme of `nozzle.simulate`, vectorised over the cells. It computes the force alone."""

    def __init__(self, u: np.ndarray, cannon: nozzle.Cannon, cells: int) -> None:
        self.cannon, self.cells, length = cannon, cells, cannon.nozzle_length
        self.sound, self.n = cannon.sound_speed / cannon.initial_speed, cannon.tait_exponent
        self.mass = cannon.piston_mass / (cannon.density * cannon.barrel_area * length)
        self.steepness, self.segments = np.abs(u).max() * length, len(u)
        rate = np.r_[0, u] * length * np.array([[1], [-1]])
        rate[rate == 0] = 1e-100
        value = np.exp((rate.cumsum(1) - rate) / len(u))
        piece = value * np.expm1(rate / len(u)) / rate
        self.table = rate.ravel(), value.ravel(), (piece.cumsum(1) - piece).ravel()
        self.table[2][[0, len(u) + 1]] = self.table[2][[1, len(u) + 2]]
        nodes = np.arange(cells + 1) / cells
        self.fractions = np.stack([nodes, np.minimum(nodes + 0.5 / cells, 1)])
        self.rows = np.array([[1], [len(u) + 2]])
        self.around, self.push = np.zeros(cells + 2), np.zeros(cells + 1)

    def mesh(self, piston: float, front: float) -> None:
        x = piston + (front - piston) * self.fractions
        segment = np.minimum(np.maximum(np.floor(x * self.segments), -1), self.segments - 1)
        offset = x - np.maximum(segment, 0) / self.segments
        row = segment.astype(int) + self.rows
        rate, value, integral = (column[row] for column in self.table)
        change = value * np.expm1(rate * offset)
        self.area, narrowness = value + change
        integral += change / rate
        self.volume, self.inertance = integral[:, 1:] - integral[:, :-1]
        self.narrowness, self.tip = narrowness[:-1], narrowness[-1]
        self.width = (front - piston) / self.cells
        self.inertia = np.concatenate([[self.mass + self.width / 2], self.inertance])

    def outflux(self, e: np.ndarray, q: np.ndarray) -> np.ndarray:
        self.around[0], self.around[1:-1] = e[0], e
        flux = (1 + 0.5 * (self.around[1:] + self.around[:-1])) * q
        return flux[1:] - flux[:-1]

    def rates(self, e: np.ndarray, q: np.ndarray, flowing: bool) -> tuple:
        outflux, n = self.outflux(e, q), self.n
        swept = self.sweep * (self.around[1:] - self.around[:-1])
        head = self.sound**2 / (n - 1) * ((1 + e) ** (n - 1) - 1)
        head += 0.125 * ((q[1:] + q[:-1]) * self.narrowness) ** 2
        drifted = self.drift * (q[1:] - q[:-1])
        tip = q[-1] * (1 + 0.5 * flowing * e[-1]) * self.tip
        self.push[:-1], self.push[-1] = drifted - head, -0.5 * tip**2
        self.push[1:] += drifted + head
        self.push[0] = -(self.sound**2) / n * ((1 + e[0]) ** n - 1)
        return (swept[1:] + swept[:-1] - outflux) / self.volume, self.push / self.inertia, tip

    def viscous_push(self, e: np.ndarray, q: np.ndarray) -> np.ndarray:
        expansion, volume = self.outflux(e, q) / self.volume, self.volume
        bend = np.zeros(self.cells + 1)
        bend[1:-1] = np.minimum(volume[1:], volume[:-1]) * (expansion[1:] - expansion[:-1])
        jump = expansion * self.width
        shock = np.minimum(_scheme.SHOCK_VISCOSITY * abs(jump), _scheme.MAX_VISCOSITY * self.sound)
        ripple = _scheme.RIPPLE_VISCOSITY * self.sound * self.width
        head = np.zeros(self.cells + 2)
        head[1:-1] = ripple * (bend[1:] - bend[:-1]) / volume - shock * jump
        return (head[:-1] - head[1:]) / self.inertia

    def force(self) -> float:
        cannon, cells, folds = self.cannon, self.cells, _scheme.STEPS_PER_FOLD * self.steepness
        e, q = np.zeros(cells), np.ones(cells + 1)
        piston, front = -cannon.column_length / cannon.nozzle_length, 0.0
        left = outflow_time = cannon.outflow_time * cannon.initial_speed / cannon.nozzle_length
        frequency = max(self.sound * cells / -piston, folds)
        speeds, trends, passed, impulse = np.ones(2), np.zeros(2), 0, 0.0
        marks = _scheme.mark_count(self.segments, cells)
        while left > 0:
            flowing, longest = passed == marks, DEFAULT_COURANT / frequency
            gap = (passed + 1) / marks - front
            half = min(longest, left if flowing else gap / speeds[1]) / 2
            self.mesh(piston + half * speeds[0], front + half * speeds[1])
            now = (q[::cells] + half * trends) * (1, 0 if flowing else self.tip)
            dt = min(longest, left if flowing else gap / now[1])
            at_nodes, at_centres = now[0] + (now[1] - now[0]) * self.fractions
            self.sweep = 0.5 * self.area * at_nodes
            self.drift = 0.5 * self.narrowness * at_centres[:-1]

            e1, q1, w1 = self.rates(e, q, flowing)
            e2, q2, w2 = self.rates(e + dt / 2 * e1, q + dt / 2 * q1, flowing)
            e3, q3, w3 = self.rates(e + dt / 2 * e2, q + dt / 2 * q2, flowing)
            e4, q4, w4 = self.rates(e + dt * e3, q + dt * q3, flowing)
            trend = (q1 + 2 * (q2 + q3) + q4) / 6
            e, q = e + dt / 6 * (e1 + 2 * (e2 + e3) + e4), q + dt * trend
            q += dt * self.viscous_push(e, q)

            piston, front = piston + dt * now[0], front + dt * now[1]
            speeds += dt / longest * (now - speeds)
            trends += dt / longest * (trend[::cells] - trends)
            if flowing:
                left -= dt
                impulse += dt / 6 * (w1**2 + 2 * (w2**2 + w3**2) + w4**2) / self.tip
            elif dt < longest:
                passed += 1
                if passed == marks:
                    speeds[1], q[-1] = 0, q[-1] / (1 + 0.5 * e[-1])
            slip = 0.5 * (q[1:] + q[:-1]) * self.narrowness - at_centres[:-1]
            waves = self.sound * (1 + e.max()) ** ((self.n - 1) / 2) / self.width
            waves += (abs(slip) * self.narrowness / self.inertance).max()
            frequency += dt / longest * (max(waves, folds * q[-1] * self.tip) - frequency)
        dynamic = cannon.density * cannon.barrel_area * cannon.initial_speed**2
        return impulse / outflow_time * dynamic
