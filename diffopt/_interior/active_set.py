"""The active rows at a solution as equations, and what stands against their derivative.

The rows may be dependent, as the edges of a flat region are in total variation, so long as a change
of the data leaves them consistent. A sparse matrix does not show its rank, so each property is
tested by solving for one irregular right side.
"""

import numpy as np

from diffopt._interior.certificate import COARSE
from diffopt._interior.cones import Compliance
from diffopt._interior.kkt import KKTSystem
from diffopt._interior.method import Method
from diffopt._interior.newton import Newton
from diffopt._interior.settings import positive_or
from diffopt._lifted.lifted import Lifted
from diffopt._lifted.patterns import Vector

_NEWTON_STEPS = 4
_REFINEMENTS = 30
_PROXIMITY = 1e-10
"""As a share of its stiffness: what holds an unknown that is free to move."""
_ACCURACY, _SOLVED = 1e-13, 1e-5


class ActiveSet:
    """At the end of a solve. A norm that is not 0 is smooth, so only those at 0 stay lifted."""

    def __init__(self, method: Method) -> None:
        newton, state, members = method.newton(), method.state, method.lifted.problem.members
        newton.factor(np.zeros(members), state.shift, np.ones(members, bool))
        lifted, is_active, is_at_apex = method.lifted, *_told_apart(newton)
        is_kept = np.ones(lifted.size, bool)
        is_kept[lifted.heads], is_kept[lifted.tails] = is_at_apex, lifted.cones.spread(is_at_apex)
        self.system = method.system
        columns = method.point.values.columns
        stiffness = np.ones(lifted.problem.graph.width)
        stiffness[lifted.columns] = newton.system.stiffness
        if not is_kept.all():
            is_lifted = np.zeros(columns.size, bool)
            is_lifted[lifted.columns[lifted.free.size :]] = True
            is_lifted[lifted.norms] = is_at_apex
            self.system = KKTSystem(Lifted(lifted.problem, is_lifted))
        self.lifted = lifted = self.system.lifted
        self.stiffness, self.point = stiffness[lifted.columns], lifted.at(columns[lifted.columns])
        self.multipliers = state.multipliers[is_kept]
        self.is_active = np.r_[is_active, np.ones(lifted.size - is_active.size, bool)]
        self.is_in_doubt = self._polish()

    def _polish(self) -> Vector:
        """Newton's steps on the equations. Returns the rows that have lost all the room that the
        barrier left them: these are on the edge."""
        lifted, rooms = self.lifted, self._rooms()
        for _ in range(_NEWTON_STEPS):
            self.multipliers = self.multipliers * self.is_active
            self.factor(self.is_active, max(_PROXIMITY, 10 * lifted.problem.graph.precision))
            dz, dy, _ = self.solve(-self.expansion.residual, -self.point.rows)
            self.point, self.multipliers = lifted.at(self.point.z + dz), self.multipliers + dy
            shares = np.where(self.is_active[: rooms.shape[1]], *(self._rooms() / rooms))
            is_wrong = shares[lifted.linear] < -COARSE
            self.is_active[lifted.linear] ^= is_wrong
            if not is_wrong.any() and (
                all(lifted.is_constant) or (abs(dz) <= _ACCURACY * abs(self.point.z).max()).all()
            ):
                break
        return np.r_[~(shares > COARSE), np.zeros(lifted.size - shares.size, bool)]

    def _rooms(self) -> np.ndarray:
        """How far each multiplier, and each slack, is inside its cone."""
        lifted, tails = self.lifted, self.multipliers[self.lifted.tails]
        rooms = np.array([self.multipliers, -self.point.rows])[:, : lifted.heads.stop]
        rooms[0, lifted.heads] -= np.sqrt(lifted.cones.dot(tails, tails))
        return rooms

    def factor(self, is_active: Vector, proximity: float = 0) -> None:
        lifted, self._rows, zeros = self.lifted, is_active, np.zeros(self.lifted.cones.count)
        self.expansion = lifted.expansion(self.point, self.multipliers)
        compliance = Compliance(
            np.where(is_active[lifted.linear], 0, np.inf),
            zeros,
            zeros,
            zeros,
            np.zeros(lifted.cones.size),
        )
        self.system.prepare(self.expansion.curvatures, compliance, self.stiffness)
        self._yielding = positive_or(self.system.yielding(self.stiffness), 1)
        everyone = np.ones(lifted.problem.members, bool)
        self.system.factor(max(_PROXIMITY, proximity) * self.stiffness, everyone)
        self.system.diagonal = proximity * self.stiffness

    def solve(self, a: Vector, b: Vector) -> tuple[Vector, Vector, Vector]:
        """dz, dy, and for each member whether they are a solution."""
        lifted, b = self.lifted, np.where(self._rows, b, 0)
        of_a, of_b = self.stiffness**0.5, self._yielding**0.5

        def size(a: Vector, b: Vector) -> Vector:
            return np.maximum(lifted.of_z.max(abs(a) / of_a), lifted.of_rows.max(abs(b) / of_b))

        whole = positive_or(size(a, b), 1)
        within_a = _ACCURACY * lifted.of_z.spread(whole) * of_a
        within_b = _ACCURACY * lifted.of_rows.spread(whole) * of_b
        dz, dy = self.system.refined(a, b, within_a, within_b, _REFINEMENTS)
        a = a - lifted.forces(self.expansion.curvatures, dz, dy)
        return dz, dy, size(a, self._rows * (b - lifted.jacobian.times(dz))) <= _SOLVED * whole


def _told_apart(newton: Newton) -> tuple[Vector, Vector]:
    """Which rows of the half-line are active, and which norms are 0. By Tapia's indicators: the
    step to the solution takes away a row's slack or its multiplier."""
    lifted, cones, step = newton.lifted, newton.cones, newton.predictor()
    own = slice(lifted.heads.stop)
    slack, multipliers = (
        change[own] / now[own]
        for change, now in [(step.slack, cones.slack), (step.multipliers, cones.multipliers)]
    )
    is_at_apex = (slack < -0.3) & (multipliers > -0.7)
    return (slack < multipliers)[lifted.linear], is_at_apex[lifted.heads]
