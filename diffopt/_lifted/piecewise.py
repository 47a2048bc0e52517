"""Piecewise parabolas of one value, such as `where` spells out, and their kinks.

Each entry has its own breaks and coefficients, along a last axis that may also be of length 1.
"""

from typing import Any, NamedTuple

import numpy as np

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Builder, stacked
from diffopt._lifted.operations import SQUARE, Spline
from diffopt._lifted.patterns import TooLargeError

_MAX_BREAKS = 16
_MAX_HINGES = 200_000
_ROUNDINGS = 8 * float(np.finfo(float).eps)


class NotPiecewiseError(Exception):
    """The result is of a higher degree, has a break at an irrational place, or jumps."""


class Piecewise(NamedTuple):
    breaks: np.ndarray
    """[break, entry], rising. Those that an entry does not need are inf."""
    coefficients: np.ndarray
    """[power, piece, entry]."""

    @classmethod
    def line(cls, shift: Any, slope: Any = 0.0) -> "Piecewise":
        parts = np.broadcast_arrays(np.ravel(shift), slope, 0.0)
        return cls(np.empty((0, 1)), np.array(parts, float)[:, None])

    def _on(self, breaks: np.ndarray) -> np.ndarray:
        """The coefficients between breaks among which are its own."""
        lefts = np.vstack([np.full((1, breaks.shape[1]), -np.inf), breaks])
        own = np.where(self.breaks == np.inf, np.nan, self.breaks)
        pieces = (lefts[:, None] >= own[None]).sum(axis=1)
        return np.take_along_axis(self.coefficients, pieces[None], axis=1)

    def _beside(self, other: "Piecewise") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        breaks = _merged(self.breaks, other.breaks)
        return breaks, self._on(breaks), other._on(breaks)

    def plus(self, other: "Piecewise", sign: float = 1) -> "Piecewise":
        breaks, a, b = self._beside(other)
        return Piecewise(breaks, a + sign * b)

    def times(self, other: "Piecewise") -> "Piecewise":
        breaks, (a0, a1, a2), (b0, b1, b2) = self._beside(other)
        if (a2 * b2).any() or (a2 * b1 + a1 * b2).any():
            raise NotPiecewiseError
        return Piecewise(
            breaks, np.array([a0 * b0, a0 * b1 + a1 * b0, a0 * b2 + a1 * b1 + a2 * b0])
        )

    def stepped(self, step: Any) -> "Piecewise":
        """A function of its sign alone."""
        constant, slope, square = self.coefficients
        if square.any():
            raise NotPiecewiseError
        roots = -constant / slope
        ends = _ends(self.breaks)
        breaks = _merged(
            self.breaks, np.where((ends[:-1] < roots) & (roots < ends[1:]), roots, np.inf)
        )
        (constant, slope, _), lefts = self._on(breaks), _ends(breaks)[:-1]
        signs = np.where(slope == 0, constant, np.where(lefts >= -constant / slope, slope, -slope))
        values = step(signs).astype(float)
        return Piecewise(breaks, np.array([values, 0 * values, 0 * values]))

    def picking(self, if_one: "Piecewise", if_zero: "Piecewise") -> "Piecewise":
        if self.coefficients[1:].any():  # the switch is itself the value that the chain begins with
            raise NotPiecewiseError
        breaks = _merged(_merged(self.breaks, if_one.breaks), if_zero.breaks)
        is_one = self._on(breaks)[0] != 0
        return Piecewise(breaks, np.where(is_one, if_one._on(breaks), if_zero._on(breaks)))

    def _without_slivers(self, blur: np.ndarray) -> np.ndarray:
        """The coefficients, where a piece between two roundings of one break is as the last."""
        pieces = [self.coefficients[:, 0]]
        for index, width in enumerate(np.diff(_ends(self.breaks)[1:], axis=0), 1):
            is_sliver = width <= blur + _ROUNDINGS * abs(self.breaks[index - 1])
            pieces.append(np.where(is_sliver, pieces[-1], self.coefficients[:, index]))
        return np.stack(np.broadcast_arrays(*pieces), axis=1)

    def built(self, builder: Builder, base: Affine, tolerance: float) -> Affine:
        """As a hinge at each jump of the slope, and a rest that has none.

        The hinges open away from 0, so that a far break adds nothing large that must cancel.
        """
        used = np.isfinite(self.breaks)
        blur = _ROUNDINGS * abs(base.offset.ravel())  # of breaks that were found from offsets
        breaks, pieces = np.where(used, self.breaks, 0), self._without_slivers(blur)
        powers = np.array([np.ones_like(breaks), breaks, breaks**2])
        rates = np.array([0 * breaks, np.ones_like(breaks), 2 * breaks])
        bends = np.array([0 * breaks, 0 * breaks, np.full_like(breaks, 2)])
        jumps, kinks = (
            _change(pieces, terms, tolerance * abs(terms) + blur * abs(slopes)) * used
            for terms, slopes in [(powers, rates), (rates, bends)]
        )
        if jumps.any() or not np.isfinite(pieces).all():
            raise NotPiecewiseError
        flat, sides = base.reshaped(-1), np.where(breaks < 0, -1.0, 1.0)
        total = Affine.of(np.zeros(base.size))
        for index in np.flatnonzero(kinks.any(axis=1)):
            kink, side, place = kinks[index], sides[index], breaks[index]
            total += builder.maximum(stacked((flat - place) * side, 0.0)) * kink
            is_beyond = (np.arange(len(breaks) + 1)[:, None] > index) == (side > 0)
            slope = is_beyond * kink * side
            pieces = pieces - np.array([-slope * place, slope, 0 * slope])
        if np.ptp(pieces[2], axis=0).any():
            table = [*self.breaks, *pieces.swapaxes(0, 1).reshape(-1, pieces.shape[-1])]
            return (total + builder.each(Spline(len(breaks)), flat, *table)).reshaped(base.shape)
        middle = (self.breaks < 0).sum(axis=0)
        constant, slope, square = np.take_along_axis(pieces, middle[None, None], axis=1)[:, 0]
        total += builder.each(SQUARE, flat) * square + flat * slope + constant
        return total.reshaped(base.shape)


def polyline(
    builder: Builder, at: Affine, knots: np.ndarray, heights: np.ndarray, goes_on: np.ndarray
) -> Affine:
    """Its first side, and a hinge at each turn. Beyond an end it is level, unless it `goes_on`."""
    if at.size * knots.size > _MAX_HINGES:
        raise TooLargeError(f"interp has {at.size * knots.size} kinks")
    slopes = np.diff(heights) / np.diff(knots) if knots.size > 1 else np.zeros(1)
    turns = np.diff(np.r_[slopes[0] * goes_on[0], slopes, slopes[-1] * goes_on[1]])[: knots.size]
    rounding = (abs(heights).max() + abs(slopes).max() * abs(knots).max()) * 4 * builder.precision
    places = np.flatnonzero(abs(turns) * np.ptp(knots) > rounding)
    past = (at.reshaped((*at.shape, 1)) - knots[places]) * np.where(places == 0, -1.0, 1.0)
    line = (at - knots[0]) * slopes[0] + heights[0]
    if not places.size:
        return line
    hinges = builder.maximum(stacked(past, 0.0))
    return line + hinges.summed(hinges.indices(), turns[places])


def _change(pieces: np.ndarray, terms: np.ndarray, roundings: np.ndarray) -> np.ndarray:
    """That of a sum of the coefficients times `terms` across each break, unless it is rounding."""
    before, after = pieces[:, :-1], pieces[:, 1:]
    change = ((after - before) * terms).sum(axis=0)
    return np.where(abs(change) <= ((abs(before) + abs(after)) * roundings).sum(axis=0), 0, change)


def _ends(breaks: np.ndarray) -> np.ndarray:
    edge = np.full((1, breaks.shape[1]), np.inf)
    return np.vstack([-edge, breaks, edge])


def _merged(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    entries = max(a.shape[1], b.shape[1])
    breaks = np.sort(np.vstack([np.broadcast_to(c, (len(c), entries)) for c in (a, b)]), axis=0)
    breaks[1:][breaks[1:] == breaks[:-1]] = np.inf
    breaks = np.sort(breaks, axis=0)
    breaks = breaks[np.isfinite(breaks).any(axis=1)]
    if len(breaks) > _MAX_BREAKS:
        raise NotPiecewiseError
    return breaks
