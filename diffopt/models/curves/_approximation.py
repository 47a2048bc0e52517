"""The cubic curve that passes nearest to measured points."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from diffopt._base.inputs import working_dtype
from diffopt._base.linalg import dot
from diffopt._problem.status import Status, Verdict, first_status
from diffopt._solve.minimize import minimize_as_a_part
from diffopt.models.curves import _reduced
from diffopt.models.curves._batching import repair_if
from diffopt.models.curves._curve import Curve, unchecked_curve
from diffopt.models.curves._fit import in_user_units
from diffopt.models.curves._gauss_newton import descend, total
from diffopt.models.curves._nearest import distances_to
from diffopt.models.curves._newton import following, judged, newton
from diffopt.models.curves._numbers import as_numbers, as_points, difference, known
from diffopt.models.curves._problem import Problem, Request, scaled
from diffopt.models.curves._quadrature import Rule

_RULE, _CHECK = Rule(40, adaptive=False), Rule(48, adaptive=False)
_CURVATURE_OFFSETS = (-8.0, -3.0, -1.0, 0.0, 1.0, 3.0, 8.0)
_FEW = 128
"""The search begins on this many points."""
_BLOCK = 4096
"""More points are measured a block at a time, and would take the r-algorithm minutes."""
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

    def request(self, x: Array) -> Request:
        """The fit for x: the end curvatures times the chord, and then the angles left free."""
        free = iter(x[2:] / _PER_RADIAN)
        angles = [next(free) if a is None else a for a in (self.start_angle, self.end_angle)]
        ends = jnp.column_stack([self.points[np.array([0, -1])], jnp.stack(angles), x[:2]])
        start, end = ends.at[:, 3].divide(self.chord)
        unlimited = jnp.full_like(self.p, jnp.inf)
        return Request(start[:2], start, end, None, unlimited, unlimited)


class _Found(NamedTuple):
    x: Array
    distances: Array
    shape: Array
    code: Array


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

    Gauss-Newton steps vary the two end curvatures, and the end angles that are not given. If they
    do not reach a stationary point, the r-algorithm goes on. It works under `jit` and `vmap`, and
    refuses to be differentiated.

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
    padding = max(_FEW, 2 ** (len(points) - 1).bit_length()) - len(points)
    measured = _Measured(
        jnp.pad(offsets, ((padding, 0), (0, 0))), start_angle, end_angle, jnp.asarray(p, dtype)
    )
    measured, origin = _refusing_derivatives((measured, points[0].astype(dtype)))
    result = _finished(measured, origin, _searched(measured, len(points)))
    return dataclasses.replace(result, distances=result.distances[padding:], p=int(p))


def _searched(measured: _Measured, count: int) -> _Found:
    """The last `count` points are no padding."""

    def repaired(measured: _Measured, found: _Found) -> _Found:
        return repair_if(found.code != Status.CONVERGED.value, _by_r_algorithm, measured, found)

    if count <= _FEW:
        return repaired(measured, _descended(measured, _starts(measured)))
    rows = np.linspace(-count, -1, _FEW).round().astype(int)
    few = measured._replace(points=measured.points[rows])
    rough = _descended(few, _starts(few))
    if count <= _BLOCK:
        return repaired(measured, _descended(measured, rough.x[None]))
    return _descended(measured, repaired(few, rough).x[None])


def _shape(problem: Problem) -> Array:
    fixed = lax.stop_gradient(problem)
    return following(problem, newton(fixed, _reduced.first_shape(fixed), _RULE, 12), _CHECK)


def _distances(x: Array, measured: _Measured) -> tuple[Array, Array]:
    """And the shape. At unit chord, so that the search does not depend on the units."""
    problem = scaled(measured.request(x))
    shape = _shape(problem)
    phase, length = _reduced.phase(problem, shape), jnp.exp(shape[1])
    points = measured.points / (measured.chord * length)
    if len(points) <= _BLOCK:
        return length * distances_to(phase, points, _RULE), shape
    blocks = points.reshape(-1, _BLOCK, 2)
    return length * lax.map(lambda rows: distances_to(phase, rows, _RULE), blocks).ravel(), shape


def _objective(x: Array, measured: _Measured) -> Array:
    return total(_distances(x, measured)[0], measured.p)


@jax.jit
def _descended(measured: _Measured, starts: Array) -> _Found:
    best, is_stationary = descend(lambda x: _distances(x, measured), starts, measured.p)
    code = first_status((is_stationary, Status.CONVERGED), otherwise=Status.STALLED)
    return _Found(best.x, best.distances, best.aux, code)


def _by_r_algorithm(measured: _Measured, found: _Found) -> _Found:
    """Where the distances are far from linear, or the least sum has too few of them at 0."""
    result = minimize_as_a_part(_objective, found.x, args=(measured,), max_steps=3000)
    distances, shape = jax.jit(_distances)(result.x, measured)
    return _Found(result.x, distances, shape, result._code)


@jax.jit
def _starts(measured: _Measured) -> Array:
    """Some end curvatures around those of a polynomial through the headings."""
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
    return estimate[None] + offsets


@jax.jit
def _finished(measured: _Measured, origin: Array, found: _Found) -> Approximation:
    request = measured.request(found.x)
    fit = in_user_units(request, judged(scaled(request), found.shape, _CHECK))
    local, distances = fit.curve, measured.chord * found.distances
    return Approximation(
        curve=unchecked_curve(local.coefficients, local.length, local.start.at[:2].set(origin)),
        fun=total(distances, measured.p),
        distances=distances,
        _code=first_status((~fit.success, fit._code), otherwise=found.code),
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
