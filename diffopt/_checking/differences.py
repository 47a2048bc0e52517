"""Finite differences that find their own step, and know their own error."""

from typing import NamedTuple

import numpy as np

from diffopt._checking.subject import Subject

_LONGEST_STEP = 0.125
_SHORTEST_STEP_IN_EPS = 64
_PLATEAU = 1e-2
"""Differences that agree to this share over three steps have found a slope."""
SAFETY = 8
"""Estimated errors are multiplied by this before they count as a tolerance."""


class Slope(NamedTuple):
    """Arrays indexed [row, direction]. Where nothing is known, the error is inf."""

    value: np.ndarray
    error: np.ndarray
    step: np.ndarray


class Differences(NamedTuple):
    central: Slope
    ahead: Slope
    behind: Slope
    steps: np.ndarray
    """[level, 1, direction], shortest first."""
    rises: np.ndarray
    """f(x + step direction) - f(x), as [level, row, direction]."""
    falls: np.ndarray
    """f(x) - f(x - step direction)."""


def differences(
    subject: Subject, directions: np.ndarray, value: np.ndarray, noise: np.ndarray
) -> Differences:
    """Slopes along each direction, from a ladder of steps that spans every plausible scale.

    A direction is as long as the entries of x that it moves. `noise` bounds the rounding error in
    each row of the function.
    """
    levels = 20 if subject.eps < 1e-10 else 12
    # A small x may be a small quantity, or an ordinary one that happens to be near 0.
    longest = _LONGEST_STEP * np.maximum(1, 1 / np.abs(directions).max(axis=1))
    steps = np.geomspace(_SHORTEST_STEP_IN_EPS * subject.eps, longest, levels, axis=1)
    values = subject.values(directions, np.hstack([steps, -steps]))
    rises, falls = values[:levels] - value[:, None], value[:, None] - values[levels:]
    steps = steps.T[:, None, :]
    rounding = noise[:, None] / steps
    return Differences(
        central=_best_level((rises + falls) / (2 * steps), steps, 2, rounding),
        ahead=_best_level(rises / steps, steps, 1, 2 * rounding),
        behind=_best_level(falls / steps, steps, 1, 2 * rounding),
        steps=steps,
        rises=rises,
        falls=falls,
    )


def _best_level(
    quotients: np.ndarray, steps: np.ndarray, order: int, rounding: np.ndarray
) -> Slope:
    """The most accurate slope on the ladder, for quotients whose error falls as step^order."""
    ratio = (steps[1:] / steps[:-1]) ** order
    extrapolated = (ratio * quotients[:-1] - quotients[1:]) / (ratio - 1)
    jumps = np.abs(np.diff(extrapolated, axis=0))
    slopes = extrapolated[1:-1]
    errors = np.maximum(jumps[:-1], jumps[1:]) + rounding[1:-2]
    errors[~np.isfinite(errors)] = np.inf
    ladder = (slopes, errors, np.broadcast_to(steps[1:-2], slopes.shape))

    # Long steps can look steady and be wrong, as when they jump over a narrow peak. So they count
    # only as long as they agree with the shortest step that found a slope.
    found = errors < _PLATEAU * np.abs(slopes)
    first = _at(found.argmax(axis=0), ladder)
    agrees = np.abs(slopes - first.value) <= SAFETY * first.error
    errors[found.any(axis=0) & ~agrees] = np.inf
    return _at(errors.argmin(axis=0), ladder)


def _at(level: np.ndarray, ladder: tuple[np.ndarray, ...]) -> Slope:
    return Slope(*(np.take_along_axis(array, level[None], 0)[0] for array in ladder))


class Range(NamedTuple):
    """Where a slope may lie: one value, or at a kink anything between the one-sided slopes."""

    low: np.ndarray
    high: np.ndarray
    slack: np.ndarray
    bend: np.ndarray
    """The slope ahead less the slope behind at a kink, and 0 elsewhere."""

    def nearest(self, slopes: np.ndarray) -> np.ndarray:
        return np.clip(np.nan_to_num(slopes), self.low, self.high)


def allowed_range(found: Differences, rtol: float) -> Range:
    central, ahead, behind = found.central, found.ahead, found.behind
    bend = ahead.value - behind.value
    size = np.maximum(np.abs(ahead.value), np.abs(behind.value))
    kink = np.abs(bend) > SAFETY * (ahead.error + behind.error) + rtol * size

    # At the edge of the domain only one side exists.
    side = Slope(*np.where(ahead.error <= behind.error, ahead, behind))
    smooth = Slope(*np.where(np.isfinite(central.error), central, side))
    low = np.where(kink, np.minimum(ahead.value, behind.value), smooth.value)
    high = np.where(kink, np.maximum(ahead.value, behind.value), smooth.value)
    error = np.where(kink, np.maximum(ahead.error, behind.error), smooth.error)
    known = np.isfinite(error)
    low, high = np.where(known, low, 0), np.where(known, high, 0)
    slack = SAFETY * error + rtol * np.maximum(np.abs(low), np.abs(high))
    return Range(low, high, slack, np.where(kink, bend, 0))
