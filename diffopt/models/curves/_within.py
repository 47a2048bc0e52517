"""`fit_within`: few fair pieces within a tolerance of every point."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

from diffopt._base.control import is_traced
from diffopt._base.inputs import working_dtype
from diffopt._problem.status import Status, Verdict
from diffopt.models.curves import _chain
from diffopt.models.curves._chain_descent import Fitted
from diffopt.models.curves._contour import Contour
from diffopt.models.curves._crossing import crosses_needlessly
from diffopt.models.curves._curve import unchecked_curve
from diffopt.models.curves._fewest_pieces import fit_stretch
from diffopt.models.curves._flaws import Flaw, flaw_of
from diffopt.models.curves._numbers import as_limit, as_numbers, as_points
from diffopt.models.curves._shapes import Shape, require_shape
from diffopt.models.curves._spans import kinks_in, spans_of
from diffopt.models.curves._stretches import Stretch, find_corners

_MARGIN = 0.995
"""The search aims this far inside each limit. It sees the curvature only at samples."""
_TIGHTER = 1, 1 / 6, 1 / 36, 1 / 216
_FLAWS = {
    Flaw.CROSSES: "the contour crosses itself, and the points do not. Add points where it does.",
    Flaw.STRAYS: "the contour strays between the points. Add points, or name the corners.",
    Flaw.SHAPE: "no contour of this shape was found within the tolerance.",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ToleranceFit(Verdict):
    """A contour, and how far each point is from it."""

    contour: Contour
    distances: Array
    """One for each point, as given, from the stretch of the contour that belongs to it."""
    corners: Array
    """The indices of the points at which the angle and the curvature may jump."""
    tolerance: Array
    _s: Array
    """The arc length beside each point."""
    _sides: Array
    """1 for a point on the left, and -1 for one on the right."""
    _code: Array
    _flaw: Array

    def _advice(self, status: Status) -> str:
        distances, count = np.asarray(self.distances), self.contour._stack.length.size
        if status is Status.CONVERGED:
            pieces = "1 piece passes" if count == 1 else f"{count} pieces pass"
            return f"{pieces} within {float(self.tolerance):g} of every point."
        if (flaw := Flaw(int(self._flaw))) in _FLAWS:
            return _FLAWS[flaw]
        return (
            f"no contour was found within the limits; this one misses point "
            f"{distances.argmax() + 1} by {distances.max():.3g}. Check that the points are in "
            "order and scatter by less than the tolerance, name the corners, or loosen "
            "max_curvature, the shape or the end angles."
        )

    def _shown(self) -> dict[str, Any]:
        largest = np.max(self.distances, axis=-1)
        return {"largest distance": largest, "joints": self.contour.joints, "corners": self.corners}


def fit_within(
    points: Any,
    tolerance: float,
    closed: bool = False,
    *,
    corners: Sequence[int] | None = None,
    start_angle: float | None = None,
    end_angle: float | None = None,
    max_curvature: float | None = None,
    shape: Shape | None = None,
    progress: bool = False,
) -> ToleranceFit:
    """Few pieces with continuous curvature that pass within `tolerance` of every point.

    Straight sides and arcs, as CAD gives them, become single pieces. Elsewhere it seeks the contour
    whose curvature varies least. It runs outside `jit`, and compiles nothing.

    Args:
        points: rows of (x, y), in order along the contour. They may repeat.
        tolerance: the largest distance of a point from the contour.
        closed: whether the contour leads back to its start.
        corners: the indices of the points where it may have a corner. By default they are found.
        start_angle: of an open contour, in radians.
        end_angle: likewise.
        max_curvature: a limit on |k|.
        shape: "monotone" curvature, "convex" for no inflection, or "s" for one; between each two
            corners.
        progress: whether to show a progress bar, if standard error is a terminal.

    >>> t = np.linspace(0, 2 * np.pi, 100)
    >>> fit = fit_within(np.c_[np.cos(t), np.sin(t)], 1e-6, closed=True)
    >>> print(fit.success, fit.contour.length.round(4))
    True 6.2832
    """
    from tqdm.auto import tqdm

    if is_traced((points, tolerance, start_angle, end_angle, max_curvature)):
        raise TypeError("fit_within chooses its pieces as it goes; call it outside jit and grad")
    require_shape(shape, closed)
    dtype = working_dtype(points)
    xy = as_points(points, 2, dtype)
    tolerance = float(
        as_limit(as_numbers(tolerance, "tolerance", "one number", (), float), "tolerance", float)
    )
    limit = float(as_limit(max_curvature, "max_curvature", float))
    angles = [
        None if angle is None else float(as_numbers(angle, name, "one number", (), float))
        for name, angle in (("start_angle", start_angle), ("end_angle", end_angle))
    ]
    if closed and angles != [None, None]:
        raise ValueError("A closed contour has no ends; leave out start_angle and end_angle")
    aim = _MARGIN * tolerance - _rounding(xy, tolerance, dtype)
    origin = complex(*xy[0])
    line = xy[:, 0] + 1j * xy[:, 1] - origin
    distinct, merged = _merged(line, closed, aim / 1000)
    if len(distinct) < 2 + closed:
        raise ValueError(f"At least {2 + closed} different points are needed, not {len(distinct)}")
    named = None if corners is None else merged[_as_indices(corners, len(line))]
    if named is None and limit < math.inf:
        named = merged[:0]
    given = Stretch(
        line[distinct], closed, aim, _MARGIN * limit, (angles[0], angles[1]), (False, False), shape
    )
    bar = tqdm(desc="contour", unit=" rounds", disable=None if progress else True, leave=False)
    with threadpool_limits(1, user_api="blas"), np.errstate(all="ignore"), bar:
        chain, s, offsets, breaks, flaw = _tight_enough(given, named, bar.update)
    distances = np.abs(offsets[merged]) + np.abs(line - line[distinct][merged])
    curvatures = chain[:, _chain.CURVATURE] @ _chain.curvature_basis(np.linspace(0, 1, 201)).T
    flaw = flaw if distances.max() <= tolerance and abs(curvatures).max() <= limit else Flaw.MISSES
    fields = distances, tolerance, s[merged], np.copysign(1, offsets.imag[merged])
    distances_, tolerance_, s_, sides = jax.device_put([np.asarray(f, dtype) for f in fields])
    code = np.int32(Status.INFEASIBLE if flaw else Status.CONVERGED)
    found, *codes = jax.device_put((distinct[breaks].astype(np.int32), code, np.int32(flaw)))
    return ToleranceFit(
        _contour(chain, origin, dtype), distances_, found, tolerance_, s_, sides, *codes
    )


def _rounding(xy: np.ndarray, tolerance: float, dtype: Any) -> float:
    """How far the contour may move when it is rounded to `dtype`."""
    resolution = float(np.spacing(np.asarray(np.abs(xy).max(), dtype)))
    rounding = resolution + 8 * float(np.finfo(dtype).eps * np.ptp(xy, axis=0).max())
    if tolerance < 4 * rounding:
        raise ValueError(
            f"In {np.dtype(dtype)} these coordinates resolve only {resolution:.2g}, too little "
            f"for a tolerance of {tolerance:g}. Use float64 with jax_enable_x64, or subtract an "
            "origin."
        )
    return rounding


def _merged(line: np.ndarray, closed: bool, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The points that do not repeat the one before, and which of these each point is."""
    is_new = np.r_[True, np.abs(np.diff(line)) > reach / len(line)]
    distinct, merged = np.flatnonzero(is_new), np.cumsum(is_new) - 1
    if closed and len(distinct) > 1 and abs(line[distinct[-1]] - line[0]) <= reach:
        return distinct[:-1], merged % (len(distinct) - 1)
    return distinct, merged


def _as_indices(corners: Any, count: int) -> np.ndarray:
    indices = np.asarray(corners)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(f"corners must be a list of indices of points, not {corners!r:.80}")
    if np.any((indices < -count) | (indices >= count)):
        raise ValueError(f"corners must be indices of the {count} points, not {corners!r:.80}")
    return indices.astype(int)


class _Found(NamedTuple):
    chain: np.ndarray
    s: np.ndarray
    """The arc length beside each point."""
    offsets: np.ndarray
    corners: np.ndarray
    flaw: Flaw
    """The first."""


def _tight_enough(
    given: Stretch, corners: np.ndarray | None, on_round: Callable[[], object]
) -> _Found:
    """Where two sides are closer than the tolerance, a fit may weave from one to the other. A
    tighter one keeps them apart."""
    tried = []
    for share in _TIGHTER:
        tried.append(_fitted(given._replace(tolerance=share * given.tolerance), corners, on_round))
        if tried[-1].flaw not in (Flaw.CROSSES, Flaw.STRAYS):
            break
    return tried[0 if tried[-1].flaw else -1]


def _fitted(given: Stretch, named: np.ndarray | None, on_round: Callable[[], object]) -> _Found:
    count, closed = len(given.points), given.closed
    corners = find_corners(given.points, closed, given.tolerance) if named is None else named
    corners = np.setdiff1d(corners, [] if closed else [0, count - 1]).astype(int)
    spans = spans_of(given, corners)
    if named is None and (kinks := kinks_in(spans)):
        spans = spans_of(given, corners := np.union1d(corners, kinks))
    s, offsets = np.zeros(count), np.zeros(count, complex)
    chains, travelled, flaw = [], 0.0, Flaw.NONE
    for stretch, rows, own in spans:
        fitted = fit_stretch(stretch, on_round)
        flaw = flaw or flaw_of(stretch, fitted)
        chain, places, seen, ties = _covering(stretch, fitted)
        offsets[rows], s[rows] = seen[own], travelled + _chain.arc_lengths(chain, places[own])
        travelled += _chain.lengths(chain).sum()
        curvatures = chain[:, _chain.CURVATURE]
        is_round = ties[:, _chain.ROUND].all(axis=1)
        curvatures[is_round] = curvatures[is_round, :1]
        curvatures[ties[:, _chain.STRAIGHT]] = 0
        chains.append(chain)
    crosses = crosses_needlessly(chain := np.concatenate(chains), given)
    return _Found(chain, s, offsets, corners, Flaw.CROSSES if crosses else flaw)


def _covering(stretch: Stretch, fitted: Fitted) -> Fitted:
    """The fit with its loose ends drawn out to points that lie beyond them."""
    chain, places, count = fitted.chain, fitted.places, len(fitted.chain)
    if stretch.closed:
        return fitted
    begins, ends = np.zeros(count), np.ones(count)
    if not stretch.pinned[0] and stretch.end_angles[0] is None:
        begins[0] = min(places.min(), 0)
    if not stretch.pinned[1] and stretch.end_angles[1] is None:
        ends[-1] += max(places.max() - count, 0)
    longer = _chain.parts(chain, begins, ends)
    s = _chain.arc_lengths(chain, places) - begins[0] * _chain.lengths(chain)[0]
    places = np.clip(_chain.places_at(longer, s), 0, count)
    piece, share = _chain.located(longer, places)
    point, angle, _ = _chain.poses(longer[piece], share)
    return Fitted(longer, places, (stretch.points - point) * np.exp(-1j * angle), fitted.ties)


def _contour(chain: np.ndarray, origin: complex, dtype: Any) -> Contour:
    length = _chain.lengths(chain)
    powers = _chain.powers(chain[:, _chain.CURVATURE], length)
    start = chain[:, :3] + [origin.real, origin.imag, 0]
    end_angles = _chain.poses(chain, np.ones(len(chain)))[1]
    start[1:, 2] += math.tau * np.cumsum(np.round((end_angles[:-1] - start[1:, 2]) / math.tau))
    fields = (np.asarray(field, dtype) for field in (powers, length, start))
    return Contour(unchecked_curve(*map(jnp.asarray, fields)))
