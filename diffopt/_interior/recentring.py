"""A wider barrier for an iterate that has jammed at the boundary.

Where the barrier is far less than what is still to be gained, each step ends at the next row.
Aiming at a wider one does not help, since those steps are too short to get there. So the iterate
is moved there at once, as a warm start is (Gondzio and Grothey, 2008).
"""

import numpy as np

from diffopt._lifted.lifted import Lifted, Point
from diffopt._lifted.operations import MAXIMUM
from diffopt._lifted.patterns import Vector


def recentred(
    lifted: Lifted, point: Point, multipliers: Vector, barrier: Vector
) -> tuple[Point, Vector]:
    """With each slack times its multiplier near the barrier, or above it."""
    aims = np.broadcast_to(lifted.of_rows.spread(barrier), lifted.size)
    slack, rises = point.slack.copy(), np.ones(lifted.size)

    # It is not known yet which constraints will be active, so slack and multiplier rise alike.
    rows = slice(lifted.ineq.start, lifted.bounds.stop)
    rises[rows] = np.sqrt(np.maximum(aims[rows] / (slack * multipliers)[rows], 1))
    change = _inward(lifted, slack[lifted.bounds], rises[lifted.bounds])
    slack[lifted.ineq] *= rises[lifted.ineq]
    slack[lifted.bounds] -= lifted.jacobian.times(change)[lifted.bounds]
    before, after = (lifted.adjoints(point, y).columns for y in (multipliers, multipliers * rises))
    multipliers, gains = multipliers * rises, np.fmax(after - before, 0)

    # The multipliers of a kink add up to its weight, so there the top rises.
    for stage, rows in lifted.slices.items():
        if stage.operation is MAXIMUM:
            kinks, own = stage.groups, multipliers[rows]
            weights = kinks.sum(own) + gains[stage.columns]
            slack[rows] += aims[rows] * kinks.spread(kinks.sum(own) / kinks.max(own) / weights)
            multipliers[rows] = kinks.spread(weights / kinks.sum(1 / slack[rows])) / slack[rows]
    heads, tails = lifted.heads, lifted.tails
    multipliers[heads] += gains[lifted.norms]
    slack[heads] += aims[heads] / multipliers[heads]
    multipliers[tails] = -slack[tails] * lifted.cones.spread(multipliers[heads] / slack[heads])
    return lifted.placed(point.z + change, slack), multipliers


def _inward(lifted: Lifted, rooms: Vector, rises: Vector) -> Vector:
    """The change of z that gives each bound so much more room, up to a quarter of its box."""
    boxes = (lifted.problem.upper - lifted.problem.lower).ravel()[np.concatenate(lifted.bounded)]
    gains = np.zeros(lifted.size)
    gains[lifted.bounds] = np.maximum(np.minimum(rises * rooms, boxes / 4) - rooms, 0)
    return -lifted.jacobian.transposed_times(gains)
