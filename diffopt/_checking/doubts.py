"""Where differences are too blunt to verify a slope, and why."""

import enum

import numpy as np

from diffopt._base.tolerances import COARSE
from diffopt._checking.differences import SAFETY, Differences, Range

_SHARE = 0.05
"""A slope is verified if one that is off by this share would have failed."""
_LEVELS_UP = 2


class Doubt(enum.IntEnum):
    NONE = 0
    JUMP = 1
    ROUNDING = 2
    NOISE = 3


CAUSES = {
    Doubt.JUMP: "the function jumps at x. Check another point.",
    Doubt.ROUNDING: (
        "the change is lost in the rounding of the value. Take a large constant out of the "
        "function, use float64, or check another point."
    ),
    Doubt.NOISE: "the function is noisy there, or has no finite slope. Check another point.",
}


def doubts(
    found: Differences, allowed: Range, claimed: np.ndarray, noise: np.ndarray, eps: float
) -> np.ndarray:
    """A `Doubt` for each [row, direction]. `claimed` is the size of the slopes under test.

    A slope near 0 has no share to be verified to. It is enough that it is negligible beside the
    curvature along its direction, or beside the slopes that are verified.
    """
    size = np.maximum(np.abs(allowed.low), np.abs(allowed.high))
    is_sharp = allowed.slack < _SHARE * size
    is_rounding = allowed.slack * found.central.step <= SAFETY**2 * noise[:, None]
    verified = np.where(is_sharp, size, 0)
    others = np.where(is_rounding, verified.max(), verified.max(axis=1, keepdims=True))
    is_negligible = allowed.slack <= eps**COARSE * np.maximum(others, _secant(found))
    is_negligible |= is_rounding & (size == 0) & (claimed == 0)
    jumps = _jumps(found.rises, noise) | _jumps(found.falls, noise)
    return np.select(
        [is_sharp, jumps, is_negligible, is_rounding],
        [Doubt.NONE, Doubt.JUMP, Doubt.NONE, Doubt.ROUNDING],
        Doubt.NOISE,
    )


def _secant(found: Differences) -> np.ndarray:
    """The steeper side's mean slope, over a little more than the step that was chosen."""
    level = np.sum(found.steps < found.central.step, axis=0) + _LEVELS_UP
    slopes = np.fmax(np.abs(found.rises), np.abs(found.falls)) / found.steps
    return np.nan_to_num(np.take_along_axis(slopes, level[None], 0)[0], posinf=0)


def _jumps(changes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Whether the change stays the same as the step shrinks to nothing."""
    drift = np.abs(changes[1:4] - changes[0]).max(axis=0) + SAFETY**2 * noise[:, None]
    return drift < 1e-2 * np.abs(changes[0])
