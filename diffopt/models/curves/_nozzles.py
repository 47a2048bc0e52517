"""The wall of a nozzle, from its key points."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from diffopt._base.inputs import working_dtype
from diffopt._base.linalg import epsilon
from diffopt._base.tolerances import NEARBY
from diffopt._problem.status import Status, first_status
from diffopt.models.curves._contour_fit import ContourFit, fit_contour, joined, stacked
from diffopt.models.curves._curve import Curve
from diffopt.models.curves._derivatives import differentiable_if
from diffopt.models.curves._fit import fit_quadratic
from diffopt.models.curves._numbers import as_limit, as_numbers, known
from diffopt.solvers import Solver


def laval_nozzle(
    inlet: Any,
    throat: Any,
    outlet: Any,
    *,
    outlet_angle: ArrayLike,
    inlet_angle: ArrayLike = 0.0,
    throat_radius: ArrayLike | None = None,
) -> ContourFit:
    """The upper wall of a nozzle as two cubic pieces, with continuous curvature.

    Args:
        inlet: (x, y), as are `throat` and `outlet`. The wall is level at the throat.
        outlet_angle: the wall's angle at the outlet, in radians.
        inlet_angle: the same at the inlet; negative for a wall that already narrows there.
        throat_radius: the wall's radius of curvature at the throat; by default it suits the ends.
    """
    points = _key_points(inlet, throat, outlet)
    radius = as_limit(throat_radius, "throat_radius", working_dtype(inlet, throat, outlet))
    curvature = None if throat_radius is None else 1 / radius
    angles = [inlet_angle, 0.0, outlet_angle]
    return _as_wall(fit_contour(points, angles=angles, curvatures=[None, curvature, None]))


def frankl_nozzle(
    inlet: Any, throat: Any, outlet: Any, *, controls: Any = None, solver: Solver | None = None
) -> ContourFit:
    """The upper wall of a nozzle that is level at its inlet, throat and outlet.

    Args:
        inlet: (x, y), as are `throat` and `outlet`.
        controls: a pair of (x, angle), one before the throat and one after it, for Zhydkov's two
            quadratic pieces. Their curvatures differ at the throat. Without controls the pieces
            are cubic and the curvature is continuous.
        solver: as in `fit_quadratic`; it needs `controls`.

    >>> wall = frankl_nozzle((0, 2.95), (2.16, 2.46), (6.38, 2.75))
    >>> print(wall.success, [bool(piece.is_s_shaped) for piece in wall.contour.pieces])
    True [True, True]
    """
    if controls is None:
        if solver is not None:
            raise ValueError("solver applies only to the quadratic pieces: give controls too")
        return laval_nozzle(inlet, throat, outlet, outlet_angle=0.0)
    ends = [(*point, 0.0) for point in _key_points(inlet, throat, outlet)]
    as_numbers(controls, "controls", "two rows of (x, angle)", (2, 2), working_dtype(controls))
    fits = [fit_quadratic(ends[i], ends[i + 1], controls[i], solver) for i in range(2)]
    return _as_wall(joined(stacked(fits)))


def _key_points(inlet: Any, throat: Any, outlet: Any) -> list[Any]:
    given = {"inlet": inlet, "throat": throat, "outlet": outlet}
    dtype = working_dtype(given)
    values: list[Any] = [
        known(as_numbers(point, name, "(x, y)", (2,), dtype)) for name, point in given.items()
    ]
    if all(value is not None for value in values):
        x, y = np.transpose(values)
        if not x[0] < x[1] < x[2]:
            raise ValueError(f"x must rise from inlet to throat to outlet, but is {x}")
        if y[1] > min(y[0], y[2]):
            raise ValueError(f"The throat must have the least y of the upper wall, but y is {y}")
    return list(given.values())


@jax.jit
def _as_wall(fit: ContourFit) -> ContourFit:
    """Refuse a contour that overhangs, or that is narrower elsewhere than at its throat."""
    pieces = fit.contour._stack
    throat_y = pieces.start[1, 1]

    def is_wall(piece: Curve) -> Array:
        s = piece.length * jnp.linspace(0, 1, 200, dtype=piece.length.dtype)
        slack = epsilon(s) ** NEARBY * piece.length
        return jnp.all((jnp.cos(piece.angle(s)) > 0) & (piece.point(s)[:, 1] >= throat_y - slack))

    sound = jnp.all(jax.vmap(is_wall)(pieces))
    code = first_status((fit.success & ~sound, Status.INFEASIBLE), otherwise=fit._code)
    contour, residual = differentiable_if(sound, (fit.contour, fit.residual))
    return dataclasses.replace(fit, contour=contour, residual=residual, _code=code)
