"""Pieces that follow a stretch of points roughly, for Newton's method to start from."""

import numpy as np
from numpy.polynomial import Polynomial

from diffopt.models.curves import _chain
from diffopt.models.curves._outline import Part
from diffopt.models.curves._stretches import ARM, Stretch

_BLEND_SHIFT = 0.1
"""In tolerances: how far a blend moves the pieces beside it apart."""


def first_chain(stretch: Stretch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pieces, the places of the points on them, and their ties."""
    points = np.append(stretch.points, stretch.points[0]) if stretch.closed else stretch.points
    chains, s, ties, done = [], np.zeros(len(points)), list[np.ndarray](), 0
    parts, bridged = _bridged(points, stretch)
    for part in (*parts, None):
        first = len(points) - 1 if part is None else part.first
        gap = points[done : first + 1]
        if len(gap) > 1 and done in bridged:
            s[first] = s[done] + abs(gap[1] - gap[0])
        elif len(gap) > 1:
            chain, along = _free_pieces(gap, stretch.tolerance)
            s[done : first + 1] = s[done] + along
            chains.append(chain)
            ties += [_ties(slice(0))] * len(chain)
        if part is not None:
            along = np.r_[0, np.cumsum(abs(np.diff(points[first : (done := part.last) + 1])))]
            s[first : done + 1] = s[first] + along
            pose = part.start.real, part.start.imag, part.angle
            chains.append(np.array([[*pose, *[part.curvature] * 4, np.log(part.length)]]))
            ties.append(_ties(_chain.ROUND if part.curvature else _chain.STRAIGHT))
    chain, tied, shift = _blended(np.concatenate(chains), np.array(ties), stretch)
    s = s[: len(stretch.points)] - shift
    return chain, _chain.places_at(chain, s % _chain.lengths(chain).sum() if shift else s), tied


def _bridged(points: np.ndarray, stretch: Stretch) -> tuple[list[Part], list[int]]:
    """Two parts that meet between two points are drawn out to where their angles agree. Also the
    first of each such pair of points."""
    parts, bridged = list(stretch.parts), []
    for index in range(len(parts) - (not stretch.closed)):
        before, after = parts[index], parts[following := (index + 1) % len(parts)]
        if (after.first - before.last) % len(
            stretch.points
        ) != 1 or before.curvature == after.curvature:
            continue
        gap = abs(points[before.last + 1] - points[before.last])
        turn = np.angle(np.exp(1j * (after.angle - before.pose(before.length)[1])))
        ahead = (turn - after.curvature * gap) / (before.curvature - after.curvature)
        if abs(ahead / gap - 0.5) < 0.6:
            start, angle = after.pose(ahead - gap)
            parts[index] = before._replace(length=before.length + ahead)
            parts[following] = after._replace(
                start=complex(start), angle=float(angle), length=after.length + gap - ahead
            )
            bridged.append(before.last)
    return parts, bridged


def _ties(which: slice) -> np.ndarray:
    ties = np.zeros(len(_chain.TIES), bool)
    ties[which] = True
    return ties


def _blended(
    chain: np.ndarray, ties: np.ndarray, stretch: Stretch
) -> tuple[np.ndarray, np.ndarray, float]:
    """With a short clothoid where the curvature jumps beside a side or an arc; also how far the
    start of a loop has moved on."""
    lengths, is_tied, following = (
        _chain.lengths(chain),
        ties.any(axis=1),
        np.roll(np.arange(len(chain)), -1),
    )
    before, after = chain[:, _chain.CURVATURE][:, -1], chain[following, _chain.CURVATURE][:, 0]
    room = np.minimum(lengths, lengths[following]) / 2
    # A clothoid of length l shifts what follows by l^2 / 24 times the change of curvature.
    wanted = np.sqrt(24 * _BLEND_SHIFT * stretch.tolerance / abs(after - before))
    is_blended = (is_tied & is_tied[following]) | (
        (is_tied | is_tied[following]) & (wanted < room / 4)
    )
    is_blended[-1] &= stretch.closed and len(chain) > 1
    halves = np.where(is_blended, np.minimum(wanted, room), 0) / 2
    trimmed = _chain.parts(chain, np.roll(halves, 1) / lengths, 1 - halves / lengths)
    point, angle, _ = _chain.poses(trimmed, np.ones(len(chain)))
    blends = np.column_stack(
        [point.real, point.imag, angle, *np.linspace(before, after, 4), np.log(2 * halves)]
    )
    places = np.flatnonzero(is_blended) + 1
    return (
        np.insert(trimmed, places, blends[is_blended], axis=0),
        np.insert(ties, places, _ties(_chain.BLEND), axis=0),
        float(halves[-1]),
    )


def _free_pieces(points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Pieces that are each about as long as the tolerance allows, but do not yet join; and the
    arc length at each point.

    The integral of a curve's angle changes as the curve moves sideways, and on a piece it is a
    quintic. So a polynomial fit to that of the polyline finds a piece.
    """
    kept = _thinned(points, min(ARM * tolerance, np.abs(points - points[0]).max() / 50))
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
        return max(turn) < 3 and fitted(first, last)[1] <= 2 * tolerance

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
    return np.array(rows), np.interp(np.arange(len(points)), kept, s)


def _thinned(points: np.ndarray, spacing: float) -> np.ndarray:
    """The first point, the last, and those between that are this far from the one before."""
    values, kept = points.tolist(), [0]
    for index, point in enumerate(values):
        if abs(point - values[kept[-1]]) >= spacing:
            kept.append(index)
    return np.array([*kept[: max(len(kept) - 1, 1)], len(values) - 1])
