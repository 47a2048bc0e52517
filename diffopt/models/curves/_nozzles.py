"""The wall of a nozzle, from its key points."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from diffopt._base.control import is_traced
from diffopt._base.inputs import working_dtype
from diffopt._base.linalg import epsilon
from diffopt._base.tolerances import NEARBY
from diffopt._problem.status import Status, first_status
from diffopt.models.curves._contour_fit import (
    ContourFit,
    joined,
    knots_of,
    reshaped,
    stacked,
    through,
)
from diffopt.models.curves._curve import Curve
from diffopt.models.curves._derivatives import differentiable_if
from diffopt.models.curves._fit import fit_quadratic, without_derivatives
from diffopt.models.curves._numbers import as_limit, as_numbers, known
from diffopt.solvers import Solver

_STEEPEST = 1.5
"""In radians."""


def laval_nozzle(
    inlet: Any,
    throat: Any,
    outlet: Any,
    *,
    outlet_angle: ArrayLike,
    inlet_angle: ArrayLike = 0.0,
    throat_radius: ArrayLike | None = None,
) -> ContourFit:
    """The upper wall of a nozzle with continuous curvature, which narrows to the throat and only
    widens after it. It has two cubic pieces; outside `jit` and `vmap` more, if two cannot do that.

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
    knots = knots_of(points, angles, [None, curvature, None], False, None)
    wall = _as_wall(plain := through(knots, False))
    if is_traced(without_derivatives(wall)) or wall.success:
        return wall
    first, _, last = without_derivatives(knots.angles[0])
    if first > 0 or last < 0:
        return wall
    return reshaped(plain, knots, lambda *_: _breaches)


def _breaches(_: Array, angles: Array) -> list[Array]:
    """Half of the pieces lie before the throat. The angles at the key points are given."""
    before, after = (half[:, 1:].ravel()[:-1] for half in jnp.split(angles, 2))
    slopes = jnp.concatenate([-before, after])
    return [-slopes, slopes - _STEEPEST]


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
    """Refuse a contour that overhangs, widens before its throat or narrows after it."""

    def is_wall(piece: Curve, side: Array) -> Array:
        angles = piece.angle(piece.length * jnp.linspace(0, 1, 200, dtype=piece.length.dtype))
        return jnp.all(
            (jnp.cos(angles) > 0) & (side * jnp.sin(angles) >= -(epsilon(angles) ** NEARBY))
        )

    sound = jnp.all(jax.vmap(is_wall)(fit.contour._stack, jnp.array([-1, 1], fit.residual.dtype)))
    code = first_status((fit.success & ~sound, Status.INFEASIBLE), otherwise=fit._code)
    contour, residual = differentiable_if(sound, (fit.contour, fit.residual))
    return dataclasses.replace(fit, contour=contour, residual=residual, _code=code)
