"""The Newton system of the lifted problem, with its Hessian H, Jacobian J and compliance C:

    H dz + J' dy = a
    J dz - C dy = b

The multipliers are eliminated, and so are the tops that only the objective reads. For that the
rows of each such kink are mixed: one mixture, its head, has the top, and the others do not. What is
left is a Gram matrix in the other unknowns, and nothing in it has cancelled.
"""

from typing import Any

import numpy as np

from diffopt._interior.cones import Compliance
from diffopt._interior.dense import DenseFactors, dense_seconds
from diffopt._interior.gram import Factors, Terms
from diffopt._interior.settings import EPS, positive_or
from diffopt._interior.sparse import SparseFactors, least_sparse_seconds
from diffopt._lifted.lifted import Lifted
from diffopt._lifted.patterns import Matrix, Product, TooLargeError, Vector, joined, starts_of

_AT_ONCE = 1e-3
"""Seconds. A dense step that is this quick is not worth the search for a sparse one."""


class KKTSystem:
    def __init__(self, lifted: Lifted) -> None:
        self.lifted, self._kept = lifted, lifted.kept
        self._lay_out_mixtures()
        self._product: Any = Product(self._mixing.pattern, lifted.jacobian.pattern, self._kept)
        starts, columns, curved = self._product.starts, self._product.columns, lifted.curved
        starts = np.concatenate([curved.starts[:-1], curved.starts[-1] + starts])
        self._rows = Matrix(starts, joined([curved.columns, columns], np.int32), self._kept)
        own = np.arange(curved.height, starts.size - 1, dtype=np.int32)
        self.terms = Terms(self._rows, *(joined([side, own], np.int32) for side in lifted.terms))
        self.factors = self._cheaper_factors(self.terms)
        self._resolution = self.factors.resolution(lifted.jacobian.pattern.counts)

    def _lay_out_mixtures(self) -> None:
        lifted, cones, first = self.lifted, self.lifted.cones, self.lifted.pairs
        is_plain = np.ones(lifted.size, bool)
        is_plain[first] = is_plain[first + 1] = is_plain[lifted.heads] = False
        self._plain, both = np.flatnonzero(is_plain), np.c_[first, first + 1].ravel()
        tails, twos = np.r_[lifted.tails].astype(int), np.full(first.size, 2)
        # A cone's head has its first row, and its tail along the axis.
        owners = np.r_[np.arange(cones.count), cones.index]
        order = np.argsort(owners, kind="stable")
        is_last = lifted.is_last_cone
        self._in_heads = [order[is_last[owners[order]] == last] for last in (False, True)]
        heads = [lifted.heads.start + places for places in self._in_heads]

        def matrix(counts: Any, columns: Any) -> Matrix:
            return Matrix(starts_of(joined(counts, int)), joined(columns, np.int32), lifted.size)

        counts = np.ones(self._plain.size, int), twos, cones.sizes, cones.sizes[~is_last] + 1
        self._mixing = matrix(counts, [self._plain, both, tails, heads[0]])
        self._heads = matrix([twos, cones.sizes[is_last] + 1], [both, heads[1]])
        self._fixed = np.r_[np.ones(self._plain.size), np.tile([1.0, -1.0], first.size)]
        self._mixing.set(self._fixed if not cones.count else self._mixing.numbers)

    def _cheaper_factors(self, terms: Terms) -> Factors:
        members = self.lifted.of_z[: self._kept]
        dense = dense_seconds(terms, members)
        if members.count == 1 and dense > max(_AT_ONCE, least_sparse_seconds(terms)):
            try:
                if (factors := SparseFactors(terms, members)).seconds < dense:
                    return factors
            except TooLargeError:
                pass
        if dense == np.inf:
            raise TooLargeError(f"the Hessian of its {self._kept} unknowns is not sparse")
        return DenseFactors(terms, members)

    def yielding(self, stiffness: Vector) -> Vector:
        """How far each row gives way to a unit force, through unknowns of this stiffness."""
        return self.lifted.jacobian.times(1 / stiffness, self.lifted.jacobian.numbers**2)

    def prepare(self, curvatures: Vector, compliance: Compliance, stiffness: Vector) -> None:
        """For `factor`. A row gets the least compliance that the factors can resolve, beside
        unknowns of this stiffness. Refinement takes that away again."""
        lifted, cones, first = self.lifted, self.lifted.cones, self.lifted.pairs
        added = self._resolution * self.yielding(stiffness)
        added[lifted.tails] += EPS * cones.spread(added[lifted.heads])  # a piece may be constant
        self._added = added = positive_or(added, 1)
        self.stiffness = stiffness
        weights = added.copy()
        weights[lifted.linear] += compliance.linear
        np.reciprocal(weights, out=weights)
        a, b = weights[first], weights[first + 1]
        total, shares = a + b, np.empty(2 * first.size)
        shares[::2], shares[1::2] = a / total, b / total
        in_heads, of_heads, of_cones = [shares], [total], []
        if cones.count:
            least = np.maximum(added[lifted.heads], cones.max(added[lifted.tails]))
            added[lifted.heads], added[lifted.tails] = least, cones.spread(least)
            plus, minus, across = (1 / (value + least) for value in compliance[1:4])
            weights[lifted.tails], head = cones.spread(across), (plus + minus) / 2
            tilted = cones.spread((plus - minus) / (plus + minus)) * compliance.axis
            numbers = np.concatenate([np.ones(cones.count), tilted])
            self._mixing.set(
                np.concatenate([self._fixed, compliance.axis, numbers[self._in_heads[0]]])
            )
            in_heads.append(numbers[self._in_heads[1]])
            of_heads.append(head[lifted.is_last_cone])
            of_cones = [plus * minus / head - (1 - 8 * EPS) * across, head[~lifted.is_last_cone]]
        self._heads.set(joined(in_heads))
        self._of_heads, self._curvatures = joined(of_heads), curvatures
        self._weights = joined([weights[self._plain], a * shares[1::2], *of_cones])
        if self._product is not None:
            mixed = self._product(self._mixing.numbers, lifted.jacobian.numbers)
            self._rows.set(joined([lifted.curved.numbers, mixed]).view())
            if all(lifted.is_constant) and not cones.count:
                self._product = None

    def factor(self, diagonal: Vector, wanted: Vector) -> Vector:
        """With this added to H. Returns whether each member's H is then positive definite along
        its stiff rows."""
        self.diagonal, least = diagonal, self.factors.least_diagonal * self.stiffness[: self._kept]
        return self.factors.factor(self.weights, diagonal[: self._kept] + least, wanted)

    @property
    def weights(self) -> Vector:
        """Of the terms."""
        return joined([self._curvatures, self._weights])

    def terms_of(self, is_chosen: Vector) -> Vector:
        """The terms of those of these rows that are mixed with no other."""
        return self._curvatures.size + np.flatnonzero(is_chosen[self._plain])

    def _inverse_compliance(self, rows: Vector) -> Vector:
        return self._mixing.transposed_times(self._weights * self._mixing.times(rows))

    def solve(self, a: Vector, b: Vector) -> tuple[Vector, Vector]:
        """With the regularisation still in."""
        jacobian, kept, dz = self.lifted.jacobian, self._kept, np.zeros(a.size)
        pushed = self._heads.transposed_times(a[kept:])
        right = a[:kept] + jacobian.transposed_times(self._inverse_compliance(b) + pushed)[:kept]
        dz[:kept] = self.factors.solve(right)
        rows = jacobian.times(dz) - b
        dz[kept:] = self._heads.times(rows) + a[kept:] / self._of_heads
        return dz, self._inverse_compliance(rows) - pushed

    def refined(
        self, a: Vector, b: Vector, of_a: Vector, of_b: Vector, most: int
    ) -> tuple[Vector, Vector]:
        """dz and dy, whose residuals are brought within `of_a` and `of_b` if that can be done in
        `most` more solves.

        The corrections are combined as in the generalised conjugate residual method.
        """
        of_z, of_rows = self.lifted.of_z, self.lifted.of_rows
        earlier: list[tuple[list[Vector], Vector]] = []

        def solved(a: Vector, b: Vector) -> list[Vector]:
            """A solution, and its residuals."""
            dz, dy = self.solve(a, b)
            left = self.lifted.forces(self._curvatures, dz, dy)
            left[: self._kept] += (self.diagonal * dz)[: self._kept]
            return [dz, dy, (a - left) / of_a, -self._added * dy / of_b]

        def dot(one: list[Vector], other: list[Vector]) -> Vector:
            return of_z.dot(one[2], other[2]) + of_rows.dot(one[3], other[3])

        def take_out(parts: list[Vector], step: list[Vector], square: Vector) -> None:
            weights = np.where(square > 0, dot(parts, step) / square, 0)
            for part, change, groups in zip(parts, step, [of_z, of_rows] * 2, strict=True):
                part -= np.where(groups.spread(weights != 0), groups.spread(weights) * change, 0)

        found = solved(a, b)
        while True:
            error = np.maximum(of_z.max(abs(found[2])), of_rows.max(abs(found[3])))
            if len(earlier) == most or not (error > 1).any():
                return found[0], found[1]
            step = solved(found[2] * of_a, found[3] * of_b)
            step[2:] = step[2] - found[2], step[3] - found[3]
            for other in earlier:
                take_out(step, *other)
            # What dependent equations leave of their rounding no step removes. To chase it would
            # only run their multipliers off.
            helps = (error > 1) & ((square := dot(step, step)) > EPS**0.5 * dot(found, found))
            if not helps.any():
                return found[0], found[1]
            earlier.append((step, np.where(helps, square, 0)))
            take_out(found, *earlier[-1])
