"""The graph of a problem: nodes, each of which applies an operation to affine inputs.

Its columns v are the given numbers, x first, and then the output of each node.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from diffopt._lifted.affine import Affine
from diffopt._lifted.operations import (
    ATOMS,
    COPY,
    MAXIMUM,
    NORM,
    PRODUCT,
    SQUARE,
    SWITCH,
    Inputs,
    Operation,
    Threshold,
)
from diffopt._lifted.patterns import Groups, Vector, joined, ranges, starts_of

_FEW_PIECES = 4
_REMEMBERED = 4
_ROUNDINGS = 8 * float(np.finfo(float).eps)


class Node(NamedTuple):
    operation: Operation
    inputs: Affine
    counts: Vector
    """How many inputs each output has."""
    columns: Vector
    source: Any = None
    """What the reader knows of its place in the program."""

    @property
    def owners(self) -> Vector:
        """For each input, the number of its output."""
        return np.repeat(np.arange(self.counts.size), self.counts)

    def where(self, is_kept: Vector) -> list["Node"]:
        """With those of the graph's columns only, if it has any."""
        outputs = np.flatnonzero(is_kept[self.columns])
        return [self if outputs.size == self.columns.size else self.only(outputs)][: outputs.size]

    def only(self, outputs: Vector) -> "Node":
        counts = self.counts[outputs]
        inputs = self.inputs.take(ranges(starts_of(self.counts)[outputs], counts))
        return self._replace(inputs=inputs, counts=counts, columns=self.columns[outputs])


_SUMS = Operation()
"""The sums of the 1, 2, ... largest of each row, of which only those in use are made."""


class Graph(NamedTuple):
    """A batch of problems, whose members share nothing. Most often there is one."""

    nodes: list[Node]
    """Each comes after those that it reads."""
    width: int
    objective: Affine
    """An entry for each member."""
    ineq: Affine
    eq: Affine
    """A row of entries for each member."""
    rounding: float
    """That of its data."""
    precision: float = float(np.finfo(float).eps)
    """That of its coarsest operation."""

    @property
    def has_narrow_data(self) -> bool:
        return self.rounding > self.precision

    def constraints(self) -> Affine:
        return _side_by_side(self.ineq, self.eq)

    def only(self, members: Vector, is_kept: Vector) -> "Graph":
        """These members, whose columns those are."""
        places, nodes = starts_of(is_kept), []

        def renumbered(rows: Affine) -> Affine:
            return Affine(rows.starts, places[rows.columns], rows.weights, rows.offset)

        for node in (part for whole in self.nodes for part in whole.where(is_kept)):
            nodes.append(
                node._replace(inputs=renumbered(node.inputs), columns=places[node.columns])
            )
        parts = {name: getattr(self, name) for name in ("objective", "ineq", "eq")}
        rows: Any = {name: renumbered(a.take(a.indices()[members])) for name, a in parts.items()}
        return self._replace(nodes=nodes, width=int(places[-1]), **rows)

    def eased_by(self, amounts: np.ndarray) -> "Graph":
        """With these taken off the constraints."""
        ineq, eq = np.split(amounts, [self.ineq.shape[1]], axis=1)
        return self._replace(ineq=self.ineq - ineq, eq=self.eq - eq)

    def with_least_violation(self) -> "Graph":
        """The problem of making the largest violation least."""
        zeros = Affine.of(np.zeros((self.objective.size, 1)))
        builder = Builder(self.width, self.rounding)
        violation = builder.maximum(_side_by_side(zeros, self.ineq, self.eq, -self.eq))
        none = Affine.of(zeros.offset[:, :0])
        graph = builder.finished(violation, none, none, self.nodes)
        return graph._replace(precision=self.precision)


class Builder:
    def __init__(self, width: int, precision: float = 0.0) -> None:
        """`precision` is that of the program's own arithmetic."""
        self.width, self.precision = width, precision
        self.source: Any = None
        """That of the nodes to come."""
        self._nodes: list[Node] = []
        self._firsts: list[int] = []
        self._stand_ins: dict[int, Affine] = {}
        """By the first column of the node."""
        self._alike: dict[Any, list[Node]] = {}

    def _add(self, operation: Operation, inputs: Affine, counts: Vector, outputs: int) -> Vector:
        """What a program computes twice gets one node."""
        inputs = inputs.reshaped(-1)
        alike = self._alike.setdefault((operation, inputs.size, int(inputs.columns.sum())), [])
        for node in alike[-_REMEMBERED:]:
            if node.inputs.equals(inputs) and np.array_equal(node.counts, counts):
                return node.columns
        columns = np.arange(self.width, self.width + outputs, dtype=np.int32)
        self._nodes.append(Node(operation, inputs, counts, columns, self.source))
        alike.append(self._nodes[-1])
        self._firsts.append(self.width)
        self.width += outputs
        return columns

    def node(self, operation: Operation, inputs: Affine, counts: Vector, shape: Any) -> Affine:
        """An output is a constant if its inputs all are, or if one is NaN, as missing data are."""
        varies = np.diff(inputs.starts[starts_of(counts)]) > 0
        offset, node = np.zeros(counts.size), Node(operation, inputs, counts, counts)
        if operation is not SWITCH and (is_missing := np.isnan(inputs.offset.ravel())).any():
            varies[node.owners[is_missing]] = False
        if not varies.all():
            fixed, node = node.only(np.flatnonzero(~varies)), node.only(np.flatnonzero(varies))
            values, groups = fixed.inputs.offset.ravel(), Groups(fixed.owners, fixed.counts.size)
            offset[~varies] = operation.value(Inputs(values, groups, values))
        if not varies.any():
            return Affine.of(offset.reshape(shape))
        columns = self._add(operation, node.inputs, node.counts, node.counts.size)
        return Affine(starts_of(varies), columns, np.ones(columns.size), offset.reshape(shape))

    def each(self, operation: Operation, *operands: Any) -> Affine:
        """The operation on each entry."""
        inputs = stacked(*operands)
        counts = np.broadcast_to(len(operands), inputs.size // len(operands))
        return self.node(operation, inputs, counts, inputs.shape[:-1])

    def product(self, a: Affine, b: Affine) -> Affine:
        a, b = (factor.broadcast(np.broadcast_shapes(a.shape, b.shape)) for factor in (a, b))
        if a.is_complex or b.is_complex:
            real = self.product(a.real, b.real) - self.product(a.imag, b.imag)
            return real + (self.product(a.real, b.imag) + self.product(a.imag, b.real)) * 1j
        if a.equals(b):
            return self.square(a)
        if (found := a.as_multiple_of(b, _ROUNDINGS)) and not found[1].any():  # as in w * r * r
            return self.square(b) * found[0].reshape(a.shape)
        for one, other in (a, b), (b, a):
            if one.size and one.is_plain and (one.weights < 0).all():
                return -self.product(-one, other)  # so that convexity can be seen
        a_varies, b_varies = ((factor.counts > 0).reshape(a.shape) for factor in (a, b))
        if (both := a_varies & b_varies).all():
            return self.each(PRODUCT, a, b)
        linear = a * np.where(b_varies, 0, b.offset) + b * np.where(
            a_varies, 0, a.offset * b_varies
        )
        return self.each(PRODUCT, a * (1.0 * both), b * (1.0 * both)) + linear

    def square(self, a: Affine) -> Affine:
        """That of a norm has no kink."""
        if a.is_complex:
            return self.product(a, a)
        pieces, origins = self.inputs_of(a.columns if a.is_plain else a.columns[:0], NORM)
        if np.unique(origins).size < a.size or not a.size:
            return self.each(SQUARE, a)
        squares = self.each(SQUARE, pieces * a.weights[origins])
        return summed_by(squares, origins, a.shape)

    def square_as(self, a: Affine, whole: Affine) -> Affine:
        """`whole` is its square with fewer kinks, and replaces it unless a root follows."""
        if self.inputs_behind(whole, SQUARE):
            return whole
        first, square = self.width, self.each(SQUARE, a)
        if self.width == first:  # an older node could not read those of `whole`
            return whole
        self._stand_ins[first] = whole.take(np.flatnonzero(square.counts))
        return square

    def is_positive(self, a: Affine) -> bool:
        """Whether it is plainly so, as a sum of exponentials is."""
        is_sum = (a.weights > 0).all() and (a.offset >= 0).all()
        return bool(is_sum) and self.inputs_behind(a, ATOMS["exp"]) is not None

    def norm(self, pieces: Affine) -> Affine:
        """Over the last axis."""
        return self._flattened(NORM, pieces, np.ones(pieces.size, bool), pieces.offset.ravel() == 0)

    def maximum(self, pieces: Affine) -> Affine:
        """Over the last axis."""
        is_kept = pieces.offset.ravel() != -np.inf
        is_kept[:: pieces.shape[-1]] |= ~is_kept.reshape(-1, pieces.shape[-1]).any(axis=1)
        if is_kept.sum() * pieces.shape[-1] == pieces.size:  # one piece each
            return pieces.take(np.flatnonzero(is_kept).reshape(pieces.shape[:-1]))
        return self._flattened(MAXIMUM, pieces, is_kept, is_kept)

    def _flattened(
        self, kink: Operation, pieces: Affine, is_kept: Vector, may_open: Vector
    ) -> Affine:
        """A piece that is itself such a kink, of a few pieces, gives way to those."""
        owners, offset = np.arange(pieces.size) // pieces.shape[-1], pieces.offset.ravel()
        single = np.flatnonzero(may_open & (pieces.counts == 1))
        single = single[pieces.weights[pieces.starts[single]] > 0]
        inner, origins = self.inputs_of(pieces.columns[pieces.starts[single]], kink, _FEW_PIECES)
        is_kept[opened := single[origins]] = False
        inner = inner * pieces.weights[pieces.starts[opened]] + offset[opened]
        parts = [pieces.take(np.flatnonzero(is_kept)), inner]
        return self.ragged(kink, parts, [owners[is_kept], owners[opened]], pieces.shape[:-1])

    def sums_of_largest(self, values: Affine) -> Affine:
        """Along the last axis: of none, of one, and so on to all."""
        *rows, count = values.shape
        total = values.summed(values.indices())
        outputs = total.size * (count - 1)
        columns = self._add(_SUMS, values, np.array([count]), outputs)
        partial = Affine.of_columns(columns.reshape(*rows, count - 1))
        return _side_by_side(stacked(np.zeros(rows)), partial, stacked(total))

    def ragged(self, operation: Operation, pieces: Any, owners: Any, shape: Any) -> Affine:
        """Each piece is an input of the output that `owners` gives it."""
        owners = joined(owners, int)
        inputs = Affine.joined(pieces).take(np.argsort(owners, kind="stable"))
        return self.node(operation, inputs, np.bincount(owners), shape)

    def inputs_of(
        self, columns: Vector, operation: Operation, most: float = np.inf
    ) -> tuple[Affine, Vector]:
        nodes = (node for node in self.makers_of(columns) if node.counts.max() <= most)
        return inputs_of(nodes, columns, operation)

    def makers_of(self, columns: Vector) -> list[Node]:
        makers = np.searchsorted(self._firsts, columns, "right") if columns.size else columns
        return [self._nodes[maker] for maker in np.flatnonzero(np.bincount(makers)[1:])]

    def inputs_behind(self, a: Affine, operation: Operation) -> Affine | None:
        """Those of each column that it reads, if this operation makes them all."""
        inputs, origins = self.inputs_of(a.columns, operation)
        is_whole = origins.size and np.bincount(origins, minlength=a.columns.size).all()
        return inputs.take(np.argsort(origins, kind="stable")) if is_whole else None

    def finished(self, objective: Affine, ineq: Affine, eq: Affine, earlier: Any = ()) -> Graph:
        """With only the outputs that lead to these."""
        is_used = np.zeros(self.width, bool)
        is_used[joined([part.columns for part in (objective, ineq, eq)], int)] = True
        kept: list[Node] = []
        for node in [*earlier, *self._nodes][::-1]:
            if not (outputs := np.flatnonzero(is_used[node.columns])).size:
                continue
            if whole := self._stand_ins.get(node.columns[0]):
                node = node._replace(operation=COPY, inputs=whole)
            if node.operation is _SUMS:
                kept += [*self._made(node, outputs)][::-1]
            else:
                kept.append(node := node.where(is_used)[0])
            is_used[node.inputs.columns] = True
        return Graph(kept[::-1], self.width, objective, ineq, eq, self.precision)

    def _made(self, sums: Node, outputs: Vector) -> Iterator[Node]:
        count, self.source = int(sums.counts[0]), sums.source
        rows, ranks = np.divmod(outputs, count - 1)
        ranges(rows, np.full(rows.size, count))  # refuses too many
        for rank in np.unique(ranks):
            first, chosen, self._alike = len(self._nodes), ranks == rank, {}
            values = sums.inputs.take(rows[chosen, None] * count + np.arange(count))
            if rank == 0:
                total = self.maximum(values)
            else:
                counts = np.full(len(values.offset), count)
                level = self.node(Threshold(int(rank) + 1), values, counts, (counts.size, 1))
                above = self.maximum(stacked(values - level, 0.0))
                total = above.summed(above.indices()) + level.reshaped(-1) * (rank + 1.0)
            yield from self._nodes[first:]
            yield Node(
                COPY, total, np.ones(total.size, int), sums.columns[outputs[chosen]], sums.source
            )


def inputs_of(
    nodes: Iterable[Node], columns: Vector, operation: Operation
) -> tuple[Affine, Vector]:
    """The inputs of those columns that this operation makes, and for each input the place of its
    output among the columns."""
    inputs, origins = [], []
    for node in nodes:
        if node.operation is operation:
            outputs = np.searchsorted(node.columns, columns).clip(max=node.columns.size - 1)
            places = np.flatnonzero(node.columns[outputs] == columns)
            inputs.append((chosen := node.only(outputs[places])).inputs)
            origins.append(np.repeat(places, chosen.counts))
    return Affine.joined(inputs), joined(origins, int)


def stacked(*operands: Any) -> Affine:
    """Along a new last axis."""
    parts = [Affine.of(operand) for operand in operands]
    if len(parts) == 1:
        return parts[0].reshaped((*parts[0].shape, 1))
    shape = np.broadcast_shapes(*(part.shape for part in parts))
    return _side_by_side(*(part.broadcast(shape).reshaped((*shape, 1)) for part in parts))


def _side_by_side(*parts: Affine) -> Affine:
    """Joined along the last axis."""
    firsts = np.cumsum([0] + [part.size for part in parts])
    places = [first + part.indices() for first, part in zip(firsts, parts, strict=False)]
    return Affine.joined(parts).take(np.concatenate(places, -1))


def summed_by(values: Affine, targets: Vector, shape: Any) -> Affine:
    entries = np.ones(targets.size), (targets, np.arange(targets.size))
    return values.mapped(sparse.csr_array(entries, (int(np.prod(shape)), values.size)), shape)
