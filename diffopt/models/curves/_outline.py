"""What points describe between them: straight sides, arcs, and free stretches.

CAD gives an arc by points that lie exactly on it, and a straight side by its ends alone.
"""

from typing import NamedTuple

import numpy as np

_EXACT, _ABRUPT, _BEYOND = 1 / 8, 4.0, 0.3
"""A run lies on a circle within the first share of the tolerance. It is no chance part of a smooth
curve if the points leave that circle by so many tolerances, within this share of its length."""
_LONG, _SHORTEST = 3.0, 16.0
"""A chord may be a side if it is so many times as long as the next, and as the tolerance."""
_MOST_SAG = 3.0
"""In CAD, no curved chord sags so much more than those of the arcs."""


class Part(NamedTuple):
    """A side or an arc, from one point to a later one."""

    first: int
    last: int
    start: complex
    angle: float
    curvature: float
    length: float

    def pose(self, s: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        turn = self.curvature * np.asarray(s)
        chord = s * np.sinc(turn / (2 * np.pi)) * np.exp(1j * (self.angle + turn / 2))
        return self.start + chord, self.angle + turn


def turns_of(points: np.ndarray) -> np.ndarray:
    """At each point; 0 at the ends."""
    chords = np.diff(points)
    return np.r_[0, np.angle(chords[1:] * chords[:-1].conj()), 0]


def sags_of(points: np.ndarray) -> np.ndarray:
    """How far each chord is from the curve, if that is smooth: by the sharper of its two ends."""
    lengths = abs(np.diff(points))
    bends = abs(turns_of(points)) * 2 / (np.r_[lengths, 0] + np.r_[0, lengths])
    return np.maximum(bends[:-1], bends[1:]) * lengths**2 / 8


def find_parts(points: np.ndarray, tolerance: float, between_corners: bool) -> list[Part]:
    """In order. None are told in a table of which they would be the lesser part."""
    runs = _runs(points, tolerance)
    sides = _sides(points, runs, tolerance, between_corners)
    if not sides and 2 * sum(run.length for run in runs) < abs(np.diff(points)).sum():
        return []
    parts = list[Part]()
    for part in sorted(runs + sides):
        if parts and parts[-1].last == part.first and not (part.curvature or parts[-1].curvature):
            both, miss = _fitted(points, parts[-1].first, part.last, 4 * tolerance)
            if not both.curvature and miss <= tolerance / 2:
                part, _ = both, parts.pop()
        parts.append(part)
    return parts


def is_a_kink(before: Part, after: Part, tolerance: float) -> bool:
    """Whether they meet at an angle that moving them within the tolerance cannot close."""
    turn = abs(np.angle(np.exp(1j * (after.angle - before.pose(before.length)[1]))))
    is_tangent = turn**2 <= 2 * tolerance * abs(after.curvature - before.curvature)
    is_slight = turn * min(before.length, after.length) <= 2 * tolerance
    return before.last == after.first and not (is_tangent or is_slight)


def with_guides(points: np.ndarray, parts: list[Part]) -> tuple[np.ndarray, np.ndarray]:
    """With further points along parts that have few, and the rows of the given ones."""
    before, guides = list[int](), list[complex]()
    for part in parts:
        s = np.r_[0, np.cumsum(abs(np.diff(points[part.first : part.last + 1])))]
        s *= part.length / s[-1]
        for chord in np.flatnonzero(np.diff(s) > part.length / 8):
            shares = (
                1 - np.cos(np.linspace(0, np.pi, 2 + int(16 * np.diff(s)[chord] / s[-1])))
            ) / 2
            guides += list(part.pose(s[chord] + np.diff(s)[chord] * shares[1:-1])[0])
            before += [part.first + int(chord) + 1] * (len(shares) - 2)
    rows = np.arange(len(points))
    return np.insert(points, np.array(before, int), guides), rows + np.searchsorted(
        before, rows, "right"
    )


def _runs(points: np.ndarray, tolerance: float) -> list[Part]:
    """The lines and arcs that have points between their ends."""
    s, runs = np.r_[0, np.cumsum(abs(np.diff(points)))], list[Part]()

    def reach(held: int, end: int, limit: int) -> int:
        """How far `end` can move towards `limit` with all points from `held` on one circle."""
        step = 1 if limit > end else -1
        while step:
            trial = end + step
            holds = (limit - trial) * step >= 0 and (
                _fitted(points, min(held, trial), max(held, trial), tolerance)[1]
                <= _EXACT * tolerance
            )
            end, step = (trial, 2 * step) if holds else (end, int(step / 2))
        return end

    first = 0
    while first + 2 < len(points):
        last = reach(first, first + 2, len(points) - 1)
        start = reach(last, first, runs[-1].last if runs else 0) if last > first + 2 else first
        (run, miss), chords = _fitted(points, start, last, tolerance), np.diff(s[start : last + 1])
        # Any three points lie on a circle, and a part of a smooth table may by chance.
        is_even = len(chords) > 2 and np.ptp(chords) < 0.02 * chords.max()
        is_told = is_even or not run.curvature or (len(chords) > 3 and miss < 0.01 * tolerance)
        low, high = np.searchsorted(s, s[[start, last]] + _BEYOND * run.length * np.array([-1, 1]))
        beside = (
            points[max(low - 1, 0) : start * (start > 1)],
            points[last + 1 : (high + 1) * (last < len(s) - 2)],
        )
        if is_told and all(
            abs(_offsets(run, a)).max() > _ABRUPT * tolerance for a in beside if a.size
        ):
            runs.append(run)
            first = last
        else:
            first += max((last - first) // 2, 1)
    return runs


def _fitted(points: np.ndarray, first: int, last: int, tolerance: float) -> tuple[Part, float]:
    """The line or else the circle through these points, by Taubin's fit, and the largest miss."""
    own, chord = points[first : last + 1], points[last] - points[first]
    lengths = abs(np.diff(own))
    part = Part(first, last, own[0], float(np.angle(chord)), 0.0, abs(chord))
    miss = abs(_offsets(part, own)).max()
    if miss <= _EXACT * tolerance and chord:
        return part, float(miss)
    centred = own - own.mean()
    size = np.sqrt(np.mean(squares := abs(centred) ** 2))
    terms = np.array([(squares - size**2) / (2 * size), centred.real, centred.imag])
    weights = np.linalg.eigh(terms @ terms.T)[1][:, 0]
    normal = complex(*weights[1:]) + weights[0] * centred[0] / size
    side = np.sign(((own[1] - own[0]) * np.conj(1j * normal)).real)
    curvature = side * weights[0] / size
    length = np.sum(lengths / np.sinc(np.arcsin(np.clip(curvature * lengths / 2, -1, 1)) / np.pi))
    part = Part(first, last, own[0], float(np.angle(1j * side * normal)), curvature, length)
    return part, abs(weights @ terms).max()


def _offsets(part: Part, points: np.ndarray) -> np.ndarray:
    """To the left of its line or circle."""
    seen = (points - part.start) * np.exp(-1j * part.angle)
    return (2 * seen.imag - part.curvature * abs(seen) ** 2) / (1 + abs(1j - part.curvature * seen))


def _sides(
    points: np.ndarray, runs: list[Part], tolerance: float, between_corners: bool
) -> list[Part]:
    """The chords that are straight, as the curve on both sides of them shows."""
    chords, turns, sags = np.diff(points), turns_of(points), sags_of(points)
    lengths, is_free = abs(chords), np.ones(len(chords), bool)
    tangents, bends = np.full((2, len(points)), np.nan), np.zeros(len(points))
    for run in runs:
        is_free[run.first : run.last] = False
        tangents[:, [run.first, run.last]] = run.angle, run.pose(run.length)[1]
        bends[[run.first, run.last]] = abs(run.curvature)
    is_side, is_plain = is_free.copy(), np.zeros_like(is_free)
    for way in np.s_[::1], np.s_[::-1]:
        own, turn = lengths[way], turns[way][:-1]
        outer, beyond = np.r_[np.nan, own[:-1]], np.r_[np.nan, np.nan, own[:-2]][: len(own)]
        # On a smooth curve the turn at an end is shared by length. Here the outer chord has it all.
        left = turn - np.r_[0, turn[:-1]] * outer / (outer + beyond)
        ends_a_bend = (own >= _LONG * outer) & (left * turn < 0.3 * turn**2 * own / (own + outer))
        tilt = np.angle(chords[way] * np.exp(-1j * tangents[0][way][:-1]))
        is_tangent = (abs(tilt) * own < 2 * tolerance) & (bends[way][:-1] * own**2 > 2 * tolerance)
        is_end = np.arange(len(own)) == 0
        is_side[way] &= is_end | ends_a_bend | is_tangent | (abs(turn) * own < tolerance / 2)
        is_plain[way] |= ends_a_bend | is_tangent | (len(own) == 1)
    is_side &= is_plain & ((lengths > _SHORTEST * tolerance) | (len(chords) == 1))
    arcs = {lengths[run.first]: abs(run.curvature) for run in runs if run.curvature}
    most_sag = _MOST_SAG * max([tolerance, *(k * chord**2 / 8 for chord, k in arcs.items())])
    if arcs or is_side.any() or (between_corners and len(chords) <= 3):
        is_side |= is_free & (sags > most_sag) & (lengths > 1.5 * min(arcs, default=0))
    return [_fitted(points, k, k + 1, np.inf)[0] for k in np.flatnonzero(is_side).tolist()]
