"""Damped Newton steps on a chain, which keep its pieces joined.

The cost is a sum over the ratios, which the limits hold within -1 and 1, and over the changes of
curvature along each piece. Each term sees one piece, so a step is one sparse solve.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from diffopt.models.curves import _chain
from diffopt.models.curves._chain import ANGLE, CURVATURE, LOG_LENGTH
from diffopt.models.curves._stretches import Stretch

Terms = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]
"""From values to the sum of their costs, and each one's slope and (positive) second derivative."""

SAMPLES = _chain.curvature_basis(np.linspace(0, 1, 13))
_CHANGES = np.diff(SAMPLES[::2], axis=0)
_JOINED = 1e-7
"""The gap that counts as none, in tolerances."""
_SLACK = 1e-10
"""Ties may repeat each other, as on both sides of a joint."""
_CORRECTIONS = 6
_FIRST_DAMPING = 1e-3


class Fitted(NamedTuple):
    chain: np.ndarray
    places: np.ndarray
    offsets: np.ndarray
    """Of the points from their places, as `_chain.project` gives them."""
    ties: np.ndarray
    """For each piece, which of `_chain.TIES` hold."""

    @classmethod
    def of(
        cls, stretch: Stretch, chain: np.ndarray, places: np.ndarray, ties: np.ndarray
    ) -> "Fitted":
        accuracy = 1e-4 * stretch.tolerance
        projected = _chain.project(chain, stretch.points, places, stretch.closed, accuracy)
        return cls(chain, *projected, ties)

    def ratios(self, stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
        """Distances over the tolerance, then curvatures over their limit; and the piece of each."""
        distances = np.copysign(np.abs(self.offsets), self.offsets.imag) / stretch.tolerance
        piece = _chain.located(self.chain, self.places)[0]
        if stretch.max_curvature == math.inf:
            return distances, piece
        curvatures = self.chain[:, CURVATURE] @ SAMPLES.T / stretch.max_curvature
        owners = np.repeat(np.arange(len(self.chain)), len(SAMPLES))
        return np.r_[distances, curvatures.ravel()], np.r_[piece, owners]


def curvature_changes(chain: np.ndarray) -> np.ndarray:
    return chain[:, CURVATURE] @ _CHANGES.T


def descend(
    stretch: Stretch, fitted: Fitted, of_ratios: Terms, of_changes: Terms, steps: int, gain: float
) -> Fitted:
    """Until a step gains less than this share. A chain with gaps is joined first, at any cost."""

    def cost(fitted: Fitted) -> float:
        if not is_joined(stretch, fitted):
            return math.inf
        total = of_ratios(fitted.ratios(stretch)[0])[0]
        return total + of_changes(curvature_changes(fitted.chain))[0]

    damping, lowest = _FIRST_DAMPING, cost(fitted)
    for _ in range(steps):
        units = _units(fitted.chain, stretch.tolerance)
        gradient, blocks = _expansion(stretch, fitted, of_ratios, of_changes)
        gradient, blocks = gradient * units, blocks * units[:, None] * units[:, :, None]
        # Sliding a joint changes no distance to first order, so the damping alone holds it.
        stiffness = np.trace(blocks, axis1=1, axis2=2) / 8
        stiffness = np.maximum(stiffness, stiffness.mean() / 100 + 1e-300)[:, None, None] * np.eye(
            8
        )
        if lowest == math.inf:
            gradient, damping = 0 * gradient, max(damping, _FIRST_DAMPING)
        while True:
            chain = _stepped(stretch, fitted, units, gradient, blocks + damping * stiffness)
            trial = (
                fitted if chain is None else Fitted.of(stretch, chain, fitted.places, fitted.ties)
            )
            value = cost(trial)
            if value < lowest or (lowest == math.inf and trial is not fitted):
                break
            if (damping := 8 * damping) > 1e4:
                return fitted
        is_settled = value > (1 - gain) * lowest and lowest < math.inf
        fitted, lowest, damping = trial, value, max(damping / 4, 1e-10)
        if is_settled:
            break
    return fitted


def is_joined(stretch: Stretch, fitted: Fitted) -> bool:
    arms = _chain.lengths(fitted.chain)
    return _is_closed_up(stretch, _gaps(stretch, fitted.chain, arms, fitted.ties))


def _is_closed_up(stretch: Stretch, gaps: np.ndarray, share: float = 1) -> bool:
    rounding = 64 * np.finfo(float).eps * abs(stretch.points).max()
    return bool(np.abs(gaps).max() <= share * max(_JOINED * stretch.tolerance, rounding))


def _units(chain: np.ndarray, tolerance: float) -> np.ndarray:
    """Changes of each unknown that move its piece by about the tolerance."""
    length = _chain.lengths(chain)[:, None]
    return (
        tolerance
        * np.array([1, 1, 1, 4, 4, 4, 4, 1])
        / length ** np.array([0, 0, 1, 2, 2, 2, 2, 1])
    )


def _expansion(
    stretch: Stretch, fitted: Fitted, of_ratios: Terms, of_changes: Terms
) -> tuple[np.ndarray, np.ndarray]:
    """For each piece, the cost's gradient and its Gauss-Newton matrix."""
    chain, (ratios, owners) = fitted.chain, fitted.ratios(stretch)
    piece, share = _chain.located(chain, fitted.places)
    own: np.ndarray = chain[piece]
    turns = _chain.turn_basis(share) * own[:, CURVATURE]
    angle = own[:, ANGLE] + _chain.lengths(own) * turns.sum(axis=1)
    moves = _chain.point_slopes(own, share) * np.exp(-1j * angle)[:, None]
    jacobian = np.zeros((len(ratios), 8))
    jacobian[: len(piece)] = -moves.imag / stretch.tolerance
    if len(ratios) > len(piece):
        jacobian[len(piece) :, CURVATURE] = (
            np.tile(SAMPLES, (len(chain), 1)) / stretch.max_curvature
        )
    _, slopes, bends = of_ratios(ratios)
    rows = np.arange(len(owners))
    by_piece = sparse.csr_array((np.ones(len(rows)), (owners, rows)), (len(chain), len(rows)))
    gradient = by_piece @ (slopes[:, None] * jacobian)
    products = (bends[:, None] * jacobian)[:, :, None] * jacobian[:, None]
    blocks = (by_piece @ products.reshape(-1, 64)).reshape(-1, 8, 8)
    _, slopes, bends = of_changes(curvature_changes(chain))
    gradient[:, CURVATURE] += slopes @ _CHANGES
    blocks[:, CURVATURE, CURVATURE] += np.einsum("pi,ij,ik->pjk", bends, _CHANGES, _CHANGES)
    return gradient, blocks


def _stepped(
    stretch: Stretch, fitted: Fitted, units: np.ndarray, gradient: np.ndarray, blocks: np.ndarray
) -> np.ndarray | None:
    """After Newton's step, and corrections that close the gaps it opens; None if it goes wild."""
    chain, ties = fitted.chain, fitted.ties
    arms, scale = _chain.lengths(chain), np.abs(blocks).max()
    rows, pieces, slopes = _gap_slopes(stretch, chain, arms, ties)
    slopes *= units[pieces] / stretch.tolerance
    try:
        solve = splu(_kkt_matrix(blocks / scale, rows, pieces, slopes, _SLACK * ties.any())).solve
    except RuntimeError:  # singular
        return None
    pull, gaps, best = gradient.ravel() / scale, _gaps(stretch, chain, arms, ties), None
    for turn in range(1 + _CORRECTIONS):
        step = units * solve(-np.r_[pull, gaps / stretch.tolerance])[: pull.size].reshape(-1, 8)
        turns = np.c_[step[:, [ANGLE, LOG_LENGTH]], step[:, CURVATURE] * arms[:, None] / 8]
        if not np.abs(turns).max() < 1:
            # The gaps of a first chain may be too wide for one step.
            is_opening = turn == 0 and np.isfinite(turns).all() and not _is_closed_up(stretch, gaps)
            return chain + step / (2 * np.abs(turns).max()) if is_opening else best
        before, chain, pull = np.abs(gaps).max(), chain + step, 0 * pull
        gaps = _gaps(stretch, chain, arms, ties)
        if turn and np.abs(gaps).max() > before:
            break
        best = chain
        if _is_closed_up(stretch, gaps, 0.1):
            break
    return best


def _gaps(stretch: Stretch, chain: np.ndarray, arms: np.ndarray, ties: np.ndarray) -> np.ndarray:
    """What the joints, the end conditions and the ties miss by, as lengths."""
    point, angle, curvature = _chain.poses(chain, np.ones(len(chain)))
    ends = np.column_stack([point.real, point.imag, angle, curvature])
    first, second = _selectors(stretch, arms)
    wanted = np.zeros((2, 4))
    wanted[:, 0], wanted[:, 1] = stretch.points[[0, -1]].real, stretch.points[[0, -1]].imag
    wanted[:, ANGLE] = [angle or 0 for angle in stretch.end_angles]
    differences = np.vstack([chain[:, :4], wanted[1]]) - np.vstack([wanted[0], ends])
    if stretch.closed:
        differences[0] = chain[0, :4] - ends[-1]
    differences[:, ANGLE] = (differences[:, ANGLE] + np.pi) % math.tau - np.pi
    inner = differences[1:-1] * arms[:-1, None] ** np.array([0, 0, 1, 2])
    tied = (chain[:, CURVATURE] @ _chain.TIES[:, CURVATURE].T * arms[:, None] ** 2)[ties]
    return np.r_[first @ differences[0], inner.ravel(), second @ differences[-1], tied]


def _gap_slopes(
    stretch: Stretch, chain: np.ndarray, arms: np.ndarray, ties: np.ndarray
) -> list[np.ndarray]:
    """For each gap and each piece that it depends on: their indices, and its slopes by that row."""
    count, starts = len(chain), np.eye(4, 8)
    moves, ends = _chain.point_slopes(chain, np.ones(count)), np.zeros((count, 4, 8))
    ends[:, 0], ends[:, 1], ends[:, 2, ANGLE], ends[:, 3, 6] = moves.real, moves.imag, 1, 1
    ends[:, 2, CURVATURE] = arms[:, None] / 4
    ends[:, 2, LOG_LENGTH] = arms * chain[:, CURVATURE].mean(axis=1)
    (first, second), (piece, tie) = _selectors(stretch, arms), np.nonzero(ties)
    weights = (arms[:-1, None] ** np.array([0, 0, 1, 2]))[..., None]
    before = np.repeat(np.arange(count - 1), 4)
    cuts = np.cumsum([len(first), len(before), len(second), len(tie)])
    opening, inner, closing, tied = np.split(np.arange(cuts[-1]), cuts[:-1])
    parts = [
        (opening, 0 * opening, first @ starts),
        (opening, 0 * opening + count - 1, -first @ ends[-1] * stretch.closed),
        (inner, before + 1, (weights * starts).reshape(-1, 8)),
        (inner, before, -(weights * ends[:-1]).reshape(-1, 8)),
        (closing, 0 * closing + count - 1, -second @ ends[-1]),
        (tied, piece, _chain.TIES[tie] * arms[piece, None] ** np.r_[[2] * LOG_LENGTH, 1]),
    ]
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _kkt_matrix(
    blocks: np.ndarray, gaps: np.ndarray, pieces: np.ndarray, slopes: np.ndarray, slack: float
) -> sparse.csc_array:
    own = np.arange(8 * len(blocks)).reshape(-1, 8)
    rows, columns = np.broadcast_arrays(own.size + gaps[:, None], own[pieces])
    duals = np.unique(rows)
    entries = [
        (blocks, *np.broadcast_arrays(own[:, :, None], own[:, None])),
        (slopes, rows, columns),
        (slopes, columns, rows),
        (np.full(duals.size, -slack), duals, duals),
    ]
    values, *places = (np.concatenate(part, axis=None) for part in zip(*entries, strict=True))
    return sparse.csc_array(
        (values[values != 0], tuple(a[values != 0] for a in places)), (duals[-1] + 1,) * 2
    )


def _selectors(stretch: Stretch, arms: np.ndarray) -> list[np.ndarray]:
    """For each end, the rows that pick its conditions from (x, y, angle, curvature)."""
    points = stretch.points
    if stretch.closed:
        # A loop may start anywhere; the damping keeps it from sliding round.
        return [np.diag(arms[-1] ** np.array([0, 0, 1, 2])), np.zeros((0, 4))]
    selectors = []
    for end, pinned, angle in zip((0, -1), stretch.pinned, stretch.end_angles, strict=True):
        rows = [[1.0, 0, 0, 0], [0, 1, 0, 0]]
        if not pinned:
            inwards = points[:: 1 + 2 * end] - points[end]
            along = inwards[
                np.argmax(np.abs(inwards) >= min(16 * stretch.tolerance, abs(inwards).max()))
            ]
            rows = [[along.real / abs(along), along.imag / abs(along), 0, 0]]
        selectors.append(np.array(rows + [[0, 0, arms[end], 0]] * (angle is not None)))
    return selectors
