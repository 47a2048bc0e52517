"""`fit_contour`: cubic pieces through given points, with continuous curvature."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from diffopt._base.control import is_traced
from diffopt._base.inputs import working_dtype
from diffopt._base.tolerances import HALF
from diffopt._problem.status import Status, Verdict
from diffopt.models.curves._contour import Contour
from diffopt.models.curves._curve import unchecked_curve
from diffopt.models.curves._derivatives import differentiable_if
from diffopt.models.curves._fit import fit, without_derivatives
from diffopt.models.curves._numbers import as_limit, as_numbers, as_points, difference, known
from diffopt.models.curves._problem import Request
from diffopt.models.curves._result import CurveFit
from diffopt.models.curves._shaped import Condition, Knots, shaped
from diffopt.models.curves._shapes import Shape, has_shape, limited, require_shape, wanted_signs

_REVERSAL = math.radians(160)
_SWEEPS = 50
"""Each about halves the jumps of curvature between clothoids."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ContourFit(Verdict):
    """A contour, and whether every piece meets its conditions. If not, derivatives are NaN."""

    contour: Contour
    residual: Array
    """The largest among the pieces."""
    _code: Array
    _piece_codes: Array

    def _advice(self, status: Status) -> str:
        failed = np.flatnonzero(self._piece_codes != Status.CONVERGED.value)
        if status is Status.CONVERGED:
            return "every piece meets its conditions, checked on a finer quadrature."
        if status is Status.NON_FINITE:
            return f"the ends of piece {failed[0] + 1} coincide, or its data are not finite."
        if not failed.size:
            return (
                "no contour of that shape was found. A wall must not overhang, and must narrow "
                "to the throat and widen after it. Try other angles, curvatures or controls."
            )
        return (
            f"no curve was found for piece {failed[0] + 1} of {self._piece_codes.size}. Loosen "
            "max_curvature, change the conditions at its ends, or add a point between them."
        )

    def _shown(self) -> dict[str, Any]:
        return {"joints": self.contour.joints, "residual": self.residual}


def fit_contour(
    points: Any,
    *,
    angles: Any = None,
    curvatures: Any = None,
    closed: bool = False,
    max_curvature: ArrayLike | None = None,
    shape: Shape | None = None,
) -> ContourFit:
    """Pass through points in order, with continuous angle and curvature.

    It works under `jit` and `vmap` and has derivatives, as `fit_cubic` does.

    Args:
        points: rows of (x, y).
        angles: one for each point, in radians. Those that are None, or all, are chosen together so
            that the curvature runs nearly straight from point to point, with no ripple between.
        curvatures: the same for curvatures, which are then chosen to suit the angles beside them.
        closed: whether a last piece leads back to the first point. A last point that repeats the
            first is dropped, unless the points are traced.
        max_curvature: a limit on |k|.
        shape: "monotone" curvature, "convex" for no inflection, or "s" for one. Pieces are added
            as needed, so this runs outside `jit` and `vmap`.

    >>> fit = fit_contour([(1, 0), (0, 1), (-1, 0), (0, -1)], closed=True)
    >>> print(fit.success, fit.contour.length.round(9))
    True 6.283185307
    """
    require_shape(shape, closed)
    knots = knots_of(points, angles, curvatures, closed, max_curvature)
    plain = through(knots, closed)
    if shape is None:
        return plain
    if is_traced(without_derivatives(plain)):
        raise TypeError("With a shape fit_contour chooses its pieces; call it outside jit and vmap")
    stack = jax.device_get(without_derivatives(plain.contour._stack))
    places = stack.length[:, None] * np.linspace(0, 1, 101)
    samples = np.ravel(list(map(np.polyval, stack.coefficients, places)))
    negligible = np.finfo(samples.dtype).eps ** HALF * max(abs(samples).max(), 1 / places.max())
    if plain.success and has_shape(shape, samples, negligible):
        return plain

    def condition_for(curvatures: np.ndarray, lengths: np.ndarray) -> Condition:
        signs = wanted_signs(shape, curvatures, lengths).astype(stack.length.dtype)
        return lambda curvatures, _: -signs * limited(shape, curvatures)

    return reshaped(plain, knots, condition_for)


def reshaped(plain: ContourFit, knots: Knots, condition_for: Any) -> ContourFit:
    """With as many more pieces as the condition takes; if no number does, a failure."""
    is_usable = all(
        np.isfinite(a).all() for a in jax.tree.leaves(without_derivatives(plain.contour))
    )
    found = shaped(knots, plain.contour, condition_for) if is_usable else None
    contour, residual = found or differentiable_if(
        jnp.bool_(False), (plain.contour, plain.residual)
    )
    code = jnp.full_like(plain._code, Status.CONVERGED if found else Status.INFEASIBLE)
    return ContourFit(contour, residual, code, jnp.zeros(contour._stack.length.shape, code.dtype))


def knots_of(points: Any, angles: Any, curvatures: Any, closed: bool, max_curvature: Any) -> Knots:
    dtype = working_dtype(points, angles, curvatures)
    points = as_points(points, 3 if closed else 2, dtype)
    given = [
        _partly_given(values, name, len(points), dtype)
        for name, values in (("angles", angles), ("curvatures", curvatures))
    ]
    count = len(points) - (closed and _coincide(points, dtype)[-1])  # it closes the loop itself
    points, given = (
        as_points(points[:count], 3 if closed else 2, dtype),
        jax.tree.map(lambda a: a[:count], given),
    )
    first = np.arange(count if closed else count - 1)
    if (repeats := np.flatnonzero(_coincide(points, dtype)[first])).size:
        row = int(repeats[0])
        raise ValueError(f"Points {row + 1} and {(row + 1) % count + 1} coincide; remove one")
    if (values := known(points)) is not None:
        _refuse_a_step_back(values, closed, given[0][1])
        _warn_if_unresolved(values, dtype)
    return Knots(points, given[0], given[1], as_limit(max_curvature, "max_curvature", dtype))


def through(knots: Knots, closed: bool) -> ContourFit:
    """With one piece from each point to the next."""
    points, angles, curvatures, limit = knots
    first, dtype = np.arange(len(points) - (not closed)), limit.dtype
    chords = difference(points[(first + 1) % len(points)], points[first], dtype)
    starts, ends = _ends_of_pieces(chords, angles, curvatures)

    def fit_piece(origin: Array, start: Array, end: Array) -> CurveFit:
        return fit(Request(origin, start, end, None, as_limit(None, "max_length", dtype), limit))

    rows = points[first].astype(dtype), starts, ends
    if is_traced(without_derivatives((rows, limit))):
        return joined(jax.vmap(fit_piece)(*rows))
    # One at a time, so that the fallbacks are compiled only if a piece needs them.
    pieces = zip(*(rows if is_traced(rows) else map(np.asarray, rows)), strict=True)
    return joined(stacked([fit_piece(*row) for row in pieces]))


def _coincide(points: Any, dtype: Any) -> np.ndarray:
    """Whether each point is the next up to rounding, as far as is known. The first follows last."""
    if (values := known(points)) is None:
        return np.zeros(len(points), bool)
    gaps = np.abs(np.roll(values, -1, axis=0) - values).max(axis=1)
    return gaps <= 8 * np.finfo(dtype).eps * np.ptp(values, axis=0).max()


def _refuse_a_step_back(points: np.ndarray, closed: bool, has_angle: np.ndarray) -> None:
    """A point that lies just behind the one before is out of order, and only a loop reaches it."""
    line = points[:, 0] + 1j * points[:, 1]
    chords = np.diff(np.r_[line, line[: 3 * closed]])
    reverses = np.abs(np.angle(chords[1:] * np.conj(chords[:-1]))) > _REVERSAL
    lengths = np.abs(chords)
    is_short = (2 * lengths[1:-1] < lengths[:-2]) & (2 * lengths[1:-1] < lengths[2:])
    for row in (np.flatnonzero(reverses[:-1] & reverses[1:] & is_short) + 2) % len(line):
        if not has_angle[row]:
            raise ValueError(
                f"Point {row + 1} lies behind the one before it, so the contour would need a loop. "
                "Put it in order or remove it; for points that scatter, use fit_within."
            )


def _warn_if_unresolved(points: np.ndarray, dtype: Any) -> None:
    resolution = float(np.spacing(np.asarray(np.abs(points).max(), dtype)))
    if resolution > 1e-4 * np.ptp(points, axis=0).max():
        warnings.warn(
            f"In {np.dtype(dtype)} these coordinates resolve only {resolution:.2g}, so the pieces "
            "may have gaps that wide. Use float64 with jax_enable_x64, or subtract an origin.",
            stacklevel=4,
        )


def _partly_given(given: Any, name: str, count: int, dtype: Any) -> tuple[Any, np.ndarray]:
    """The values with 0 for None, and which of them are given."""
    given = [None] * count if given is None else given
    is_given = np.ones(count, bool)
    if isinstance(given, list | tuple):
        is_given = np.array([value is not None for value in given])
        given = [0.0 if value is None else value for value in given]
    form = f"{count} numbers, one for each point"
    return as_numbers(given, name, form, (count,), dtype).astype(dtype), is_given


@jax.jit
def _ends_of_pieces(chords: Array, angles: Any, curvatures: Any) -> tuple[Array, Array]:
    """Rows of (x, y, angle, curvature) at the start and end of each piece, from its start."""
    pieces, count = len(chords), len(angles[0])
    lengths = jnp.hypot(chords[:, 0], chords[:, 1])
    headings = jnp.arctan2(chords[:, 1], chords[:, 0])
    following = (np.arange(pieces) + 1) % count

    def at_points(at_starts: Array, at_ends: Array, weights: Array) -> Array:
        """The mean of what the pieces beside each point suggest."""

        def total(first: Array, second: Array) -> Array:
            return jnp.pad(first, (0, count - pieces)).at[following].add(second)

        return total(weights * at_starts, weights * at_ends) / total(weights, weights)

    cos, sin = (
        at_points(part, part, 1 / lengths) for part in (jnp.cos(headings), jnp.sin(headings))
    )
    angle = jnp.where(angles[1], angles[0], jnp.arctan2(sin, cos))

    def with_free_ends(angle: Array) -> Array:
        """A free end mirrors its neighbour, as on a circle."""
        if pieces == count:
            return angle
        outer, inner = np.array([0, -1]), np.array([1, -2])
        mirrored = 2 * headings[outer] - angle[inner]
        return angle.at[outer].set(jnp.where(angles[1][outer], angle[outer], mirrored))

    def sweep(angle: Array, _: None) -> tuple[Array, None]:
        """Jacobi's, toward the angles at which clothoids would meet with equal curvatures."""
        first, last = (
            jnp.arctan2(jnp.sin(side - headings), jnp.cos(side - headings))
            for side in (angle[:pieces], angle[following])
        )
        arc, twist = 2 * jnp.sin((last - first) / 2), 3 * (first + last)
        change = at_points((arc - twist) / 4, -(arc + twist) / 4, 1 / lengths)
        return with_free_ends(jnp.where(angles[1], angle, angle + change)), None

    angle = with_free_ends(angle)
    if pieces > 1:
        angle = lax.scan(sweep, angle, length=_SWEEPS)[0]

    # The end curvatures of a clothoid for small angles, and of a circle for any.
    first, last = jnp.sin(angle[:pieces] - headings), jnp.sin(angle[following] - headings)
    at_starts, at_ends = -(4 * first + 2 * last) / lengths, (2 * first + 4 * last) / lengths
    # A curvature that does not suit a piece moves it by the square of its length.
    suggested = at_points(at_starts, at_ends, (lengths / lax.stop_gradient(lengths.max())) ** 2)
    conditions = jnp.column_stack([angle, jnp.where(curvatures[1], curvatures[0], suggested)])
    starts = jnp.hstack([jnp.zeros_like(chords), conditions[:pieces]])
    return starts, jnp.hstack([chords, conditions[following]])


def stacked(fits: Sequence[CurveFit]) -> CurveFit:
    stack: Any = jnp.stack if is_traced(fits) else np.stack
    return jax.tree.map(lambda *leaves: stack(leaves), *fits)


@jax.jit
def joined(fits: CurveFit) -> ContourFit:
    """A batch of fits as one contour, whose angle does not jump by whole turns at the joints."""
    stack = fits.curve
    end_angles = jax.vmap(lambda piece: piece.angle(piece.length))(stack)
    turns = jnp.round(lax.stop_gradient(end_angles[:-1] - stack.start[1:, 2]) / math.tau)
    start = stack.start.at[1:, 2].add(math.tau * jnp.cumsum(jnp.nan_to_num(turns)))
    contour = Contour(unchecked_curve(stack.coefficients, stack.length, start))
    code = fits._code[jnp.argmin(fits.success)]
    fields = differentiable_if(jnp.all(fits.success), (contour, jnp.max(fits.residual)))
    return ContourFit(*fields, code, fits._code)
