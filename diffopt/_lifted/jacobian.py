"""Sparse Jacobians by the chain rule: one product for each stage, with no search for a pattern."""

import numpy as np

from diffopt._lifted.affine import Affine
from diffopt._lifted.patterns import Matrix, Pattern, Product, Vector, require_room
from diffopt._lifted.sweeps import Stage


class Jacobians:
    """Those of some affine maps of the columns, by the columns that are `unknowns`."""

    def __init__(
        self, stages: list[Stage], width: int, unknowns: Vector, maps: list[Affine]
    ) -> None:
        size = unknowns.size
        # A row for each column: first those of the unknowns, then those of each stage in turn.
        begins, counts = np.zeros((2, width), np.int32)
        rows = Pattern(begins, counts, np.arange(size, dtype=np.int32))
        rows.begins[unknowns], rows.counts[unknowns] = rows.columns, 1
        self._steps = []
        for number in _leading_to(maps, stages, width):
            stage = stages[number]
            inputs, first = stage.inputs.pattern.rows, rows.columns.size
            counts = stage.groups.sum(stage.inputs.counts).astype(np.int32)
            product = Product(Pattern(counts, counts, stage.inputs.columns), rows, size)
            own = Pattern.of(product.starts, product.columns)
            rows.begins[stage.columns], rows.counts[stage.columns] = first + own.begins, own.counts
            rows = rows._replace(columns=np.concatenate([rows.columns, own.columns]))
            require_room(rows.columns.size, "the Jacobian")
            place = slice(first, rows.columns.size)
            self._steps.append((number, stage.inputs.weights, inputs, product, place))

        self._numbers = np.ones(rows.columns.size)
        self.matrices, self._changing = [], []
        for affine in maps:
            product = Product(affine.pattern, rows, size)
            numbers = product(affine.weights, self._numbers)
            if np.array_equal(numbers, affine.weights):  # as in most convex problems
                numbers = affine.weights
            self.matrices.append(matrix := Matrix(product.starts, product.columns, size, numbers))
            if (rows.begins[affine.columns] >= size).any():
                self._changing.append((matrix, product, affine.weights))
        self._numbers = self._numbers if self._changing else np.empty(0)

    @property
    def products(self) -> int:
        """The multiplications of an update."""
        return sum(step[3].size for step in self._steps) + sum(
            one[1].size for one in self._changing
        )

    def is_constant(self, matrix: Matrix) -> bool:
        return all(matrix is not other for other, _, _ in self._changing)

    def update(self, slopes: list[Vector]) -> None:
        for number, weights, inputs, product, place in self._steps:
            self._numbers[place] = product(weights * slopes[number][inputs], self._numbers)
        for matrix, product, weights in self._changing:
            matrix.set(product(weights, self._numbers))


def _leading_to(maps: list[Affine], stages: list[Stage], width: int) -> list[int]:
    is_needed, numbers = np.zeros(width, bool), []
    for affine in maps:
        is_needed[affine.columns] = True
    for number, stage in reversed(list(enumerate(stages))):
        if not (stage.is_lifted or stage.operation.is_flat) and is_needed[stage.columns].any():
            is_needed[stage.inputs.columns] = True
            numbers.append(number)
    return numbers[::-1]
