"""A path in polynomial pieces, and the meshes that it lives on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from diffopt.models.variational import _basis

NARROWEST = 2.0**-46
"""As a share of the interval. Knots are dyadic, so widths and their sums are exact."""

Derivatives = Callable[[np.ndarray], np.ndarray]
"""From shares of the interval to x and its derivatives there: [derivative, *share, component]."""


class Pieces(NamedTuple):
    knots: np.ndarray
    """Shares of the interval, from 0 to 1."""
    coefficients: np.ndarray
    """[piece, term, component]: the initial values, then the highest derivative's expansion."""
    length: float
    order: int

    @property
    def degree(self) -> int:
        return self.coefficients.shape[1] - self.order - 1

    @property
    def series(self) -> np.ndarray:
        """Legendre series, indexed [derivative, piece, term, component]."""
        table = _basis.series(self.order, self.degree)[:, None]
        return applied(table, self.length * np.diff(self.knots), self.coefficients)

    def within_each(self, shares: np.ndarray) -> np.ndarray:
        """The derivatives at these shares of every piece: [derivative, piece, share, component]."""
        return legendre.legvander(2 * shares - 1, self.order + self.degree) @ self.series

    def at(self, shares: np.ndarray) -> np.ndarray:
        piece = np.clip(np.searchsorted(self.knots, shares, "right") - 1, 0, len(self.knots) - 2)
        local = (shares - self.knots[piece]) / np.diff(self.knots)[piece]
        values = legendre.legvander(2 * local - 1, self.order + self.degree)
        return np.sum(values[..., None] * self.series[:, piece], axis=-2)


def applied(table: np.ndarray, durations: Any, coefficients: Any) -> Any:
    """[derivative, piece, row, component], from a `_basis` table [derivative, piece, row, term].

    The table is for a piece of duration 1. It works on arrays of NumPy and of JAX.
    """
    order = len(table) - 1
    rank = np.minimum(np.arange(table.shape[-1]), order)
    powers = np.maximum(rank - np.arange(order + 1)[:, None], 0).astype(float)
    scaled = (durations[None, :, None] ** powers[:, None, :])[..., None] * coefficients[None]
    return (table[..., None] * scaled[:, :, None]).sum(axis=3)


def projected(path: Derivatives, knots: np.ndarray, length: float, degree: int) -> Pieces:
    """The pieces that start as `path` does, and have the nearest highest derivative."""
    nodes, weights = _basis.quadrature(0, degree)
    highest = path(knots[:-1, None] + np.diff(knots)[:, None] * nodes)[-1]
    basis = legendre.legvander(2 * nodes - 1, degree) * _basis.norms(degree + 1)
    initial = path(knots[:-1])[:-1].swapaxes(0, 1)
    coefficients = np.concatenate([initial, (basis.T * weights) @ highest], axis=1)
    return Pieces(knots, coefficients, length, initial.shape[1])


def padded(knots: np.ndarray, count: int) -> np.ndarray:
    """The widest pieces halved until there are `count`, so that meshes share a compilation."""
    while len(knots) <= count:
        widest = np.argmax(np.diff(knots))
        knots = np.insert(knots, widest + 1, knots[widest : widest + 2].mean())
    return knots


def cuts(knots: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Knots that split the chosen pieces. Those at the ends, where slopes blow up, split twice."""
    left, widths = knots[:-1][chosen], np.diff(knots)[chosen]
    right = left + widths
    middles = left + widths / 2
    return np.r_[left, right, middles, widths[left == 0] / 4, 1 - widths[right == 1] / 4]
