"""Paths beside a solution, for what its derivatives do not show.

A kink or a flat saddle has a lower path beside it though the Euler-Poisson equation holds. The
integrals here have nodes that are not symmetric, so a jump in the integrand shows in them too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.linalg import dot, epsilon, largest, positive_or
from diffopt._base.tolerances import FINE
from diffopt._tracing.steady import steady
from diffopt.models.variational import _basis
from diffopt.models.variational._functional import Functional

_DIRECTIONS = 8
"""For each component: those of the lowest degrees."""
_DISTANCES = 1e-3, 1e-5, 1e-7
"""As shares of the unknowns. They are short, as the minimum need only be local."""


class Neighbours(NamedTuple):
    value: Array
    """The integral along the path itself."""
    is_lower: Array
    lowest: Array
    """The unknowns of the neighbour that is furthest below."""


def neighbours(functional: Functional, unknowns: Array, first_size: Array) -> Neighbours:
    nodes, weights, table = map(
        functional.constant, _basis.lopsided_rule(functional.order, functional.degree)
    )
    times = functional.interval[0] + functional.length * nodes

    @steady
    def integral(unknowns: Array) -> tuple[Array, Array]:
        jet = jnp.tensordot(table, functional.coefficients(unknowns), 1, precision="highest")
        values = jax.vmap(functional.density, (0, 1))(times, jet)
        return dot(weights, values), dot(weights, jnp.abs(values))

    (value, size), gradient = jax.value_and_grad(integral, has_aux=True)(unknowns)
    scale = positive_or(jnp.maximum(largest(unknowns), epsilon(unknowns) * first_size), 1)
    shifts = scale * functional.constant(_shifts(functional))
    values, sizes = lax.map(lambda shift: integral(unknowns + shift), shifts)
    # The slope is within the tolerance already, so what it gains is not held against the path.
    noise = epsilon(value) ** FINE * (size + sizes + dot(jnp.abs(gradient), jnp.abs(unknowns)))
    gains = jnp.nan_to_num(value - values - noise - 2 * jnp.abs(dot(shifts, gradient)))
    return Neighbours(value, jnp.max(gains) > 0, unknowns + shifts[jnp.argmax(gains)])


def _shifts(functional: Functional) -> np.ndarray:
    """Each meets the end conditions."""
    free = functional.free_changes().T
    count = min(len(free), _DIRECTIONS * functional.width)
    directions = np.vstack([free[:count], free[:count].sum(axis=0) / count**0.5])
    return np.kron(np.outer(_DISTANCES, [1, -1]).reshape(-1, 1), directions)
