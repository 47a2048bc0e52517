"""Measured points as smooth stretches between corners, each with a first chain of pieces."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from diffopt.models.curves import _chain

_ARM = 8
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


def find_corners(points: np.ndarray, closed: bool, tolerance: float) -> np.ndarray:
    """Where the line turns sharply, at the scale of its points and well above the tolerance, and
    runs on nearly straight. The two corners of a blunt edge count too."""
    count = len(points)
    line = np.tile(points, 3) if closed else points

    def arm_end(index: int, side: int) -> int:
        ahead = line[index::side][:4096]
        beyond = np.flatnonzero(np.abs(ahead - ahead[0]) >= _ARM * tolerance)
        return index + side * (int(beyond[0]) if beyond.size else len(ahead) - 1)

    def turn(index: int) -> float:
        before, at, after = line[[arm_end(index, -1), index, arm_end(index, 1)]]
        return float(np.angle((after - at) * np.conj(at - before)))

    def is_straight(index: int, side: int) -> bool:
        other = arm_end(index, side)
        return 0 < other < len(line) - 1 and abs(turn(other)) < _STRAIGHT * abs(turns[index])

    chords = np.diff(line)
    turns = np.r_[0, np.angle(chords[1:] * np.conj(chords[:-1])), 0]
    own = np.arange(count) + (count if closed else 0)
    sharp = own[np.abs(turns[own]) > _CORNER]
    if len(sharp) > max(count / 4, 32):  # noise, not corners
        return sharp[:0]

    def holds(index: int, side: int) -> bool:
        other = index + side
        return is_straight(index, side) or (
            abs(turns[other]) > _CORNER and is_straight(other, side)
        )

    def is_corner(index: int) -> bool:
        if abs(turns[index]) > _CUSP and abs(turn(index)) > _CUSP:
            return True
        is_blunt = min(abs(turns[index]), np.abs(turns[[index - 1, index + 1]]).max()) > _CORNER
        lasts = bool(is_blunt or abs(turn(index) / turns[index] - 1) < 0.3)
        is_corner = lasts and bool(abs(turn(index)) > _CORNER)
        return is_corner and holds(index, -1) and holds(index, 1)

    return np.array([index % count for index in sharp if is_corner(index)], int)


def first_chain(stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
    """Pieces that are each about as long as the tolerance allows, but do not yet join; and the
    places of the points on them.

    The integral of a curve's angle changes as the curve moves sideways, and on a piece it is a
    quintic. So a polynomial fit to that of the polyline finds a piece.
    """
    points = np.append(stretch.points, stretch.points[0]) if stretch.closed else stretch.points
    kept = _thinned(points, min(_ARM * stretch.tolerance, np.abs(points - points[0]).max() / 50))
    chords = np.diff(points[kept])
    s, headings = np.r_[0, np.cumsum(np.abs(chords))], np.unwrap(np.angle(chords))
    swept = np.r_[0, np.cumsum(headings * np.abs(chords))]
    turned = np.r_[0, np.cumsum(np.abs(np.diff(headings)))]

    def fitted(first: int, last: int) -> tuple[Polynomial, float]:
        shares = (s[first : last + 1] - s[first]) / (s[last] - s[first])
        values = swept[first : last + 1] - swept[first]
        degree = min(last - first, 2 + (last - first) // 3, 5)
        fit = Polynomial(np.linalg.lstsq(np.vander(shares, degree + 1, True), values)[0])
        return fit, float(np.abs(fit(shares) - values).max())

    def is_one_piece(first: int, last: int) -> bool:
        turn = abs(headings[last - 1] - headings[first]), (turned[last - 1] - turned[first]) / 50
        return max(turn) < 3 and fitted(first, last)[1] <= 2 * stretch.tolerance

    joints, rows = [0], []
    while (first := joints[-1]) < len(chords):
        last, step = first + 1, 1
        while step:
            is_good = last + step <= len(chords) and is_one_piece(first, last + step)
            last, step = (last + step, 2 * step) if is_good else (last, step // 2)
        length, start = s[last] - s[first], points[kept[first]]
        angle = fitted(first, last)[0].deriv() / length
        powers = np.pad(angle.deriv().coef / length, (0, 4))[:4]
        curvature = np.linalg.solve(_chain.BERNSTEIN, powers)
        rows.append([start.real, start.imag, angle(0), *curvature, np.log(length)])
        joints.append(last)
    along = np.interp(np.arange(len(stretch.points)), kept, s)
    return np.array(rows), np.interp(along, s[joints], np.arange(len(joints)))


def _thinned(points: np.ndarray, spacing: float) -> np.ndarray:
    """The first point, the last, and those between that are this far from the one before."""
    values, kept = points.tolist(), [0]
    for index, point in enumerate(values):
        if abs(point - values[kept[-1]]) >= spacing:
            kept.append(index)
    return np.array([*kept[: max(len(kept) - 1, 1)], len(values) - 1])
