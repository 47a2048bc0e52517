"""The cubic curve that passes nearest to measured points."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from diffopt._base.inputs import working_dtype
from diffopt._problem.status import Status, Verdict
from diffopt._tracing.host_call import host_call
from diffopt.models.curves import _chain, _reduced
from diffopt.models.curves._curve import Curve, unchecked_curve
from diffopt.models.curves._fit import in_user_units, request_for
from diffopt.models.curves._newton import judged, newton
from diffopt.models.curves._numbers import as_numbers, as_points, difference, known
from diffopt.models.curves._one_piece import Goal, nearest_piece
from diffopt.models.curves._problem import scaled
from diffopt.models.curves._quadrature import ACCURATE


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Approximation(Verdict):
    """The curve found for measured points."""

    curve: Curve
    fun: Array
    """The sum of the distances, each to the power `p`."""
    distances: Array
    _code: Array
    _offsets: Array
    """Of the points from the first one."""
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
        return _objective_map(self, *axes)

    def _advice(self, status: Status) -> str:
        if status is Status.CONVERGED:
            return "no nearby curve passes closer to the points."
        if status is Status.NON_FINITE:
            return "the data hold NaN or inf, or the coefficients overflow in these units."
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

    The two end curvatures vary, and the end angles that are not given. It compiles nothing, works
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
    given = {"start_angle": start_angle, "end_angle": end_angle}
    angles = [
        as_numbers(0 if a is None else a, n, "one number", (), dtype) for n, a in given.items()
    ]
    is_free = np.array([start_angle is None, end_angle is None])
    points = as_points(points, 4 + is_free.sum(), dtype)
    offsets = difference(points, points[:1], dtype)
    if (values := known(offsets)) is not None and not values[-1].any():
        raise ValueError("The first and last point coincide; split a closed contour into parts")
    like = [np.zeros(shape, dtype) for shape in ((4,), (), (3,), (), len(points))] + [np.int32(0)]
    data = _refusing_derivatives((offsets, points[0], *angles))
    *curve, fun, distances, code = host_call(_for_each, like, (*data, is_free, int(p)))
    return Approximation(unchecked_curve(*curve), fun, distances, code, offsets, int(p))


def _for_each(arguments: tuple[np.ndarray, ...], _: Any) -> Any:
    signature = "(n,xy),(xy),(),(),(ends),() -> (powers),(),(pose),(),(n),()"
    with np.errstate(all="ignore"):
        return np.vectorize(_nearest, signature=signature)(*arguments)


def _nearest(
    offsets: np.ndarray, origin: np.ndarray, first: float, last: float, is_free: np.ndarray, p: int
) -> tuple[Any, ...]:
    """The fields of a `Curve`, and then those of an `Approximation`."""
    points = offsets @ np.array([1, 1j])
    goal = Goal(points / (chord := abs(points[-1])), np.array([first, last], float), is_free, p)
    piece, status = nearest_piece(goal)
    length, distances = chord * _chain.lengths(piece.row[None]), chord * abs(piece.distances)
    powers = _chain.powers(piece.row[None, _chain.CURVATURE] / chord, length)[0]
    lost = (powers.astype(offsets.dtype) - powers) * length ** np.arange(4, 0, -1)
    status = status if abs(lost).max() < 1e-3 else Status.NON_FINITE
    start = np.r_[origin, piece.row[_chain.ANGLE]]
    return powers, length[0], start, np.sum(distances**p), distances, status.value


@jax.jit
def _objective_map(found: Approximation, rows: Array, columns: Array) -> Array:
    angles = found.curve.angle(jnp.stack([0, found.curve.length]))

    def objective(curvatures: Array) -> Array:
        ends = jnp.column_stack([found._offsets[np.array([0, -1])], angles, curvatures])
        problem = scaled(request := request_for(ends[0], ends[1], None, None, None))
        shape = newton(problem, _reduced.first_shape(problem), ACCURATE, 12)
        fit = in_user_units(request, judged(problem, shape))
        total = jnp.sum(fit.curve.nearest(found._offsets).distance ** found.p)
        return jnp.where(fit.success, total, jnp.nan)

    pairs = jnp.stack(jnp.meshgrid(rows, columns, indexing="ij"), axis=-1).reshape(-1, 2)
    return lax.map(objective, pairs).reshape(rows.size, columns.size)


@jax.custom_jvp
def _refusing_derivatives(tree: Any) -> Any:
    return tree


@_refusing_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "approximate cannot be differentiated. Apply jax.lax.stop_gradient to its inputs, or "
        "differentiate fit_cubic(...).curve.nearest(points).distance."
    )
