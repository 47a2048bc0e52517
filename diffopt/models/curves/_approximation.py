"""The cubic curve that passes nearest to measured points."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from diffopt._base.inputs import working_dtype
from diffopt._base.linalg import dot, epsilon
from diffopt._base.tolerances import COARSE, NEARBY
from diffopt._problem.status import Status, Verdict, first_status
from diffopt._solve.minimize import minimize_as_a_part
from diffopt.models.curves import _reduced
from diffopt.models.curves._curve import Curve, unchecked_curve
from diffopt.models.curves._fit import in_user_units
from diffopt.models.curves._nearest import distances_to
from diffopt.models.curves._newton import following, judged, newton
from diffopt.models.curves._numbers import as_numbers, as_points, difference, known
from diffopt.models.curves._problem import Problem, Request, scaled
from diffopt.models.curves._quadrature import Rule

_RULE, _CHECK = Rule(40, adaptive=False), Rule(48, adaptive=False)
_CURVATURE_OFFSETS = (-8.0, -3.0, -1.0, 0.0, 1.0, 3.0, 8.0)
_POINTS_FOR_START = 40
_MANY, _SEARCHED = 4096, 256
"""Of more points than the first, the r-algorithm sees only as many as the second."""
_PER_RADIAN = 8.0  # an end angle moves the curve about this much more than an end curvature


class _Measured(NamedTuple):
    points: Array
    """From the first one."""
    start_angle: Array | None
    end_angle: Array | None
    p: Array

    @property
    def chord(self) -> Array:
        return jnp.hypot(*self.points[-1])

    def total(self, distances: Array) -> Array:
        return jnp.sum(jnp.where(self.p == 1, distances, distances**2))

    def request(self, x: Array) -> Request:
        """The fit for x: the end curvatures times the chord, and then the angles left free."""
        free = iter(x[2:] / _PER_RADIAN)
        angles = [next(free) if a is None else a for a in (self.start_angle, self.end_angle)]
        ends = jnp.column_stack([self.points[np.array([0, -1])], jnp.stack(angles), x[:2]])
        start, end = ends.at[:, 3].divide(self.chord)
        unlimited = jnp.full_like(self.p, jnp.inf)
        return Request(start[:2], start, end, None, unlimited, unlimited)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Approximation(Verdict):
    """The curve found for measured points."""

    curve: Curve
    fun: Array
    """The sum of the distances, each to the power `p`."""
    distances: Array
    _code: Array
    _measured: _Measured
    """With the angles that were found."""
    p: int = dataclasses.field(default=1, metadata={"static": True})

    def objective_map(self, start_curvatures: ArrayLike, end_curvatures: ArrayLike) -> Array:
        """`fun` with a row for each start curvature and a column for each end curvature.

        The end angles stay those of `curve`. An entry is NaN where no curve is found.
        """
        axes = [
            as_numbers(given, name, "a vector", (None,), self.fun.dtype).astype(self.fun.dtype)
            for name, given in (
                ("start_curvatures", start_curvatures),
                ("end_curvatures", end_curvatures),
            )
        ]
        return _objective_map(self._measured, *axes)

    def _advice(self, status: Status) -> str:
        if status is Status.CONVERGED:
            return "no nearby curve passes closer to the points."
        return (
            "no best curve was confirmed. Check that the points are in order along the contour, "
            "and split them if one piece cannot follow them."
        )

    def _shown(self) -> dict[str, Any]:
        return {
            "fun": self.fun,
            "coefficients": self.curve.coefficients,
            "length": self.curve.length,
        }


def approximate(
    points: Any,
    *,
    p: int = 1,
    start_angle: ArrayLike | None = None,
    end_angle: ArrayLike | None = None,
) -> Approximation:
    """The curve with cubic k(s) from the first point to the last that is nearest to the rest.

    The r-algorithm varies the two end curvatures, and the end angles that are not given. It works
    under `jit` and `vmap`, and refuses to be differentiated.

    Args:
        points: rows of (x, y), in order along the contour.
        p: 1 for the least sum of distances, which shrugs off outliers; 2 for least squares.
        start_angle: in radians.
        end_angle: in radians.
    """
    if isinstance(p, bool) or not isinstance(p, int | float) or p not in (1, 2):
        raise ValueError(f"p must be 1 (least distances) or 2 (least squares), not {p!r}")
    dtype = working_dtype(points, start_angle, end_angle)
    start_angle, end_angle = (
        None if angle is None else as_numbers(angle, name, "one number", (), dtype).astype(dtype)
        for name, angle in (("start_angle", start_angle), ("end_angle", end_angle))
    )
    points = as_points(points, 4 + (start_angle is None) + (end_angle is None), dtype)
    offsets = difference(points, points[:1], dtype)
    if (values := known(offsets)) is not None and not values[-1].any():
        raise ValueError("The first and last point coincide; split a closed contour into parts")
    # Copies of the first point change nothing, and let similar counts share one compilation.
    padding = max(16, 2 ** (len(points) - 1).bit_length()) - len(points)
    measured = _Measured(
        jnp.pad(offsets, ((padding, 0), (0, 0))), start_angle, end_angle, jnp.asarray(p, dtype)
    )
    measured, origin = _refusing_derivatives((measured, points[0].astype(dtype)))
    few = measured
    if len(points) > _MANY:
        rows = np.linspace(padding, padding + len(points) - 1, _SEARCHED).round().astype(int)
        few = measured._replace(points=measured.points[rows])
    result = minimize_as_a_part(_objective, _start(few), args=(few,), max_steps=3000)
    x, code = (result.x, result._code) if few is measured else _refined(measured, result.x)
    found = _finished(measured, origin, x, code)
    return dataclasses.replace(found, distances=found.distances[padding:], p=int(p))


def _shape(problem: Problem) -> Array:
    fixed = lax.stop_gradient(problem)
    return following(problem, newton(fixed, _reduced.first_shape(fixed), _RULE, 12), _CHECK)


def _distances(problem: Problem, shape: Array, points: Array) -> Array:
    length = jnp.exp(shape[1])
    phase, scaled_points = _reduced.phase(problem, shape), points / length
    if len(points) <= _MANY:
        return length * distances_to(phase, scaled_points, _RULE)
    blocks = jnp.pad(scaled_points, ((0, -len(points) % _MANY), (0, 0))).reshape(-1, _MANY, 2)
    return (
        length
        * lax.map(lambda rows: distances_to(phase, rows, _RULE), blocks).ravel()[: len(points)]
    )


@jax.jit
def _objective(x: Array, measured: _Measured) -> Array:
    """At unit chord, so that the search does not depend on the units."""
    problem = scaled(measured.request(x))
    distances = _distances(problem, _shape(problem), measured.points[1:-1] / measured.chord)
    return measured.total(distances)


@jax.jit
def _refined(measured: _Measured, x: Array) -> tuple[Array, Array]:
    """Gauss-Newton steps on all the points, from the best curve for a few; and the status."""
    eps = epsilon(x)

    def distances(x: Array) -> tuple[Array, Array]:
        problem = scaled(measured.request(x))
        return (_distances(problem, _shape(problem), measured.points[1:-1] / measured.chord),) * 2

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slopes, now = jax.jacfwd(distances, has_aux=True)(carry[0])

        def reweighted(_: int, step: Array) -> Array:
            sizes = jnp.abs(now + dot(slopes, step)) + eps**COARSE * jnp.mean(now) + eps
            weighted = slopes.T * jnp.where(measured.p == 1, 1 / sizes, 1)[None]
            return -jnp.linalg.solve(dot(weighted, slopes), dot(weighted, now))

        step = lax.fori_loop(0, 50, reweighted, jnp.zeros_like(x))
        gain = measured.total(now) - measured.total(jnp.abs(now + dot(slopes, step)))
        rounding = measured.total(now + 16 * eps) - measured.total(now)
        return carry[0] + step, gain <= eps**NEARBY * measured.total(now) + rounding, carry[2] + 1

    start = x, jnp.asarray(False), jnp.int32(0)
    x, is_settled, _ = lax.while_loop(lambda carry: ~carry[1] & (carry[2] < 8), advance, start)
    return x, first_status((is_settled, Status.CONVERGED), otherwise=Status.STALLED)


@jax.jit
def _start(measured: _Measured) -> Array:
    """The best of some end curvatures around those of a polynomial through the headings."""
    points = measured.points / measured.chord
    along = jnp.cumulative_sum(jnp.hypot(*jnp.diff(points, axis=0).T), include_initial=True)
    marks = along[-1] * jnp.linspace(0, 1, 13, dtype=along.dtype)
    dx, dy = (jnp.diff(jnp.interp(marks, along, column)) for column in points.T)
    regression = np.linalg.pinv(np.vander((np.arange(12) + 0.5) / 12, 4)).astype(along.dtype)
    a, b, c, d = dot(jnp.asarray(regression), jnp.unwrap(jnp.arctan2(dy, dx)))
    curvatures = jnp.stack([c, 3 * a + 2 * b + c]) / jnp.sum(jnp.hypot(dx, dy))
    estimates = (measured.start_angle, d), (measured.end_angle, a + b + c + d)
    angles = [_PER_RADIAN * estimate for given, estimate in estimates if given is None]
    estimate = jnp.hstack([curvatures, *angles])

    offsets = np.zeros((len(_CURVATURE_OFFSETS) ** 2, estimate.size), estimate.dtype)
    offsets[:, :2] = np.reshape(np.meshgrid(_CURVATURE_OFFSETS, _CURVATURE_OFFSETS), (2, -1)).T
    kept = np.unique(np.linspace(0, len(points) - 1, _POINTS_FOR_START).round().astype(int))
    few = measured._replace(points=measured.points[kept])
    candidates = estimate[None] + offsets
    values = lax.map(lambda x: _objective(x, few), candidates)
    return candidates[jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf))]


@jax.jit
def _finished(measured: _Measured, origin: Array, x: Array, code: Array) -> Approximation:
    request = measured.request(x)
    problem = scaled(request)
    shape = _shape(problem)
    fit = in_user_units(request, judged(problem, shape, _CHECK))
    local = fit.curve
    distances = measured.chord * _distances(problem, shape, measured.points / measured.chord)
    return Approximation(
        curve=unchecked_curve(local.coefficients, local.length, local.start.at[:2].set(origin)),
        fun=measured.total(distances),
        distances=distances,
        _code=first_status((~fit.success, fit._code), otherwise=code),
        _measured=measured._replace(start_angle=request.start[2], end_angle=request.end[2]),
    )


@jax.jit
def _objective_map(measured: _Measured, rows: Array, columns: Array) -> Array:
    pairs = jnp.stack(jnp.meshgrid(rows, columns, indexing="ij"), axis=-1).reshape(-1, 2)
    values = lax.map(lambda pair: _objective(pair * measured.chord, measured), pairs)
    return values.reshape(rows.size, columns.size) * measured.chord**measured.p


@jax.custom_jvp
def _refusing_derivatives(tree: Any) -> Any:
    return tree


@_refusing_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "approximate cannot be differentiated. Apply jax.lax.stop_gradient to its inputs, or "
        "differentiate fit_cubic(...).curve.nearest(points).distance."
    )
