"""A contour through points with a shape on request, as a problem for `minimize`.

Each span between two points is cut into pieces, which are shorter towards its ends. The unknowns
are the angles at the points, the lengths of the spans, and the curvature's Bernstein coefficients.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.control import is_traced
from diffopt._solve.minimize import minimize_as_a_part
from diffopt.models.curves import _chain
from diffopt.models.curves._contour import Contour
from diffopt.models.curves._curve import unchecked_curve
from diffopt.models.curves._fit import without_derivatives
from diffopt.solvers import InteriorPoint

Condition = Callable[[Array, Array], Any]
"""What must be at most 0, from the coefficients of the curvature and of the angle on each piece."""

_CUTS = 1, 2, 3, 5, 8, 14
_LONGEST = 4.0
"""A span, in its chords."""
_STEPS = 80


class Knots(NamedTuple):
    points: Any
    angles: tuple[Any, np.ndarray]
    """The values, and which of them are given."""
    curvatures: tuple[Any, np.ndarray]
    max_curvature: Any


def shaped(
    knots: Knots, near: Contour, condition_for: Callable[[np.ndarray, np.ndarray], Condition]
) -> tuple[Contour, Array] | None:
    """With the fewest cuts that do, the contour that bends most gently, and what it misses
    the points by. `near` has one piece for each span, and `condition_for` gets its
    coefficients and lengths once it is cut."""
    near = jax.device_get(lax.stop_gradient(near))
    for cuts in _CUTS:
        shares = np.diff(np.sin(np.linspace(0, np.pi / 2, cuts + 1)) ** 2)
        if cuts < _CUTS[-1] and shares[0] * near._stack.length.max() * _sharpest(knots) > 2:
            continue  # a piece so long would carry a given curvature too far
        # A solve that fails refuses its derivative, so each is tried without.
        if found := _with_cuts(without_derivatives(knots), near, shares, condition_for):
            return _with_cuts(knots, near, shares, condition_for) if is_traced(knots) else found
    return None


def _sharpest(knots: Knots) -> float:
    return float(np.abs(without_derivatives(knots.curvatures[0])).max())


def _with_cuts(knots: Knots, near: Contour, shares: np.ndarray, condition_for: Any) -> Any:
    stack, count, dtype = near._stack, len(knots.points), near._stack.length.dtype
    spans, cuts, unit = len(stack.length), len(shares), float(stack.length.mean())
    ends = np.arange(1, spans + 1) % count
    chords = (knots.points[ends] - knots.points[:spans]).astype(dtype) / unit
    # A piece shares its last coefficient with the next one, and in a loop the last with the first.
    size = 3 * spans * cuts + (count > spans)
    rows = (3 * np.arange(spans * cuts)[:, None] + np.arange(4)) % size
    places = (np.cumsum(shares)[:, None] + shares[:, None] * np.linspace(-1, 0, 4)).ravel()
    samples = [
        np.polyval(k, places * length)
        for k, length in zip(stack.coefficients, stack.length, strict=True)
    ]
    first = np.zeros(size)
    first[rows] = unit * np.reshape(samples, (-1, 4))
    last_angle = stack.start[-1, 2] + np.polyval(
        np.polyint(stack.coefficients[-1]), stack.length[-1]
    )
    angles = np.r_[stack.start[:, 2], last_angle]
    full_turns = 2 * np.pi * np.rint((angles[1:] - angles[ends]) / (2 * np.pi))
    start = {"angles": angles[:count], "lengths": stack.length / unit, "curvatures": first}
    first_lengths = np.outer(start["lengths"], shares).ravel()
    condition, shares = condition_for(first[rows], first_lengths), shares.astype(dtype)

    def pieces(x: Any) -> tuple[Array, Array, Array, Array]:
        """The coefficients of the curvature and of the angle, the length and the step of each."""
        curvatures, lengths = (
            x["curvatures"][rows],
            jnp.outer(x["lengths"], jnp.asarray(shares)).ravel(),
        )
        turns = (curvatures * lengths[:, None] / 4).reshape(spans, -1)
        along = jnp.cumsum(jnp.hstack([x["angles"][:spans, None], turns]), axis=1)
        angles = along[:, 4 * np.arange(cuts)[:, None] + np.arange(5)].reshape(-1, 5)
        at_nodes = jnp.matmul(angles, _chain.ANGLES_AT_NODES.astype(dtype), precision="highest")
        weights = lengths[:, None] * _chain.WEIGHTS.astype(dtype)[None]
        steps = jnp.stack([jnp.sum(weights * wave(at_nodes), 1) for wave in (jnp.cos, jnp.sin)], 1)
        return curvatures, angles, lengths, steps.reshape(spans, cuts, 2)

    def roughness(x: Any) -> Array:
        """The energy of bending, and of its change over a third of the least given radius."""
        curvatures, steps = x["curvatures"][rows], first_lengths[:, None].astype(dtype) / 3
        reach = 1 / max(3 * _sharpest(knots) * unit, 1)
        return jnp.sum(curvatures**2 * steps) + reach**2 * jnp.sum(
            jnp.diff(curvatures) ** 2 / steps
        )

    def misses(x: Any) -> list[Array]:
        _, angles, _, steps = pieces(x)
        arrivals = angles[cuts - 1 :: cuts, -1] - full_turns.astype(dtype)
        return [steps.sum(axis=1) - chords, arrivals - x["angles"][ends]]

    (given, is_given), (bends, is_bent) = knots.angles, knots.curvatures
    given = given + 2 * np.pi * jnp.rint(lax.stop_gradient(angles[:count] - given) / (2 * np.pi))
    limit, held = jnp.full(size, knots.max_curvature * unit), 3 * cuts * np.flatnonzero(is_bent)
    bounds = [
        {
            "angles": jnp.where(is_given, given, side * np.inf),
            "lengths": (_LONGEST if side > 0 else 0.5)
            * jnp.linalg.norm(lax.stop_gradient(chords), axis=1),
            "curvatures": (side * limit).at[held].set(unit * bends[is_bent]),
        }
        for side in (-1, 1)
    ]
    found = minimize_as_a_part(
        roughness,
        jax.tree.map(lambda values: np.asarray(values, dtype), start),
        InteriorPoint(),
        bounds=jax.tree.map(lambda side: side.astype(dtype), tuple(bounds)),
        eq=misses,
        ineq=lambda x: condition(*pieces(x)[:2]),
        max_steps=_STEPS,
    )
    if not found.success:
        return None
    curvatures, angles, lengths, steps = pieces(found.x)
    starts = knots.points[:spans, None].astype(dtype) + unit * (jnp.cumsum(steps, axis=1) - steps)
    powers = jnp.matmul(curvatures / unit, _chain.BERNSTEIN.T.astype(dtype), precision="highest")
    powers /= (unit * lengths[:, None]) ** np.arange(4, dtype=dtype)[None]
    poses = jnp.hstack([starts.reshape(-1, 2), angles[:, :1]])
    return Contour(unchecked_curve(powers[:, ::-1], unit * lengths, poses)), found.violation
