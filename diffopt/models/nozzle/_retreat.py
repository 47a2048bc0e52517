"""From a wall that breaks the limits to one near it that meets them, without gradients.

The lowest pressure is the least of thousands of nearly equal ones. Line searches stall at its
kinks, and a coarse grid cannot see the ripples that break the limit on a fine one. But a gentler
wall has a gentler flow, so the way back is known.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.ndimage import gaussian_filter1d

from diffopt.models.nozzle._cannon import Cannon
from diffopt.models.nozzle._limits import Limits, to_shape, to_unknowns

_SHARES = 4.0 ** np.arange(-4, 1)
"""Of the way to a gentler wall."""
_BISECTIONS = 4
_BLUR = 1 / 32
"""In nozzle lengths."""
_FALLS = (3.0, 2.0, 1.0, 0.5, 0.0)
"""Of ln(area), over the tapers that are the last resort."""

shape_of = jax.jit(to_shape)


class Trial(NamedTuple):
    unknowns: np.ndarray
    force: float
    excesses: np.ndarray

    @property
    def allowed(self) -> bool:
        return bool(np.isfinite(self.force) and np.all(self.excesses <= 0))


def retreat(
    unknowns: np.ndarray, attempt: Callable[[np.ndarray], Trial], cannon: Cannon, limits: Limits
) -> Trial | None:
    """The strongest allowed wall found on the ways to gentler ones, if there is any."""
    for goals in _gentler(unknowns, cannon, limits):
        trials = [_first_allowed(unknowns, goal, attempt) for goal in goals]
        if found := [trial for trial in trials if trial]:
            return max(found, key=lambda trial: trial.force)
    return None


def _gentler(unknowns: np.ndarray, cannon: Cannon, limits: Limits) -> Iterator[list[np.ndarray]]:
    """The wall with rounded corners and the even taper to its exit; then other tapers."""

    def taper(fall: float) -> np.ndarray:
        radius = np.clip(
            cannon.barrel_radius * np.exp(-fall / 2),
            1.0005 * limits.min_exit_radius,
            0.9995 * limits.max_exit_radius,
        )
        u = 2 * np.log(radius / cannon.barrel_radius) / cannon.nozzle_length
        bounds = limits.bounds(cannon, unknowns.size)
        return np.clip(to_unknowns([u], cannon, unknowns.size), *bounds)

    own_fall = -np.mean(np.asarray(shape_of(unknowns, cannon))) * cannon.nozzle_length
    yield [gaussian_filter1d(unknowns, max(_BLUR * unknowns.size, 1)), taper(own_fall)]
    yield [taper(fall) for fall in _FALLS]


def _first_allowed(
    start: np.ndarray, goal: np.ndarray, attempt: Callable[[np.ndarray], Trial]
) -> Trial | None:
    near = 0.0
    for far in _SHARES:
        if (best := attempt(start + far * (goal - start))).allowed:
            break
        near = far
    else:
        return None
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        if (trial := attempt(start + middle * (goal - start))).allowed:
            best, far = trial, middle
        else:
            near = middle
    return best
