"""The test of first-order optimality: the KKT equations of the lifted problem, to rounding.

Each equation is held against the sizes of its own terms, so the test is the same in any units of
the objective, of each constraint and of each unknown.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from diffopt._base.linalg import dot, epsilon, largest, padded, positive_or
from diffopt._base.tolerances import COARSE, FEASIBLE, FINE, HALF, ROUNDING
from diffopt._optimality.cones import Cones
from diffopt._optimality.kkt_matrix import Matrix
from diffopt._optimality.lifted import Placed
from diffopt._optimality.outline import Outline

_GAP_STEPS = 5
_HIDDEN_ROUNDING = 100
"""Rounding inside a function does not show in its derivatives. It may be this many resolutions."""
_OFFSET = 1e3
"""An x beyond this may be large only by its offset, so it is held to more digits."""


class Floors(NamedTuple):
    """What is as good as 0, for a solution that has no size of its own to go by."""

    guesses: Array
    """For each x, its size as the start suggests it."""
    extents: Array
    """The largest that it has been. A start at 0 suggests nothing, so this corrects the guess."""
    value: Array

    @property
    def sizes(self) -> Array:
        return jnp.minimum(self.guesses, positive_or(self.extents, jnp.inf))

    @property
    def units(self) -> Array:
        """For each x, the least size that it is measured against."""
        return epsilon(self.guesses) ** COARSE * self.sizes

    @jax.jit
    def after(self, before: Array, x: Array, gain: Array) -> "Floors":
        """After a step. What a long one has gained is not as good as 0, however high the start."""
        eps = epsilon(x)
        is_long = largest((x - before) / jnp.maximum(jnp.abs(x), self.sizes)) > eps**COARSE
        value = jnp.minimum(self.value, jnp.where(is_long & (gain > 0), eps**FINE * gain, jnp.inf))
        return Floors(self.guesses, jnp.maximum(self.extents, jnp.abs(x)), value)


class Expansion(NamedTuple):
    """The lifted problem to second order at a point, with the sizes of its terms."""

    matrix: Matrix
    residual: Array
    """The Lagrangian's gradient."""
    rows: Array
    gradient: Array
    """The objective's."""
    units: Array
    """The size of each unknown."""
    slopes: Array
    """For each unknown, the sum of the sizes of the terms of `residual`."""
    bends: Array
    """How much that changes, at most, if every unknown changes by its unit."""
    spans: Array
    """Likewise for each row."""

    @classmethod
    def of(
        cls, outline: Outline, point: Array, gradient: Array, matrix: Matrix, floors: Floors
    ) -> "Expansion":
        """From the Lagrangian's derivatives at `point`, which is (z, multipliers)."""
        size, sizes = outline.unknowns, matrix.mapped(jnp.abs)
        residual, multipliers = gradient[:size], padded(point[size:], point.size, size)
        own = residual - matrix.times(multipliers)[:size]
        slopes = jnp.abs(own) + sizes.times(jnp.abs(multipliers))[:size]
        units = jnp.maximum(jnp.abs(point[:size]), padded(floors.units, size))
        bends, spans = jnp.split(sizes.times(padded(units, point.size)), [size])
        weights = jnp.abs(point[size:])
        of_t = outline.total(weights * spans) / positive_or(outline.total(weights), 1)
        units = positive_or(jnp.maximum(units, padded(of_t, size, outline.size)), 1)
        return cls(matrix, residual, gradient[size:], own, units, slopes, bends, spans)

    def ranges(self, floors: Floors) -> Array:
        """How far each unknown may go. An x that passes near 0 must not be held there."""
        return jnp.maximum(self.units, padded(floors.sizes, self.units.size))

    def stiffness(self, floors: Floors) -> Array:
        """For each unknown, a second derivative that counts as large."""
        return positive_or(self.slopes / self.ranges(floors) + self.bends / self.units, 1)

    def yielding(self, stiffness: Array) -> Array:
        """How far each row would give way to a unit multiplier, with unknowns this stiff."""
        softness = padded(1 / stiffness, stiffness.size + self.rows.size)
        return self.matrix.mapped(jnp.square).times(softness)[stiffness.size :]


class Errors(NamedTuple):
    """How far a point is from the KKT equations, in multiples of what the test allows."""

    equations: Array
    """The worst entry of the Lagrangian's gradient, or the worst constraint."""
    gap: Array
    """The duality gap."""
    worst: Array
    """Of these two and the angles in the norms' cones, which the gap shows only squared."""
    resolution: Array
    """How much the value may change if each x changes by eps^FINE of its unit."""
    least_gain: Array
    """A value that is lower by more than this owes it neither to rounding nor to a floor."""
    tolerances: Array
    """For each constraint, the violation that counts as none."""

    @classmethod
    def of(cls, expansion: Expansion, cones: Cones, placed: Placed, floors: Floors) -> "Errors":
        outline, eps, gap = cones.outline, epsilon(placed.z), cones.gap()
        size, unknowns = outline.size, outline.unknowns
        slopes, bends, units = expansion.slopes, expansion.bends, expansion.units
        sizes = jnp.abs(placed.z)
        reach = eps**FINE * jnp.where(sizes > 0, jnp.minimum(units, _OFFSET), 0)
        change = dot((slopes + bends * reach / units)[:size], reach[:size])
        rounding = eps * (jnp.abs(placed.value) + dot(slopes, sizes))
        resolution = change + 4 * rounding + floors.value
        allowed = (
            eps**FINE * (slopes + bends)
            + floors.value / units
            + 4 * eps * _stirred(expansion, cones)
        )
        spans = expansion.spans[outline.constraints]
        tolerances = jnp.clip(100 * eps**FEASIBLE, eps**ROUNDING * spans, eps**FEASIBLE * spans)
        # Where the objective is flat, nothing balances the last push of a row that is idle.
        is_idle = jnp.where(
            cones.has_barrier,
            cones.slack > eps**COARSE * expansion.spans,
            jnp.abs(cones.multipliers) * expansion.spans <= eps**HALF * resolution,
        )
        push = padded(jnp.where(is_idle, cones.multipliers, 0), outline.equations, unknowns)
        without = expansion.residual - expansion.matrix.times(push)[:unknowns]
        residual = jnp.minimum(jnp.abs(expansion.residual), jnp.abs(without))
        equations = jnp.maximum(
            largest(residual / positive_or(allowed, 1)),
            largest(placed.infeasibility / positive_or(tolerances, eps**2)),
        )
        worst = jnp.maximum(equations, jnp.maximum(gap, cones.misalignment()) / resolution)
        least_gain = 10 * rounding + _HIDDEN_ROUNDING * (eps * jnp.abs(placed.value) + floors.value)
        return cls(equations, gap / resolution, worst, resolution, least_gain, tolerances)

    @property
    def noise(self) -> Array:
        """Values that differ by no more than this may be the same."""
        return _HIDDEN_ROUNDING * self.resolution

    @property
    def least_gap(self) -> Array:
        """There is no use in aiming below this."""
        return self.resolution / _HIDDEN_ROUNDING

    def are_final(self, least_before: Array, idle: Array) -> Array:
        """Whether the test is passed. Once errors stop falling, a gap within noise will do.

        In a degenerate cone the gap still falls then. It gets a few more steps, since what is
        left of it could be taken for the gain of a hidden slope.
        """
        widest = jnp.where(idle < _GAP_STEPS, 1, _HIDDEN_ROUNDING)
        is_good_enough = (self.equations <= 1) & (self.gap <= widest)
        return jnp.where(self.worst < least_before / 2, self.worst <= 1, is_good_enough)


def _stirred(expansion: Expansion, cones: Cones) -> Array | float:
    """For each unknown, its terms if each row of a norm had all of that norm's multipliers.

    Turning a cone leaves the rounding of its large entries in the small ones.
    """
    outline = cones.outline
    if not outline.norms:
        return 0.0
    wholes = outline.spread(outline.total(jnp.abs(cones.multipliers)))
    wholes = padded(jnp.where(outline.in_norms(), wholes, 0), outline.equations, outline.unknowns)
    return expansion.matrix.mapped(jnp.abs).times(wholes)[: outline.unknowns]
