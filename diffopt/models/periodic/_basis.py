"""Basis images: products of Legendre polynomials, and whatever the user adds."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike

MAX_DEGREE = 10
_BAND_PIXELS = 1 << 15


def polynomial_basis(shape: tuple[int, int], degree: int) -> np.ndarray:
    """The polynomials up to a total `degree`, as images: shape `(count, *shape)`.

    They are products of Legendre polynomials in x and y, which run from -1 to 1 between the
    image's edges, in order of degree: 1, x, y, P2(x), x y, P2(y), and so on.

    >>> polynomial_basis((2, 4), degree=1)[1]
    array([[-0.75, -0.25,  0.25,  0.75],
           [-0.75, -0.25,  0.25,  0.75]])
    """
    if len(shape) != 2 or degree < 0:
        raise ValueError(f"need a shape (height, width) and a degree >= 0; got {shape}, {degree}")
    down, across = term_degrees(degree)
    vertical = _legendre(np.arange(shape[0]), shape[0], degree)[down]
    horizontal = _legendre(np.arange(shape[1]), shape[1], degree)[across]
    return vertical[:, :, None] * horizontal[:, None, :]


def term_degrees(degree: int) -> np.ndarray:
    """The degree in y and the degree in x of each polynomial."""
    return np.array([(i, total - i) for total in range(degree + 1) for i in range(total + 1)]).T


def _legendre(positions: np.ndarray, length: int, degree: int = MAX_DEGREE) -> np.ndarray:
    return legvander((2 * positions + 1) / length - 1, degree).T


_DOWN, _ACROSS = term_degrees(MAX_DEGREE)


@dataclass(frozen=True)
class Basis:
    """The polynomials up to `MAX_DEGREE`, then the user's images, evaluated only where needed."""

    shape: tuple[int, int]
    extra: np.ndarray

    @property
    def size(self) -> int:
        return len(_DOWN) + len(self.extra)

    def terms(self, degree: int, *, finest: float = 4.0, extra: bool = True) -> np.ndarray:
        """Which terms have at most this degree, and no detail finer than `finest` pixels."""
        down, across = (max(2, length / finest) for length in self.shape)
        chosen = (degree >= _DOWN + _ACROSS) & (down >= _DOWN) & (across >= _ACROSS)
        return np.concatenate([chosen, np.full(len(self.extra), extra)])

    def degree(self, coefficients: np.ndarray) -> int:
        """The highest degree of the polynomials that these coefficients use."""
        return int((_DOWN + _ACROSS)[coefficients[: len(_DOWN)] != 0].max(initial=0))

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Every term at the given pixels: shape `(size, pixels)`."""
        vertical, horizontal = map(_legendre, (rows, columns), self.shape)
        added = self.extra[:, rows.astype(int), columns.astype(int)]
        return np.concatenate([vertical[_DOWN] * horizontal[_ACROSS], added])

    def field(self, coefficients: np.ndarray, rows: Any, columns: Any) -> np.ndarray:
        """Combinations of the terms, one a row of `coefficients`, on a grid of whole pixels."""
        square = np.zeros((*coefficients.shape[:-1], MAX_DEGREE + 1, MAX_DEGREE + 1))
        square[..., _DOWN, _ACROSS] = coefficients[..., : len(_DOWN)]
        field = self._factors[0][:, rows].T @ square @ self._factors[1][:, columns]
        if len(self.extra):
            added = self.extra[:, rows][..., columns]
            field += np.tensordot(coefficients[..., len(_DOWN) :], added, axes=1)
        return field

    def bands(self, coefficients: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """`field` on the whole image, in bands of rows that fit the processor's cache."""
        step = max(1, _BAND_PIXELS // self.shape[1])
        for band in (slice(top, top + step) for top in range(0, self.shape[0], step)):
            yield band, self.field(coefficients, band, slice(None))

    def frequency(self, phases: np.ndarray) -> np.ndarray:
        """The mean frequency of each phase, down and across, in cycles a pixel."""
        down, across = (np.linspace(0, length - 1, 5, dtype=int) for length in self.shape)
        turns = self.field(phases, down, across) / (2 * np.pi)
        rises = [turns[..., -1, :] - turns[..., 0, :], turns[..., -1] - turns[..., 0]]
        return np.stack(rises, axis=-2).mean(axis=-1) / (np.array(self.shape) - 1)

    @cached_property
    def _factors(self) -> list[np.ndarray]:
        return [_legendre(np.arange(length), length) for length in self.shape]


def scaled_images(extra: ArrayLike | None, shape: tuple[int, int]) -> np.ndarray:
    """The user's basis images, scaled to the size of the polynomials."""
    if extra is None:
        return np.zeros((0, *shape))
    images = np.array(extra, float, ndmin=3)
    if images.shape[1:] != shape:
        raise ValueError(
            f"extra_basis must have shape (count, {shape[0]}, {shape[1]}), like the "
            f"image; got {images.shape}"
        )
    if not np.isfinite(images).all():
        raise ValueError("extra_basis holds NaN or infinite values")
    largest = np.abs(images).max(axis=(1, 2), keepdims=True)
    return images / np.where(largest > 0, largest, 1)
