"""Measured points as smooth stretches between corners."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diffopt.models.curves._outline import Part, turns_of
from diffopt.models.curves._shapes import Shape

ARM = 8
"""In tolerances: over this length, noise within the tolerance turns a line by under 30 degrees."""
_CORNER, _CUSP = np.radians([40, 160])
_STRAIGHT = 1 / 12
"""The turn beside a corner, over its own. Beside a round nose in a coarse table it is a fifth."""


class Stretch(NamedTuple):
    points: np.ndarray
    """Complex, in order. If it is closed the last is not the first again."""
    closed: bool
    tolerance: float
    max_curvature: float
    end_angles: tuple[float | None, float | None]
    pinned: tuple[bool, bool]
    """Whether each end passes through its point, and not just beside it."""
    shape: Shape | None = None
    parts: Sequence[Part] = ()


def find_corners(points: np.ndarray, closed: bool, tolerance: float) -> np.ndarray:
    """Where the line turns sharply, at the scale of its points and well above the tolerance, and
    runs on nearly straight or as CAD draws a side or an arc."""
    count = len(points)
    line = np.tile(points, 3) if closed else points

    def arm_end(index: int, side: int) -> int:
        ahead = line[index::side][:4096]
        beyond = np.flatnonzero(np.abs(ahead - ahead[0]) >= ARM * tolerance)
        return index + side * (int(beyond[0]) if beyond.size else len(ahead) - 1)

    def turn(index: int) -> float:
        before, at, after = line[[arm_end(index, -1), index, arm_end(index, 1)]]
        return float(np.angle((after - at) * np.conj(at - before)))

    def is_straight(index: int, side: int) -> bool:
        other = arm_end(index, side)
        return 0 < other < len(line) - 1 and abs(turn(other)) < _STRAIGHT * abs(turns[index])

    lengths, turns = abs(np.diff(line)), turns_of(line)
    own = np.arange(count) + (count if closed else 0)
    sharp = own[np.abs(turns[own]) > _CORNER]
    if (
        len(sharp) > max(count / 4, 32) and np.median(lengths) < ARM * tolerance
    ):  # noise, not corners
        return sharp[:0]

    def holds(index: int, side: int) -> bool:
        other = index + side
        length = lengths[min(index, other)]
        if abs(turns[other]) > _CORNER:  # a blunt edge
            return is_straight(index, side) or is_straight(other, side)
        return is_straight(index, side) or (
            length > ARM * tolerance and is_drawn(other, side, length)
        )

    def is_drawn(other: int, side: int, length: float) -> bool:
        """Whether the chord up to this point is a side, or the first of an arc's equal ones."""
        if not 0 < other < len(line) - 1:
            return True
        ratio = lengths[min(other, other + side)] / length
        is_even = abs(ratio - 1) < 0.01 and abs(turns[other + side] / turns[other] - 1) < 0.05
        return bool(ratio < 1 / 3 or is_even)

    def is_corner(index: int) -> bool:
        if abs(turns[index]) > _CUSP and abs(turn(index)) > _CUSP:
            return True
        is_blunt = min(abs(turns[index]), np.abs(turns[[index - 1, index + 1]]).max()) > _CORNER
        lasts = bool(is_blunt or abs(turn(index) / turns[index] - 1) < 0.3)
        is_corner = lasts and bool(abs(turn(index)) > _CORNER)
        return is_corner and holds(index, -1) and holds(index, 1)

    corners = {index % count for index in sharp if is_corner(index)}
    # Sharp turns in a row are a polygon's, unless they crowd together as round a coarse nose.
    is_side = (abs(turns[:-1]) > _CORNER) & (abs(turns[1:]) > _CORNER) & (lengths > ARM * tolerance)
    for first, last in np.flatnonzero(np.diff(np.r_[0, is_side, 0])).reshape(-1, 2):
        is_wide = lengths[first:last].max() > 0.75 * lengths[[first - 1, last]].max()
        if is_wide or (holds(first, -1) and holds(last, 1)):
            corners |= {index % count for index in range(first, last + 1) if index in own}
    return np.array(sorted(corners), int)
