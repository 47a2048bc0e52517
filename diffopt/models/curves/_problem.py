"""A fitting problem, moved to the origin and scaled to a chord of 1."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.linalg import epsilon, largest
from diffopt._problem.status import Status, first_status
from diffopt.models.curves import _equations
from diffopt.models.curves._polynomial import largest_size, stretched
from diffopt.models.curves._quadrature import FINER, Rule

LONGEST = 1000.0
"""In chords. No fit is longer."""


class Request(NamedTuple):
    """What the user asked for, in the user's units, with positions taken from the start's."""

    origin: Array
    start: Array
    end: Array
    control: Array | None
    """None in a cubic problem, whose ends have a curvature instead."""
    max_length: Array
    max_curvature: Array

    @property
    def chord(self) -> Array:
        return jnp.hypot(self.end[0], self.end[1])


class Attempt(NamedTuple):
    """A candidate for the solution, and the verdict on it."""

    unknowns: Array
    """(a, b, c, S), and s_p in a quadratic problem."""
    residual: Array
    status: Array

    @property
    def solved(self) -> Array:
        return self.status == Status.CONVERGED.value


class Problem(NamedTuple):
    """A request at unit chord. Each angle lies within half a turn of the chord's heading."""

    start: Array
    end: Array
    control: Array | None
    heading: Array
    max_length: Array
    """At most LONGEST."""
    max_curvature: Array

    @property
    def is_finite(self) -> Array:
        data = [row for row in (self.start, self.end, self.control) if row is not None]
        return jnp.all(jnp.isfinite(jnp.concatenate(data)))

    def residuals(self, unknowns: Array, rule: Rule) -> Array:
        return _equations.residuals(unknowns, self.start, self.end, self.control, rule)

    def curvature(self, unknowns: Array) -> Array:
        return _equations.curvature_of(unknowns, self.start)

    def excess(self, unknowns: Array) -> Array:
        """By what share each of the user's limits is exceeded."""
        length = unknowns[3]
        sharpest = largest_size(stretched(self.curvature(unknowns), length)) / length
        return jnp.stack([length / self.max_length, sharpest / self.max_curvature]) - 1

    def judge(self, unknowns: Array, tolerance: float, rule: Rule = FINER) -> Attempt:
        """The one test of success. No route solves with `rule`, so it checks the quadrature too."""
        residual = largest(self.residuals(unknowns, rule))
        passes = (residual <= tolerance) & jnp.all(self.excess(unknowns) <= tolerance)
        if self.control is not None:
            passes &= (unknowns[4] >= 0) & (unknowns[4] <= unknowns[3])
        status = first_status(
            (~self.is_finite, Status.NON_FINITE),
            (passes & (unknowns[3] > 0), Status.CONVERGED),
            otherwise=Status.INFEASIBLE,
        )
        return Attempt(unknowns, residual, status)


@jax.jit
def scaled(request: Request) -> Problem:
    chord = request.chord
    heading = lax.stop_gradient(jnp.arctan2(request.end[1], request.end[0]))

    def near_heading(angle: Array) -> Array:
        # The margin keeps headings that are equal up to rounding on one side of the cut.
        turns = lax.stop_gradient(angle - heading) / math.tau
        whole = jnp.sign(turns) * jnp.floor(jnp.abs(turns) + 0.5 - 64 * epsilon(angle))
        return angle - math.tau * whole

    def pose(row: Array) -> Array:
        return jnp.concatenate([row[:2] / chord, near_heading(row[2:3]), row[3:] * chord])

    control = request.control
    if control is not None:
        control = jnp.stack([control[0] / chord, near_heading(control[1])])
    limits = jnp.minimum(request.max_length / chord, LONGEST), request.max_curvature * chord
    start, end = pose(request.start), pose(request.end)
    return Problem(start, end, control, heading, *lax.stop_gradient(limits))
