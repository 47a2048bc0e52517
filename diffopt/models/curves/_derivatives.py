"""Derivatives of a fit, by the implicit function theorem on its equations."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from diffopt._base.linalg import dot, epsilon, largest
from diffopt._base.tolerances import FINE
from diffopt.models.curves._problem import Problem
from diffopt.models.curves._quadrature import ACCURATE

Tree = TypeVar("Tree")


@jax.custom_jvp
def as_root(unknowns: Array, problem: Problem) -> Array:
    """`unknowns`, moving with the problem so that the residuals stay 0.

    A solution is an isolated root, so limits only choose among solutions and move none.
    """
    return unknowns


@as_root.defjvp
def _as_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, unknowns = primals[1], as_root(*primals)  # the call makes higher derivatives right
    inverse = jnp.linalg.inv(jax.jacfwd(problem.residuals)(unknowns, ACCURATE))
    _, change = jax.jvp(lambda p: p.residuals(unknowns, ACCURATE), (problem,), (tangents[1],))
    is_regular = largest(inverse) < epsilon(inverse) ** -FINE
    return unknowns, -dot(inverse, change) * _one_or_nan(is_regular, inverse)


def differentiable_if(valid: Array, tree: Tree) -> Tree:
    """The same floating arrays, whose derivatives are NaN unless `valid`."""
    return jax.tree.map(lambda leaf: _with_slope(leaf, _one_or_nan(valid, leaf)), tree)


def _one_or_nan(valid: Array, like: Array) -> Array:
    return jnp.where(valid, jnp.ones((), like.dtype), jnp.nan)


@jax.custom_jvp
def _with_slope(value: Array, slope: Array) -> Array:
    return value


@_with_slope.defjvp
def _with_slope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _with_slope(*primals), primals[1] * tangents[0]
