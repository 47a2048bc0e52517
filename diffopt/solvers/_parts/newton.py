"""Primal-dual Newton directions for the lifted problem (Nocedal and Wright, chapter 19)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import select, when
from diffopt._base.linalg import dot, epsilon, padded, positive_or
from diffopt._base.tolerances import COARSE, HALF, LOCATED
from diffopt._optimality.certificate import Expansion, Floors
from diffopt._optimality.cones import Cones

_SHIFT_GROWTH = 8
_MAX_SHIFT = 1e3
"""A shift of 1 makes the Hessian diagonally dominant, so only NaN gets this far."""
_POOR_STEP = 0.1
_FAIR_STEP = 0.3
_MAX_RISE = 10
"""Of the barrier, in one step."""


class Direction(NamedTuple):
    z: Array
    slack: Array
    multipliers: Array


class NewtonSystem(NamedTuple):
    expansion: Expansion
    cones: Cones
    factors: Any
    diagonal: Array
    """That of the factors, which is regularised so that they need no pivoting."""
    wanted: Array
    shift: Array
    """The multiple of its own row sums that made the Hessian positive definite along the kinks."""

    @classmethod
    def of(
        cls,
        expansion: Expansion,
        cones: Cones,
        floors: Floors,
        least_barrier: Array,
        damping: Array,
        last_shift: Array,
    ) -> "NewtonSystem":
        eps, size, matrix = epsilon(damping), expansion.units.size, expansion.matrix
        ranges, stiffness = expansion.ranges(floors), expansion.stiffness(floors)
        slopes, bends = expansion.slopes / ranges, expansion.bends / expansion.units
        compliance = jnp.where(cones.has_barrier, cones.scaling**2, 0)
        # Stable factors need a product of the two regularisations above eps, each in its own scale.
        dual = positive_or(compliance + eps**LOCATED * expansion.yielding(stiffness), 1)
        primal = positive_or(eps**HALF * slopes + 16 * eps * bends, 1)

        # Along a flat floor without end, even the least barrier would push x off to infinity.
        tether = padded(least_barrier / ranges[: floors.sizes.size] ** 2, size)

        def diagonals(shift: Array) -> tuple[Array, Array]:
            added = (shift + damping) * stiffness + tether
            return jnp.concatenate([primal + added, -dual]), jnp.concatenate([added, -compliance])

        def attempt(carry: Any) -> Any:
            shift, first = carry[0], jnp.maximum(last_shift / 3, eps**HALF)
            shift = jnp.where(shift < 0, 0, jnp.where(shift == 0, first, _SHIFT_GROWTH * shift))
            return shift, *matrix.factor(diagonals(shift)[0])

        start = -jnp.ones_like(damping), matrix.blank_factors(), False
        shift, factors, _ = lax.while_loop(lambda c: ~c[2] & (c[0] < _MAX_SHIFT), attempt, start)
        return cls(expansion, cones, factors, *diagonals(shift), shift)

    def solve(self, residual: Array, infeasibility: Array, centring: Array) -> Direction:
        right = -jnp.concatenate([residual, infeasibility + centring])
        solution = self.expansion.matrix.solve(self.factors, self.diagonal, self.wanted, right)
        z, multipliers = jnp.split(solution, [residual.size])
        return Direction(z, centring + self.wanted[residual.size :] * multipliers, multipliers)

    def toward(self, centring: Array) -> Direction:
        return self.solve(self.expansion.residual, self.expansion.rows + self.cones.slack, centring)

    def predictor(self) -> Direction:
        """To the solution itself, with no barrier."""
        return self.toward(-self.cones.slack)

    def barrier(self, predictor: Direction) -> Array:
        """Mehrotra's choice. Steps jam at the boundary if it is too small, so it rises when the
        predictor does, and stays near what the curvature and the residual are worth."""
        cones, expansion, gap = self.cones, self.expansion, self.cones.gap()
        primal, dual = self._longest(predictor, 1.0)
        slack = cones.slack + primal * predictor.slack
        predicted = cones.sum(slack * (cones.multipliers + dual * predictor.multipliers))
        chosen = gap * jnp.clip(predicted / positive_or(gap, 1), 0, 1) ** 3
        jam = jnp.minimum(_POOR_STEP / jnp.minimum(primal, dual), _MAX_RISE)
        chosen = jnp.where(jam > 1, jam * gap, chosen)
        step = padded(predictor.z, self.wanted.size)
        curvature = dot(step, expansion.matrix.times(step) + self.wanted * step)
        unbalanced = dot(jnp.abs(expansion.residual), expansion.units)
        chosen = jnp.maximum(chosen, jnp.minimum(curvature / 10, _MAX_RISE * gap))
        return jnp.maximum(chosen, jnp.minimum(unbalanced / 10, gap / 2)) / cones.degree

    def corrector(self, barrier: Array, predictor: Direction, noise: Array) -> Direction:
        """With Mehrotra's second-order term, unless that spoils the direction."""
        direction = self.toward(
            self.cones.centring(barrier, predictor.slack, predictor.multipliers)
        )
        infeasibility = jnp.abs(self.expansion.rows + self.cones.slack)
        allowed = noise + dot(
            jnp.abs(self.cones.multipliers + direction.multipliers), infeasibility
        )
        is_poor = ~(self.slope(barrier, direction) < allowed)
        is_poor |= self._longest(direction, 1.0)[0] < _POOR_STEP
        zero = jnp.zeros_like(predictor.slack)
        return when(
            is_poor, lambda _: self.toward(self.cones.centring(barrier, zero, zero)), direction
        )

    def slope(self, barrier: Array, direction: Direction) -> Array:
        """Of the objective with the barrier."""
        own = dot(self.expansion.gradient, direction.z)
        return own - barrier * self.cones.log_slope(direction.slack)

    def lengths(self, direction: Direction, error: Array) -> tuple[Array, Array]:
        """The primal and the dual step, which go nearer to the boundary as the error falls. They
        are the same unless one is short, since unequal ones bring back some of the residual."""
        primal, dual = self._longest(direction, 1 - jnp.clip(error, epsilon(error) ** COARSE, 0.01))
        both = jnp.minimum(primal, dual)
        return select(both > _FAIR_STEP, (both, both), (primal, dual))

    def _longest(self, direction: Direction, share: Array | float) -> tuple[Array, Array]:
        """The primal and dual step, at most 1, that go this share of the way to the boundary."""
        primal, dual = self.cones.rates(direction.slack, direction.multipliers)
        return jnp.minimum(1, share / primal), jnp.minimum(1, share / dual)
