"""Orthonormal Legendre polynomials on [0, 1], their integrals, and Gauss quadrature."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre


def norms(count: int) -> np.ndarray:
    """The factors that give the first Legendre polynomials unit length."""
    return np.sqrt(2 * np.arange(count) + 1)


@functools.cache
def series(order: int, degree: int) -> np.ndarray:
    """Entry [k] turns a path's coefficients into the Legendre series of its derivative k.

    The coefficients are the `order` initial values, then the orthonormal expansion of the highest
    derivative.
    """
    count = order + degree + 1
    table = np.zeros((order + 1, count, count))
    table[order, : degree + 1, order:] = np.diag(norms(degree + 1))
    for k in reversed(range(order)):
        table[k] = legendre.legint(table[k + 1], lbnd=-1, scl=0.5)[:count]
        table[k, 0, k] = 1
    return table


@functools.cache
def quadrature(order: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights that are exact for an integrand of degree 4 in the path."""
    count = 2 * (order + degree + 1)
    nodes, _ = legendre.leggauss(count)
    # Christoffel's sums lose fewer digits than NumPy's weights, whose error looks like a gradient.
    return (nodes + 1) / 2, 1 / np.sum(
        (legendre.legvander(nodes, count - 1) * norms(count)) ** 2, 1
    )


@functools.cache
def at_nodes(order: int, degree: int) -> np.ndarray:
    """Entry [k] turns a path's coefficients into its derivative k at the nodes."""
    nodes, _ = quadrature(order, degree)
    return legendre.legvander(2 * nodes - 1, order + degree) @ series(order, degree)


@functools.cache
def lopsided_rule(order: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, weights and the table of `at_nodes`, for the rule on each side of the golden cut."""
    (nodes, weights), cut = quadrature(order, degree), (3 - 5**0.5) / 2
    nodes, weights = np.r_[cut * nodes, cut + (1 - cut) * nodes], np.kron([cut, 1 - cut], weights)
    return nodes, weights, legendre.legvander(2 * nodes - 1, order + degree) @ series(order, degree)


def to_nodes(degree: int) -> np.ndarray:
    """The rotation of an expansion into its values at Gauss nodes, times the roots of weights."""
    nodes, weights = legendre.leggauss(degree + 1)
    return np.sqrt(weights / 2)[:, None] * legendre.legvander(nodes, degree) * norms(degree + 1)


def evaluate(terms: Array, share: Array) -> Array:
    """A Legendre series at points of [0, 1], by Clenshaw's rule: the axes of `share` lead."""
    x = jnp.reshape(2 * share - 1, share.shape + (1,) * (terms.ndim - 1))

    def add_term(sums: tuple[Array, Array], item: tuple[Array, Array]) -> tuple:
        term, j = jnp.broadcast_to(item[0], sums[0].shape), item[1]
        total = term + (2 * j + 1) / (j + 1) * x * sums[0] - (j + 1) / (j + 2) * sums[1]
        return (total, sums[0]), None

    zero = jnp.zeros(share.shape + terms.shape[1:], terms.dtype)
    items = terms, jnp.arange(len(terms), dtype=terms.dtype)
    return lax.scan(add_term, (zero, zero), items, reverse=True)[0][0]
