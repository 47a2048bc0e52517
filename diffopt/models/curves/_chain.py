"""Pieces with cubic curvature in NumPy, so that no number of pieces or points compiles anything.

Points are complex numbers. A chain has a row for each piece: x, y and the angle at its start, the
four Bernstein coefficients of its curvature, and the logarithm of its length. A place on it is the
index of a piece plus the share of that piece.
"""

import math

import numpy as np
from numpy.polynomial import polynomial

from diffopt.models.curves._quadrature import gauss

ANGLE, CURVATURE, LOG_LENGTH = 2, slice(3, 7), 7
BERNSTEIN = np.array([[1, 0, 0, 0], [-3, 3, 0, 0], [3, -6, 3, 0], [-1, 3, -3, 1]], float)
"""Column j holds the powers of the share in polynomial j, lowest first."""
_TURNS = polynomial.polyint(BERNSTEIN)
_LEAST_NODES, _WILDEST = 16, 360
_NODES, WEIGHTS = gauss(_LEAST_NODES)
ANGLES_AT_NODES = np.array(
    [math.comb(4, j) * _NODES**j * (1 - _NODES) ** (4 - j) for j in range(5)]
)
"""From the five Bernstein coefficients of a piece's angle."""
_PROJECTIONS = 12

TIES = np.zeros((10, 8))
"""Sums of a row that may be held at 0: its coefficients, their changes, and the changes of those.
The last holds its length as it is."""
TIES[:9, CURVATURE] = np.vstack([np.diff(np.eye(4), order, axis=0) for order in range(3)])
TIES[9, LOG_LENGTH] = 1
STRAIGHT, ROUND, BLEND = slice(4), slice(4, 7), slice(7, 10)
"""The ties of a line, of an arc, and of the short clothoid that leads from one to the other."""


def lengths(chain: np.ndarray) -> np.ndarray:
    return np.exp(chain[:, LOG_LENGTH])


def powers(curvatures: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The coefficients of each k(s) as a `Curve` has them, from the Bernstein ones."""
    first = curvatures[:, :1]  # taken off, so that an arc is exact
    rising = (curvatures - first) @ BERNSTEIN.T / lengths[:, None] ** np.arange(4)
    return np.c_[rising[:, :0:-1], first]


def curvature_basis(shares: np.ndarray) -> np.ndarray:
    return polynomial.polyvander(shares, 3) @ BERNSTEIN


def turn_basis(shares: np.ndarray) -> np.ndarray:
    return polynomial.polyvander(shares, 4) @ _TURNS


def located(chain: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The piece and the share of each place. The end pieces go on beyond the ends."""
    piece = np.clip(np.floor(places).astype(int), 0, len(chain) - 1)
    return piece, places - piece


def poses(rows: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The point, the angle and the curvature of each row at its share."""
    nodes, weights = _rule_for(rows)
    angles = _angles(rows, shares[:, None] * np.append(nodes, 1))
    mean = np.cos(angles[:, :-1]) @ weights + 1j * (np.sin(angles[:, :-1]) @ weights)
    curvatures = np.sum(curvature_basis(shares) * rows[:, CURVATURE], axis=1)
    return rows[:, 0] + 1j * rows[:, 1] + lengths(rows) * shares * mean, angles[:, -1], curvatures


def point_slopes(rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The derivatives of each row's point by the row."""
    length, (nodes, weights) = lengths(rows), _rule_for(rows)
    steps = np.exp(1j * _angles(rows, np.outer(shares, nodes))) * np.outer(length * shares, weights)
    moments = (steps @ polynomial.polyvander(nodes, 4)) * polynomial.polyvander(shares, 4)
    offset, by_curvature = moments[:, 0], 1j * length[:, None] * (moments @ _TURNS)
    by_length = offset + np.sum(by_curvature * rows[:, CURVATURE], axis=1)
    one = np.ones_like(offset)
    return np.column_stack([one, 1j * one, 1j * offset, by_curvature, by_length])


def _rule_for(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eight more nodes for each twelve radians by which a row could turn."""
    turn = np.fmax.reduce(abs(rows[:, CURVATURE]).max(axis=1) * lengths(rows), initial=0)
    return gauss(_LEAST_NODES + 8 * int(min(turn, _WILDEST) / 12))


def _angles(rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
    terms = lengths(rows)[:, None] * (rows[:, CURVATURE] @ _TURNS.T)
    return rows[:, ANGLE, None] + polynomial.polyval(shares, terms.T[..., None], tensor=False)


def arc_lengths(chain: np.ndarray, places: np.ndarray) -> np.ndarray:
    (piece, share), length = located(chain, places), lengths(chain)
    return np.cumsum(length)[piece] + (share - 1) * length[piece]


def places_at(chain: np.ndarray, s: np.ndarray) -> np.ndarray:
    length = lengths(chain)
    ends = np.cumsum(length)
    piece = np.minimum(np.searchsorted(ends, s), len(chain) - 1)
    return piece + 1 + (s - ends[piece]) / length[piece]


def project(
    chain: np.ndarray, points: np.ndarray, places: np.ndarray, closed: bool, accuracy: float
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest places, by Newton's method from these, and the points as seen from there: along
    the tangent in the real part, and to the left in the imaginary part."""
    places, offsets, length = places.copy(), np.zeros_like(points), lengths(chain)
    moving = np.arange(len(points))
    for left in reversed(range(_PROJECTIONS)):
        piece, share = located(chain, places[moving])
        point, angle, curvature = poses(chain[piece], share)
        offset = offsets[moving] = (points[moving] - point) * np.exp(-1j * angle)
        step = offset.real / np.maximum(1 - curvature * offset.imag, 0.3)
        longest = np.minimum(length[piece], 0.7 / (np.abs(curvature) + 1e-300))
        goes_on = np.abs(offset.real) > accuracy
        moving, step = moving[goes_on], np.clip(step, -longest, longest)[goes_on]
        if not (moving.size and left):
            break
        s = arc_lengths(chain, places[moving]) + step
        found = places_at(chain, s % length.sum() if closed else s)
        places[moving] = np.clip(found, -0.5, len(chain) + 0.5)
    return places, offsets


def parts(rows: np.ndarray, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The stretch of each row between two shares, as a row of its own."""
    point, angle, _ = poses(rows, begins)
    thirds = np.linspace(0, 1, 4)
    basis = curvature_basis(begins[:, None] + (ends - begins)[:, None] * thirds)
    values = np.sum(basis * rows[:, None, CURVATURE], axis=2)
    curvature = np.linalg.solve(curvature_basis(thirds), values.T).T
    log_length = rows[:, LOG_LENGTH] + np.log(ends - begins)
    return np.column_stack([point.real, point.imag, angle, curvature, log_length])
