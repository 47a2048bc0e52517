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
_CORRECTIONS = 6
_FIRST_DAMPING = 1e-3


class Fitted(NamedTuple):
    chain: np.ndarray
    places: np.ndarray
    offsets: np.ndarray
    """Of the points from their places, as `_chain.project` gives them."""

    @classmethod
    def of(cls, stretch: Stretch, chain: np.ndarray, places: np.ndarray) -> "Fitted":
        accuracy = 1e-4 * stretch.tolerance
        return cls(chain, *_chain.project(chain, stretch.points, places, stretch.closed, accuracy))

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
        if not is_joined(stretch, fitted.chain):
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
            chain = _stepped(stretch, fitted.chain, units, gradient, blocks + damping * stiffness)
            trial = fitted if chain is None else Fitted.of(stretch, chain, fitted.places)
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


def is_joined(stretch: Stretch, chain: np.ndarray) -> bool:
    return _is_closed_up(stretch, _gaps(stretch, chain, _chain.lengths(chain)))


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
    stretch: Stretch, chain: np.ndarray, units: np.ndarray, gradient: np.ndarray, blocks: np.ndarray
) -> np.ndarray | None:
    """After Newton's step, and corrections that close the gaps it opens; None if it goes wild."""
    count, arms, scale = len(chain), _chain.lengths(chain), np.abs(blocks).max()
    joints = _gap_slopes(stretch, chain, arms) @ sparse.diags_array(
        units.ravel() / stretch.tolerance
    )
    hessian = sparse.bsr_array((blocks / scale, np.arange(count), np.arange(count + 1)))
    try:
        solve = splu(sparse.block_array([[hessian, joints.T], [joints, None]], format="csc")).solve
    except RuntimeError:  # singular
        return None
    pull, gaps, best = gradient.ravel() / scale, _gaps(stretch, chain, arms), None
    for turn in range(1 + _CORRECTIONS):
        step = units * solve(-np.r_[pull, gaps / stretch.tolerance])[: pull.size].reshape(-1, 8)
        turns = np.c_[step[:, [ANGLE, LOG_LENGTH]], step[:, CURVATURE] * arms[:, None] / 8]
        if not np.abs(turns).max() < 1:
            # The gaps of a first chain may be too wide for one step.
            is_opening = turn == 0 and np.isfinite(turns).all() and not _is_closed_up(stretch, gaps)
            return chain + step / (2 * np.abs(turns).max()) if is_opening else best
        before, chain, pull = np.abs(gaps).max(), chain + step, 0 * pull
        gaps = _gaps(stretch, chain, arms)
        if turn and np.abs(gaps).max() > before:
            break
        best = chain
        if _is_closed_up(stretch, gaps, 0.1):
            break
    return best


def _gaps(stretch: Stretch, chain: np.ndarray, arms: np.ndarray) -> np.ndarray:
    """What the joints and the end conditions miss by, as lengths."""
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
    return np.r_[first @ differences[0], inner.ravel(), second @ differences[-1]]


def _gap_slopes(stretch: Stretch, chain: np.ndarray, arms: np.ndarray) -> sparse.csr_array:
    count = len(chain)
    moves, ends = _chain.point_slopes(chain, np.ones(count)), np.zeros((count, 4, 8))
    ends[:, 0], ends[:, 1], ends[:, 2, ANGLE], ends[:, 3, 6] = moves.real, moves.imag, 1, 1
    ends[:, 2, CURVATURE] = arms[:, None] / 4
    ends[:, 2, LOG_LENGTH] = arms * chain[:, CURVATURE].mean(axis=1)
    of_ends = sparse.bsr_array((ends, np.arange(count), np.arange(count + 1))).tocsr()
    columns = (8 * np.arange(count)[:, None] + np.arange(4)).ravel()
    of_starts = sparse.eye_array(8 * count, format="csr")[columns]
    first, second = map(sparse.csr_array, _selectors(stretch, arms))
    weights = sparse.diags_array((arms[:-1, None] ** np.array([0, 0, 1, 2])).ravel())
    opening = of_starts[:4] - of_ends[-4:] if stretch.closed else of_starts[:4]
    inner = [weights @ (of_starts[4:] - of_ends[:-4])] if count > 1 else []
    return sparse.vstack([first @ opening, *inner, -second @ of_ends[-4:]], format="csr")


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
