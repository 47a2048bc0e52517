"""Slacks and multipliers in their cones: the half-line for most rows, and the second-order cone for
the rows of a norm, which are its head and its tail."""

from typing import NamedTuple

import numpy as np

from diffopt._lifted.lifted import Lifted, margin
from diffopt._lifted.patterns import Vector

_CENTRALITY = 1e10
_Parts = tuple[Vector, Vector]


class Compliance(NamedTuple):
    """How far a slack gives way to its multiplier: the eigenvalues of the squared scaling.

    In a norm's cone these belong to (1, axis), to (1, -axis), and to all that is across the axis.
    """

    linear: Vector
    plus: Vector
    minus: Vector
    across: Vector
    axis: Vector


class Cones:
    """At one pair of slack and multipliers, with the scaling W of Nesterov and Todd."""

    def __init__(self, lifted: Lifted, slack: Vector, multipliers: Vector) -> None:
        self.lifted, self.slack, self.multipliers = lifted, slack, multipliers
        self._groups, linear = lifted.cones, lifted.linear
        self._of_linear, self._of_cones = lifted.of_rows[linear], lifted.of_rows[lifted.heads]
        self.gap = lifted.of_rows.dot(slack, multipliers)
        self.compliance = Compliance(slack[linear] / multipliers[linear], *[slack[:0]] * 4)
        if self._groups.count:
            s, y = self.parts(slack), self.parts(multipliers)
            self._sizes = sizes = self._size(s), self._size(y)
            axis = s[1] / self._groups.spread(sizes[0]) - y[1] / self._groups.spread(sizes[1])
            length, scale = self._length(axis), sizes[0] / sizes[1]
            closeness = np.maximum(self._dot(s, y) / (sizes[0] * sizes[1]), 1)
            stretch = (s[0] / sizes[0] + y[0] / sizes[1] + length) ** 2 / (2 + 2 * closeness)
            axis /= self._groups.spread(np.where(length > 0, length, 1))
            self.compliance = Compliance(
                self.compliance.linear, scale * stretch, scale / stretch, scale, axis
            )

    def straighten(self) -> Vector:
        """Makes the compliance that of Newton's method on s y = 0, and returns the centring for it.

        The scaling of Nesterov and Todd leaves an angle between a slack and its multiplier, which
        the gap shows only squared.
        """
        s, y, spread = self.parts(self.slack), self.parts(self.multipliers), self._groups.spread
        length, across = self._length(s[1]), s[0] / y[0]
        self.compliance = self.compliance._replace(
            axis=s[1] / spread(np.where(length > 0, length, 1))
        )
        plus, minus = (
            np.maximum(a, margin(s[0])) / np.maximum(b, margin(y[0]))
            for a, b in zip(self.along_axis(s), self.along_axis(y), strict=True)
        )
        self.compliance = self.compliance._replace(plus=plus, minus=minus, across=across)
        return -self.slack - self._joined(
            0 * self.compliance.linear, self.stretched(y, 0 * plus, 0 * plus, across)
        )

    def parts(self, rows: Vector) -> _Parts:
        return rows[self.lifted.heads], rows[self.lifted.tails]

    def _joined(self, linear: Vector, cones: _Parts | None) -> Vector:
        if linear.size == self.lifted.size:
            return linear
        return np.concatenate(
            [linear, *(cones or ()), np.zeros(self.lifted.size - self.lifted.tails.stop)]
        )

    def along_axis(self, vector: _Parts) -> _Parts:
        """Its coordinates by (1, axis) and (1, -axis)."""
        along = self._groups.dot(self.compliance.axis, vector[1])
        return (vector[0] + along) / 2, (vector[0] - along) / 2

    def stretched(self, vector: _Parts, plus: Vector, minus: Vector, across: Vector) -> _Parts:
        """By the matrix with these eigenvalues."""
        (a, b), spread, axis = self.along_axis(vector), self._groups.spread, self.compliance.axis
        rest = vector[1] - spread(a - b) * axis
        return plus * a + minus * b, spread(plus * a - minus * b) * axis + spread(across) * rest

    def _scaled(self, vector: _Parts, power: float) -> _Parts:
        return self.stretched(vector, *(value ** (power / 2) for value in self.compliance[1:4]))

    def yielded(self, multipliers: Vector) -> Vector:
        """W^2 times them."""
        cones = self._scaled(self.parts(multipliers), 2) if self._groups.count else None
        return self._joined(self.compliance.linear * multipliers[self.lifted.linear], cones)

    def centring(self, barrier: Vector, slack: Vector, multipliers: Vector) -> Vector:
        """ds + W^2 dy for a step to the central path, with Mehrotra's term for a predicted step."""
        linear, cones = self.lifted.linear, None
        aim = self._of_linear.spread(barrier) - slack[linear] * multipliers[linear]
        if self._groups.count:
            head, tail = self._product(
                self._scaled(self.parts(slack), -1), self._scaled(self.parts(multipliers), 1)
            )
            middle = self._scaled(self.parts(self.multipliers), 1)
            head = self._of_cones.spread(barrier) - head
            first = (head * middle[0] + self._groups.dot(tail, middle[1])) / np.prod(
                self._sizes, axis=0
            )
            rest = (-tail - self._groups.spread(first) * middle[1]) / self._groups.spread(middle[0])
            cones = self._scaled((first, rest), 1)
        return self._joined(aim / self.multipliers[linear], cones) - self.slack

    def rate(self, point: Vector, change: Vector) -> Vector:
        """The share of the way from a point to the boundary that a change takes."""
        linear = self.lifted.linear
        rate = self._of_linear.max(-change[linear] / point[linear])
        if not self._groups.count:
            return rate
        p, d, size = self.parts(point), self.parts(change), self._sizes[point is not self.slack]
        along = (p[0] * d[0] - self._groups.dot(p[1], d[1])) / size
        across = self._length(d[1] - self._groups.spread((along + d[0]) / (p[0] + size)) * p[1])
        return np.maximum(rate, self._of_cones.max((across - along) / size))

    def outside(self, point: Vector) -> Vector:
        """For each cone, how far the point is outside it."""
        head, tail = self.parts(point)
        return np.maximum(np.r_[-point[self.lifted.linear], self._length(tail) - head], 0)

    def log_slope(self, change: Vector) -> Vector:
        """The derivative of `log_gain` along a change of the slack."""
        linear = self.lifted.linear
        slope = self._of_linear.sum(change[linear] / self.slack[linear])
        if not self._groups.count:
            return slope
        s, d = self.parts(self.slack), self.parts(change)
        return slope + self._of_cones.sum(
            (s[0] * d[0] - self._groups.dot(s[1], d[1])) / self._sizes[0] ** 2
        )

    def log_gain(self, slack: Vector) -> Vector:
        """How much more room another slack has, by the barrier's logarithms."""
        linear = self.lifted.linear
        gain = self._of_linear.sum(np.log(slack[linear] / self.slack[linear]))
        if not self._groups.count:
            return gain
        return gain + self._of_cones.sum(np.log(self._size(self.parts(slack)) / self._sizes[0]))

    def near_centre(self, barrier: Vector, slack: Vector, multipliers: Vector) -> Vector:
        """Keeps new multipliers inside their cones, and on the half-line near the central path."""
        linear, (head, tail) = self.lifted.linear, self.parts(multipliers)
        central = self._of_linear.spread(barrier) / slack[linear]
        np.clip(
            multipliers[linear],
            central / _CENTRALITY,
            central * _CENTRALITY,
            out=multipliers[linear],
        )
        if self._groups.count:
            np.maximum(head, self._length(tail) + margin(head), out=head)
        return multipliers

    def _length(self, tail: Vector) -> Vector:
        return np.sqrt(self._groups.dot(tail, tail))

    def _dot(self, a: _Parts, b: _Parts) -> Vector:
        return a[0] * b[0] + self._groups.dot(a[1], b[1])

    def _size(self, vector: _Parts) -> Vector:
        """The root of the determinant, head^2 - |tail|^2."""
        head, length = vector[0], self._length(vector[1])
        return np.sqrt(np.maximum(head - length, margin(head) / 8) * (head + length))

    def _product(self, a: _Parts, b: _Parts) -> _Parts:
        """Jordan's."""
        return self._dot(a, b), self._groups.spread(a[0]) * b[1] + self._groups.spread(b[0]) * a[1]
