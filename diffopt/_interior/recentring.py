"""A wider barrier for an iterate that has jammed at the boundary.

Where the barrier is far less than what is still to be gained, each step ends at the next row.
Aiming at a wider one does not help, since those steps are too short to get there. So the iterate
is moved there at once.
"""

import numpy as np

from diffopt._interior.settings import positive_or
from diffopt._lifted.lifted import Lifted, Point
from diffopt._lifted.operations import CARRY, NORM
from diffopt._lifted.patterns import Vector
from diffopt._lifted.sweeps import Stage, backward

_IDLE = 1e-3
"""A bound with a smaller share in the slope by its unknown is no reason to move that."""


def recentred(
    lifted: Lifted, point: Point, multipliers: Vector, barrier: Vector, slopes: Vector
) -> tuple[Point, Vector]:
    """With each slack times its multiplier near the barrier, or above it. `slopes` are those of
    `Scales`."""
    aims = np.broadcast_to(lifted.of_rows.spread(barrier), lifted.size)
    slack, rises = point.slack.copy(), np.ones(lifted.size)

    # It is not known yet which constraints will be active, so slack and multiplier rise alike.
    rows = slice(lifted.ineq.start, lifted.bounds.stop)
    rises[rows] = np.sqrt(np.maximum(aims[rows] / (slack * multipliers)[rows], 1))
    bounds, jacobian = lifted.bounds, lifted.jacobian
    is_idle = multipliers[bounds] <= _IDLE * jacobian.times(slopes, jacobian.sizes)[bounds]
    change = _inward(lifted, slack[bounds], np.where(is_idle, 1, rises[bounds]))
    rises[bounds] **= 1 + is_idle
    slack[lifted.ineq] *= rises[lifted.ineq]
    slack[bounds] -= jacobian.times(change)[bounds]
    multipliers = multipliers * rises

    def shares(stage: Stage, weights: Vector) -> Vector | None:
        """The multipliers of a kink add up to its weight, so there the top rises."""
        if stage not in lifted.slices or stage.operation is CARRY:
            return None
        rows, kinks = lifted.slices[stage], stage.groups
        if stage.operation is NORM:
            heads = lifted.heads_of[stage]
            multipliers[heads] = weights = positive_or(weights, multipliers[heads])
            slack[heads] += aims[heads] / weights
            found = slack[rows] / kinks.spread(slack[heads])
            multipliers[rows] = -found * kinks.spread(weights)
            return found
        weights = positive_or(weights, kinks.sum(multipliers[rows]))
        slack[rows] += aims[rows] / kinks.spread(weights)
        found = 1 / slack[rows] / kinks.spread(kinks.sum(1 / slack[rows]))
        multipliers[rows] = found * kinks.spread(weights)
        return found

    # From the outside in, since each kink gives those in its pieces their weights.
    pushes = multipliers.copy()
    pushes[lifted.kinks] = pushes[lifted.heads] = pushes[lifted.tails] = 0
    seeds = lifted.problem.weights + lifted.rows.transposed_times(pushes)
    backward(lifted.stages, point.values, seeds, abs(seeds), shares)
    return lifted.placed(point.z + change, slack), multipliers


def _inward(lifted: Lifted, rooms: Vector, rises: Vector) -> Vector:
    """The change of z that gives each bound so much more room, up to a quarter of its box."""
    boxes = (lifted.problem.upper - lifted.problem.lower).ravel()[np.concatenate(lifted.bounded)]
    gains = np.zeros(lifted.size)
    gains[lifted.bounds] = np.maximum(np.minimum(rises * rooms, boxes / 4) - rooms, 0)
    return -lifted.jacobian.transposed_times(gains)
