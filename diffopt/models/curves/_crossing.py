"""Whether a line crosses itself."""

import numpy as np
from scipy.spatial import KDTree

from diffopt.models.curves import _chain
from diffopt.models.curves._stretches import Stretch

_LEAST_SEGMENTS, _MOST_SEGMENTS = 1024, 2**18
_THINNEST = 0.02
"""In tolerances. Where two sides meet in a cusp, a thinner loop may be the sampling's."""


def crosses_needlessly(chain: np.ndarray, stretch: Stretch) -> bool:
    """Whether the chain crosses itself, and the line through the points does not."""
    points, closed, thinnest = stretch.points, stretch.closed, _THINNEST * stretch.tolerance
    lengths = _chain.lengths(chain)
    sharpest = abs(chain[:, _chain.CURVATURE]).max(axis=1)
    counts = np.fmin(lengths * np.sqrt(sharpest / thinnest), _MOST_SEGMENTS / len(chain))
    places = _cut(np.arange(len(chain) + 1.0), counts.astype(int) + 2)
    piece, shares = _chain.located(chain, places)
    if not _has_a_loop(_chain.poses(chain[piece], shares)[0], closed, thinnest):
        return False
    return not _has_a_loop(np.r_[points, points[: int(closed)]], closed, 0)


def _has_a_loop(line: np.ndarray, closed: bool, thinnest: float) -> bool:
    # Among segments of about one length, those that cross are neighbours in a tree.
    lengths = abs(np.diff(line))
    longest = lengths.sum() / max(len(line), _LEAST_SEGMENTS)
    line = _cut(line, np.ceil(lengths / longest).astype(int))
    steps, middles = np.diff(line), (line[1:] + line[:-1]) / 2
    a, b = KDTree(np.c_[middles.real, middles.imag]).query_pairs(longest, output_type="ndarray").T
    apart, slant = line[b] - line[a], _cross(steps[a], steps[b])
    shares = np.array([_cross(apart, steps[b]), _cross(apart, steps[a])]) / slant
    meets = ((shares >= 0) & (shares <= 1)).all(axis=0) & (b - a > 1) & (b - a < len(steps) - 1)
    a, b, at = a[meets], b[meets], (line[a] + shares[0] * steps[a])[meets]
    swept, s = (np.cumsum(np.r_[0, part]) for part in (_cross(line[:-1], steps), abs(steps)))
    areas = swept[b] - swept[a + 1] + _cross(at, line[a + 1] - line[b])  # twice the loops'
    is_loop = abs(areas) >= thinnest * (s[b] - s[a])
    if closed:  # the rest of the line is a loop too
        is_loop &= abs(swept[-1] - areas) >= thinnest * (s[-1] - s[b] + s[a])
    return bool(is_loop.any())


def _cut(line: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """With each segment in this many equal ones."""
    return np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], line)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a.conj() * b).imag
