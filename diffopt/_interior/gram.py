"""The matrix to factor: a diagonal, plus weighted outer products of pairs of sparse rows."""

from typing import NamedTuple, Protocol

import numpy as np

from diffopt._lifted.patterns import Groups, Matrix, Vector, ranges


class Terms(NamedTuple):
    rows: Matrix
    left: Vector
    right: Vector
    """A pair of two different rows is listed both ways round."""

    def only(self, chosen: Vector) -> "Terms":
        return Terms(self.rows, self.left[chosen], self.right[chosen])

    @property
    def products(self) -> Vector:
        """How many multiplications each takes."""
        counts = self.rows.pattern.counts.astype(float)
        return counts[self.left] * counts[self.right]

    def entries(self, side: Vector) -> tuple[Vector, Vector]:
        """For each entry in the rows of one side, its term and its place among the numbers."""
        begins, counts, _ = self.rows.pattern
        terms = np.repeat(np.arange(side.size, dtype=np.int32), counts[side])
        return terms, ranges(begins[side], counts[side])

    def pairs(self) -> tuple[Vector, Vector, Vector]:
        """For each multiplication, its term and the places of its two numbers."""
        (terms, left), (begins, counts, _) = self.entries(self.left), self.rows.pattern
        others = self.right[terms]
        right = ranges(begins[others], counts[others])
        return np.repeat(terms, counts[others]), np.repeat(left, counts[others]), right


class Factors(Protocol):
    members: Groups
    seconds: float
    """For one factorisation, roughly."""
    least_diagonal: float
    """What stable factors need, as a share of an unknown's stiffness."""

    def resolution(self, counts: Vector) -> Vector:
        """For rows of these lengths, the least ratio of another weight to theirs that counts."""

    def factor(self, weights: Vector, diagonal: Vector, wanted: Vector) -> Vector:
        """Whether each member's matrix is positive definite. Only those `wanted` matter."""

    def solve(self, right: Vector) -> Vector: ...
