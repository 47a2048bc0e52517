"""Functions of a matrix's spectrum that are convex or concave.

An eigenvalue is read as the difference of two sums of the largest, as an entry of a sort is.
"""

import dataclasses

import numpy as np

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Builder, Graph
from diffopt._lifted.operations import MAXIMUM, Inputs, Operation
from diffopt._lifted.patterns import Vector, require_room


@dataclasses.dataclass(frozen=True)
class Spectral(Operation):
    """The inputs of an output are a number k and the matrix."""

    name: str
    """"eigh" or "svd" for the sum of the k largest values; or "slogdet"."""
    shape: tuple[int, ...]

    def ranks(self, inputs: Vector) -> Vector:
        return inputs[:: 1 + int(np.prod(self.shape))].astype(int)

    def value(self, at: Inputs) -> Vector:
        matrices = at.values.reshape(at.groups.count, -1)[:, 1:].reshape(-1, *self.shape)
        if self.name == "slogdet":
            return np.linalg.slogdet(matrices)[1]
        values = np.linalg.svdvals(matrices) if self.name == "svd" else np.linalg.eigvalsh(matrices)
        sums = np.cumsum(np.sort(values)[:, ::-1], axis=1)
        return sums[np.arange(len(sums)), self.ranks(at.values) - 1]


def spectral(builder: Builder, name: str, matrices: Affine) -> Affine:
    """Along a last axis the values, largest first; or the logarithm of the determinant alone."""
    *batch, rows, columns = matrices.shape
    count, size = 1 if name == "slogdet" else min(rows, columns), rows * columns
    require_room(float(matrices.size) * count, f"the inputs of {name}")
    places = np.empty((matrices.size // size, count, 1 + size), int)
    places[..., 0] = np.arange(count)
    places[..., 1:] = count + matrices.indices().reshape(-1, 1, size)
    inputs = Affine.joined([np.arange(1.0, count + 1), matrices]).take(places)
    counts = np.full(len(places) * count, 1 + size)
    sums = builder.node(Spectral(name, (rows, columns)), inputs, counts, (*batch, count))
    return sums.summed(sums.indices()[..., None, :], np.eye(count) - np.eye(count, k=-1))


def with_extremes(graph: Graph) -> tuple[Graph, Vector]:
    """Where the same is said of all eigenvalues, as by `-eigvalsh(X) <= 0` or their maximum, it is
    said of the one that matters. Also returns for each row of `ineq` the row that it has become."""
    firsts = np.full(graph.width, -1)
    for node in graph.nodes:
        if isinstance(node.operation, Spectral):
            firsts[node.columns] = node.columns + 1 - node.operation.ranks(node.inputs.offset)

    def stronger(rows: Affine, groups: Vector) -> Vector:
        chosen, alike = np.arange(rows.size), dict[tuple[object, ...], list[tuple[int, int]]]()
        for index in np.unique(rows.pattern.rows[firsts[rows.columns] >= 0]):
            row = rows.take([index])
            is_own = firsts[row.columns] >= 0
            columns, weights = row.columns[is_own], row.weights[is_own]
            column, weight = columns[-1], weights[-1]
            value = (
                ([column], [weight])
                if column == firsts[column]
                else ([column - 1, column], [-weight, weight])
            )
            if (columns.tolist(), weights.tolist()) == value:
                rest = *row.columns[~is_own], *row.weights[~is_own], *row.offset
                key = groups[index], firsts[column], weight, *rest
                alike.setdefault(key, []).append((column * np.sign(weight), index))
        for members in alike.values():
            chosen[[index for _, index in members]] = min(members)[1]
        return chosen

    nodes = [
        node._replace(inputs=node.inputs.take(stronger(node.inputs, node.owners)))
        if node.operation is MAXIMUM
        else node
        for node in graph.nodes
    ]
    rows = stronger(graph.ineq, np.zeros(graph.ineq.size))
    ineq, builder = graph.ineq.take(rows[None]), Builder(graph.width, graph.rounding)
    return builder.finished(graph.objective, ineq, graph.eq, nodes), rows
