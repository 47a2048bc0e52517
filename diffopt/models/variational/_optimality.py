"""Test a path for a minimum, with twice the polynomials and nodes that the solver had."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.linalg import combination, dot, epsilon, largest
from diffopt._base.tolerances import FINE, HALF, NEARBY
from diffopt._tracing.steady import steady
from diffopt.models.variational import _basis
from diffopt.models.variational._functional import Functional, integral
from diffopt.models.variational._neighbours import Neighbours, neighbours


class Optimality(NamedTuple):
    residual: Array
    """The left side of the Euler-Poisson equation (56), laid out like a path's coefficients.

    The rows of free initial values hold their natural boundary conditions.
    """
    relative: Array
    relative_as_solved: Array
    """The same for the solver's own polynomials and nodes."""
    quadrature_error: Array
    is_saddle: Array
    beside: Neighbours


def examine(functional: Functional, unknowns: Array, first: Array) -> Optimality:
    """`first` holds the unknowns that the solver started from."""
    fine = dataclasses.replace(functional, degree=2 * functional.degree + 1)
    padded = jnp.pad(unknowns, (0, fine.unknown_entries.size - unknowns.size))
    value, _, as_solved = _stationarity(functional, unknowns)
    fine_value, magnitude, residual = _stationarity(fine, padded)

    def local(t: Array, scaled: Array) -> tuple[Array, Array]:
        slope = jax.grad(steady(functional.density), argnums=1)
        curvature, gradient = jax.jacfwd(lambda y: (slope(t, y),) * 2, has_aux=True)(scaled)
        return gradient, jnp.where(jnp.isfinite(curvature), curvature, 0)

    jet = functional.jet(unknowns)
    gradients, curvatures = jax.vmap(local, (0, 1))(functional.times, jet)
    scales = _scales(functional, jet, largest(first), gradients, curvatures)
    energy = magnitude + epsilon(jet) ** HALF * largest(jet) * jnp.max(scales)
    beside = neighbours(functional, unknowns, largest(first))
    return Optimality(
        residual,
        _worst_component(residual, scales),
        _worst_component(as_solved, scales[: len(as_solved)]),
        _ratio(largest(jnp.stack([fine_value, beside.value]) - value), energy),
        _curves_down(functional, curvatures),
        beside,
    )


def _stationarity(functional: Functional, unknowns: Array) -> tuple[Array, Array, Array]:
    objective = steady(lambda unknowns: integral(unknowns, functional))
    (value, sizes), gradient = jax.value_and_grad(objective, has_aux=True)(unknowns)
    across = _across(functional)
    return value, sizes.value, functional.placed(gradient - dot(across, dot(gradient, across)))


def _across(functional: Functional) -> Array:
    """Orthonormal columns that span the changes which the right end forbids."""
    return functional.constant(np.linalg.qr(functional.normals().T)[0])


def _scales(
    functional: Functional, jet: Array, first_size: Array, gradients: Array, curvatures: Array
) -> Array:
    """For each entry of the residual, what an error as large as the derivatives would make it.

    That is their size times F_zz, which neither a constant nor a total derivative added to F
    changes. An allowance for rounding is added. It must be tight, or a stiff term in x would
    excuse any error in z.
    """
    order, degree, share = functional.order, functional.degree, epsilon(jet) ** NEARBY

    def mean(values: Array) -> Array:
        return combination(functional.weights, values)

    sizes = mean(jnp.abs(jnp.swapaxes(jet, 0, 1)))
    # The geometric mean, because in an arithmetic one a stiff stretch would hide a soft one.
    stiffness = jnp.exp(mean(jnp.log(jnp.abs(jnp.diagonal(curvatures[:, -1, :, -1], 0, 1, 2)))))

    # A derivative inherits the rounding of higher ones, which is excused only within the tolerance.
    own = jnp.maximum(lax.cummax(jnp.max(sizes, axis=1)), epsilon(jet) * first_size)
    inherited = jnp.minimum(share * jnp.maximum(largest(jet), first_size), own)
    coupling, terms = mean(jnp.abs(curvatures)).sum(-1), share * mean(jnp.abs(gradients))
    # Each integration damps a polynomial by at least its degree; the end conditions mix the first.
    degrees = np.arange(-order, 2 * degree + 2)[:, None]
    damping = np.where(degrees < order, 1.0, degrees) ** np.arange(-order, 1)
    solved, added = (
        dot(functional.constant(rows), terms + dot(coupling, blur))
        for rows, blur in zip(
            np.split(damping, [order + degree + 1]), (inherited, share * own), strict=True
        )
    )
    return (stiffness * jnp.max(sizes[1:], axis=0))[None] + jnp.concatenate([solved, added])


def _worst_component(residual: Array, scales: Array) -> Array:
    return jnp.max(jnp.linalg.norm(_ratio(residual, scales), axis=0))


def _ratio(error: Array, scale: Array) -> Array:
    return jnp.where(error == 0, 0, error / scale)


def _curves_down(functional: Functional, curvatures: Array) -> Array:
    """Whether the second variation is clearly negative for some admissible change."""
    table = functional.constant(_basis.at_nodes(functional.order, functional.degree))
    hessian = jnp.einsum(
        "q,jqa,qjckd,kqb->acbd", functional.weights, table, curvatures, table, precision="highest"
    )
    entries, across = functional.unknown_entries, _across(functional)
    hessian = hessian.reshape(table.shape[-1] * functional.width, -1)[entries][:, entries]
    floats = jnp.finfo(hessian.dtype)
    shift = floats.eps**FINE * jnp.linalg.norm(hessian) + floats.tiny**0.5
    for _ in range(2):
        hessian = (hessian - dot(across, dot(across.T, hessian))).T
    factor = jnp.linalg.cholesky(hessian + shift * jnp.eye(entries.size, dtype=hessian.dtype))
    return jnp.any(jnp.isnan(factor))
