"""The piece from 0 to a last point that is nearest to the points between, in NumPy.

The distances are nearly linear in the piece's row, so `minimize` finds the least sum of their
linear parts within a trust region, and a few such steps settle it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import null_space
from scipy.spatial import KDTree

from diffopt._problem.status import Status
from diffopt._solve.minimize import minimize_as_a_part
from diffopt.models.curves import _chain
from diffopt.models.curves._chain import ANGLE, CURVATURE, LOG_LENGTH

_MAX_STEPS, _CLOSINGS = 200, 30
_SAMPLES = np.linspace(0, 1, 129)
_MARKS = np.linspace(0, 1, 13)
_ROUNDING, _CLOSED, _SETTLED = 4e-15, 1e-13, 1e-10
"""In chords, the error of a distance and the gap at the end that counts as none; and the share of
the sum that is not worth a step."""


class Goal(NamedTuple):
    points: np.ndarray
    """Complex, from 0 to one of size 1."""
    angles: np.ndarray
    """At both ends."""
    is_free: np.ndarray
    p: int


class Piece(NamedTuple):
    row: np.ndarray
    distances: np.ndarray
    """Positive on the left."""
    slopes: np.ndarray
    """Of the distances, by the row."""


def nearest_piece(goal: Goal) -> tuple[Piece, Status]:
    if not np.isfinite(np.r_[goal.points, goal.angles]).all():
        return _measured(goal, np.full(8, np.nan)), Status.NON_FINITE
    starts = [_measured(goal, _closed(goal, row)) for row in _starts(goal)]
    best, radius = min(starts, key=lambda piece: _total(goal, piece.distances)), 1.0
    for _ in range(_MAX_STEPS):
        if (value := _total(goal, best.distances)) == math.inf:
            return best, Status.INFEASIBLE
        ways = _units(best.row)[:, None] * null_space(_gaps(goal, best.row)[1])
        slopes = best.slopes @ ways
        step = _least_step(best.distances, slopes, goal.p, radius)
        promise = value - _total(goal, best.distances + slopes @ step)
        if promise <= _SETTLED * value + _total(goal, abs(best.distances) + _ROUNDING) - value:
            return best, Status.CONVERGED
        trial = _measured(goal, _closed(goal, best.row + ways @ step))
        kept, size = (value - _total(goal, trial.distances)) / promise, float(abs(step).max())
        radius = size / 4 if kept < 0.25 else max(radius, 2 * size) if kept > 0.75 else size
        best = trial if kept > 0 else best
    return best, Status.STALLED


def _total(goal: Goal, distances: np.ndarray) -> float:
    return float(np.nan_to_num(np.sum(abs(distances) ** goal.p), nan=math.inf, posinf=math.inf))


def _least_step(distances: np.ndarray, slopes: np.ndarray, p: int, radius: float) -> np.ndarray:
    def linear_total(step: Array) -> Array:
        moved = distances + slopes @ step
        return jnp.sum(jnp.abs(moved) if p == 1 else moved**2)

    with jax.enable_x64(True):
        found = minimize_as_a_part(linear_total, 0 * slopes[0], bounds=(-radius, radius))
    return np.asarray(found.x)


def _starts(goal: Goal) -> list[np.ndarray]:
    """From all points, and without those that are the longest detours, as outliers are."""
    points, steps = goal.points, abs(np.diff(goal.points))
    detours = np.r_[0, steps[:-1] + steps[1:] - abs(points[2:] - points[:-2]), 0]
    paths = points, points[detours <= np.quantile(detours, 0.8)]
    return [_following(path, degree) for path in paths for degree in range(5)]


def _following(path: np.ndarray, degree: int) -> np.ndarray:
    """The row whose angle is the polynomial through the headings of the path."""
    along = np.r_[0, np.cumsum(abs(np.diff(path)))]
    chords = np.diff(np.interp(along[-1] * _MARKS, along, path))
    middles, length, thirds = (_MARKS[1:] + _MARKS[:-1]) / 2, abs(chords).sum(), np.arange(4) / 3
    angle = np.polynomial.Polynomial.fit(middles, np.unwrap(np.angle(chords)), degree)
    curvature = np.linalg.solve(_chain.curvature_basis(thirds), angle.deriv()(thirds)) / length
    return np.r_[0, 0, angle(0), curvature, np.log(length)]


def _units(row: np.ndarray) -> np.ndarray:
    """Changes that turn or stretch the piece by about 1. Its start stays."""
    return np.r_[0, 0, 1, [4 / np.exp(row[LOG_LENGTH])] * 4, 1]


def _gaps(goal: Goal, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the ends miss by, and the slopes of that by the row in its units."""
    rows, end = row[None], np.ones(1)
    (point,), (angle,), _ = _chain.poses(rows, end)
    moves, turns = _chain.point_slopes(rows, end)[0], np.eye(8)[[ANGLE, ANGLE]]
    turns[1, CURVATURE], turns[1, LOG_LENGTH] = _chain.lengths(rows) / 4, angle - row[ANGLE]
    gap, is_given = point - goal.points[-1], ~goal.is_free
    tilts = np.angle(np.exp(1j * ([row[ANGLE], angle] - goal.angles)))
    slopes = np.vstack([moves.real, moves.imag, turns[is_given]]) * _units(row)
    return np.r_[0, 0, gap.real, gap.imag, tilts[is_given]], np.vstack([np.eye(2, 8), slopes])


def _closed(goal: Goal, row: np.ndarray) -> np.ndarray:
    """The row moved as little as may be until the ends hold; NaN if they will not."""
    for _ in range(_CLOSINGS):
        gaps, slopes = _gaps(goal, row)
        if not np.isfinite(slopes).all():
            break
        change = np.linalg.lstsq(slopes, gaps)[0]
        row = row - _units(row) * change / max(abs(change).max(), 1)
        if abs(gaps).max() <= _CLOSED * np.exp(row[LOG_LENGTH]):
            return row
    return row * np.nan


def _measured(goal: Goal, row: np.ndarray) -> Piece:
    points, rows = goal.points, np.broadcast_to(row, (len(goal.points), 8))
    if np.isnan(row).any():
        return Piece(row, rows[:, 0], rows)
    samples = _chain.poses(np.tile(row, (len(_SAMPLES), 1)), _SAMPLES)[0]
    near = KDTree(np.c_[samples.real, samples.imag]).query(np.c_[points.real, points.imag])[1]
    shares = np.clip(_chain.project(row[None], points, _SAMPLES[near], False, 1e-10)[0], 0, 1)
    foot, angle, _ = _chain.poses(rows, shares)
    offsets, turned = (points - foot) * np.exp(-1j * angle), np.exp(-1j * angle)[:, None]
    slopes = -(_chain.point_slopes(rows, shares) * turned).imag
    is_beside = (shares > 0) & (shares < 1)  # the ends do not move
    return Piece(row, np.where(is_beside, offsets.imag, abs(offsets)), slopes * is_beside[:, None])
