"""Test a path for a minimum, with twice the polynomials and nodes that the solver had."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._linalg import dot, epsilon, largest
from diffopt._steady import steady
from diffopt.models.variational import _basis
from diffopt.models.variational._functional import Functional, integral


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
    reach = jnp.maximum(largest(jet), largest(first))
    scale = _scale(functional.weights, jet, reach, gradients, curvatures)
    energy = magnitude + reach * jnp.max(scale) * epsilon(jet) ** 0.5
    return Optimality(
        residual,
        jnp.max(_ratio(jnp.linalg.norm(residual, axis=0), scale)),
        jnp.max(_ratio(jnp.linalg.norm(as_solved, axis=0), scale)),
        _ratio(jnp.abs(fine_value - value), energy),
        _curves_down(functional, curvatures),
    )


def _stationarity(functional: Functional, unknowns: Array) -> tuple[Array, Array, Array]:
    objective = steady(lambda unknowns: integral(unknowns, functional))
    (value, magnitude), gradient = jax.value_and_grad(objective, has_aux=True)(unknowns)
    across = _across(functional)
    return value, magnitude, functional.placed(gradient - dot(across, dot(gradient, across)))


def _across(functional: Functional) -> Array:
    """Orthonormal columns that span the changes which the right end forbids."""
    return functional.constant(np.linalg.qr(functional.normals().T)[0])


def _scale(weights: Array, jet: Array, reach: Array, gradients: Array, curvatures: Array) -> Array:
    """For each component, the residual that an error as large as its derivatives would leave.

    That is their size times F_zz, which neither a constant nor a total derivative added to F
    changes. A small share of all the terms of the equation is added, to allow for their rounding.
    """

    def mean(values: Array) -> Array:
        return jnp.tensordot(weights, values, 1)

    size = jnp.max(mean(jnp.abs(jnp.swapaxes(jet[1:], 0, 1))), axis=0)
    # The geometric mean, because in an arithmetic one a stiff stretch would hide a soft one.
    stiffness = jnp.exp(mean(jnp.log(jnp.abs(jnp.diagonal(curvatures[:, -1, :, -1], 0, 1, 2)))))
    terms = mean(jnp.abs(gradients)).sum(0) + reach * mean(jnp.abs(curvatures)).sum((0, 2, 3))
    return stiffness * size + epsilon(jet) ** 0.35 * terms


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
    shift = floats.eps**0.7 * jnp.linalg.norm(hessian) + floats.tiny**0.5
    for _ in range(2):
        hessian = (hessian - dot(across, dot(across.T, hessian))).T
    factor = jnp.linalg.cholesky(hessian + shift * jnp.eye(entries.size, dtype=hessian.dtype))
    return jnp.any(jnp.isnan(factor))
