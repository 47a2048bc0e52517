"""Points cut at their corners into stretches, each with its sides and arcs."""

import itertools
from typing import NamedTuple

import numpy as np

from diffopt.models.curves._outline import find_parts, is_a_kink, with_guides
from diffopt.models.curves._stretches import Stretch


class Span(NamedTuple):
    """A stretch, which has guides between its points."""

    stretch: Stretch
    rows: np.ndarray
    """Of its own points among all."""
    own: np.ndarray
    """Of the same among the stretch's."""


def spans_of(whole: Stretch, breaks: np.ndarray) -> list[Span]:
    line, count, aim = whole.points, len(whole.points), whole.tolerance
    if whole.closed and not breaks.size:
        # A loop is opened where a part begins, so that none is cut in two.
        parts = find_parts(np.r_[line, line], aim, False)
        first = next((part.first for part in parts if part.first > 1), 0)
        return [_described(whole, (first + np.arange(count + 1)) % count, False)]
    ends = np.r_[breaks, breaks[0] + count] if whole.closed else np.r_[0, breaks, count - 1]
    spans = []
    for first, last in itertools.pairwise(ends):
        rows = np.arange(first, last + 1) % count
        is_outer = not whole.closed and first == 0, not whole.closed and last == count - 1
        pinned = [not (is_outer[i] and _scatters(line[rows][:: 1 - 2 * i], aim)) for i in (0, 1)]
        given = [whole.end_angles[i] if is_outer[i] else None for i in (0, 1)]
        stretch = whole._replace(
            closed=False, end_angles=(given[0], given[1]), pinned=(pinned[0], pinned[1])
        )
        spans.append(_described(stretch, rows, not all(is_outer)))
    return spans


def _described(whole: Stretch, rows: np.ndarray, has_a_corner: bool) -> Span:
    """In a loop the last of these rows is the first again."""
    parts = find_parts(whole.points[rows], whole.tolerance, has_a_corner)
    points, own = with_guides(whole.points[rows], parts)
    parts = [part._replace(first=own[part.first], last=own[part.last]) for part in parts]
    end = -1 if whole.closed else None
    return Span(whole._replace(points=points[:end], parts=parts), rows[:end], own[:end])


def kinks_in(spans: list[Span]) -> list[int]:
    """Sides and arcs show a corner however slight it is."""
    found = []
    for stretch, rows, own in spans:
        again = [
            part._replace(first=part.first + len(stretch.points)) for part in stretch.parts[:1]
        ]
        for before, after in itertools.pairwise([*stretch.parts, *again * stretch.closed]):
            if is_a_kink(before, after, stretch.tolerance):
                found.append(rows[np.searchsorted(own, after.first) % len(rows)])
    return found


def _scatters(points: np.ndarray, tolerance: float) -> bool:
    """Whether the first points are close and rough, so that the first is no truer than the rest."""
    first = points[:8]
    chords = first[2:] - first[:-2]
    offsets = ((first[1:-1] - first[:-2]) * np.exp(-1j * np.angle(chords))).imag
    is_rough = np.abs(np.diff(offsets)).max(initial=0) > tolerance / 5
    return bool(is_rough and abs(first[1] - first[0]) < 4 * tolerance)
