"""A convex problem with matrix kinks, as a quadratic objective and affine rows that lie in cones.

Each column of the graph is an unknown that is held above its convex node, or below its concave one.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Builder, Node, stacked
from diffopt._lifted.operations import CARRY, COPY, MAXIMUM, NORM, SQUARE, Threshold
from diffopt._lifted.patterns import Vector
from diffopt._lifted.problem import Problem
from diffopt._lifted.quadratic import products_among
from diffopt._lifted.spectra import Spectral

_NOT_DEFINITE = "needs a symmetric matrix, such as (X + X.T) / 2, with -eigvalsh of it in ineq"


class NotConicError(Exception):
    """A node has no cone."""

    def __init__(self, source: Any, reason: str = "has no cone") -> None:
        self.source, self.reason = source, reason


class Cone(NamedTuple):
    kind: str
    """"zero", "positive", "norm", "exp", or "semidefinite", whose rows are a triangle."""
    rows: Affine


class ConicForm:
    """Of a problem of one member. The first two cones are those of `ineq` and `eq`."""

    def __init__(self, problem: Problem) -> None:
        graph, self.width = problem.graph, problem.graph.width
        self.cones = [Cone("positive", -graph.ineq), Cone("zero", -graph.eq)]
        self.of_extremes: dict[int, int] = {}
        """For the column of a largest or least eigenvalue, the number of its cone."""
        self._of_logarithms: list[tuple[Affine, Node]] = []
        x = Affine.of_columns(np.arange(problem.lower.size))
        for room in x - problem.lower[0], -x + problem.upper[0]:
            self._add("positive", room.take(np.flatnonzero(room.offset < np.inf)))

        # Products that the objective adds up stay quadratic.
        objective = graph.objective
        left, right, places = products_among(graph.nodes, objective.columns)
        self._factors = left * objective.weights[places], right
        (weights := objective.weights.copy())[places] = 0
        self._linear = objective.with_weights(weights, objective.offset)
        kept = Affine.joined([self._linear, *self._factors])
        for node in Builder(self.width).finished(kept, graph.ineq, graph.eq, graph.nodes).nodes:
            self._add_node(node)
        self._require_definite_logarithms(graph.ineq, graph.nodes)

    def objective(self) -> tuple[Any, Vector, float]:
        """P, q and c in `v' P v / 2 + q' v + c`."""
        (a, b), linear = self._factors, self._linear
        left, right = (side.as_sparse(self.width) for side in (a, b))
        slopes = linear.as_sparse(self.width).toarray()[0] + left.T @ b.offset + right.T @ a.offset
        product = sparse.csc_array(left.T @ right)
        return product + product.T, slopes, float(linear.offset[0] + a.offset @ b.offset)

    def _add(self, kind: str, *rows: Any) -> None:
        self.cones.append(Cone(kind, Affine.joined(rows)))

    def _add_each(self, kind: str, *entries: Any) -> None:
        rows = stacked(*entries)
        self.cones += [Cone(kind, rows.take(places)) for places in rows.indices()]

    def _add_semidefinite(self, blocks: list[list[Affine]]) -> None:
        parts = [block for row in blocks for block in row]
        firsts = iter(np.cumsum([0] + [part.size for part in parts]))
        places = np.block([[next(firsts) + block.indices() for block in row] for row in blocks])
        i, j = np.tril_indices(len(places))
        self._add(
            "semidefinite", Affine.joined(parts).take(places[i, j]) * np.where(i == j, 1, 2**0.5)
        )

    def _new(self, count: int) -> Affine:
        self.width += count
        return Affine.of_columns(np.arange(self.width - count, self.width))

    def _new_symmetric(self, size: int) -> Affine:
        i, j = np.sort(np.indices((size, size)), axis=0)
        return self._new(size * (size + 1) // 2).take(j * (j + 1) // 2 + i)

    def _add_node(self, node: Node) -> None:
        operation, a, tops = node.operation, node.inputs, Affine.of_columns(node.columns)
        outputs = (node.only(np.array([k])) for k in range(node.columns.size))
        if operation in (COPY, CARRY):
            self._add("zero", tops - a)
        elif operation is MAXIMUM:
            self._add("positive", tops.take(node.owners) - a)
        elif operation is NORM:
            for one in outputs:
                self._add("norm", Affine.of_columns(one.columns), one.inputs)
        elif operation is SQUARE:
            self._add_each("norm", tops + 1.0, tops - 1.0, a * 2.0)
        elif operation.name == "sqrt":
            self._add_each("norm", a + 1.0, a - 1.0, tops * 2.0)
        elif operation.name in ("exp", "log", "xlogx"):
            rows = {"exp": (a, 1.0, tops), "log": (tops, 1.0, a), "xlogx": (-tops, a, 1.0)}
            self._add_each("exp", *rows[operation.name])
        elif isinstance(operation, Spectral):
            for one in outputs:
                self._add_spectral(operation, one)
        elif not isinstance(operation, Threshold):
            raise NotConicError(node.source)

    def _add_spectral(self, operation: Spectral, node: Node) -> None:
        """As in Ben-Tal and Nemirovski, Lectures on Modern Convex Optimization, section 4.2."""
        matrix, top = _matrix_of(operation, node), Affine.of_columns(node.columns)
        k, (rows, columns) = int(node.inputs.offset[0]), operation.shape
        if operation.name == "slogdet":
            lower = self._new_symmetric(rows) * np.tri(rows)
            diagonal, logarithms = lower * np.eye(rows), self._new(rows)
            self._add_semidefinite([[matrix, lower], [_transposed(lower), diagonal]])
            self._add_each("exp", logarithms, 1.0, lower.take(np.diag(lower.indices())))
            self._add("positive", logarithms.summed(logarithms.indices()) - top)
            self._of_logarithms.append((matrix, node))
        elif operation.name == "svd":
            # The sum of the k largest is the least k s + (tr U + tr V) / 2 over what fits this.
            level = top if k == 1 else self._new(1) if k < min(rows, columns) else top * 0.0
            u, v = (self._new_symmetric(n) * float(k > 1) for n in (rows, columns))
            corners = u + level * np.eye(rows), v + level * np.eye(columns)
            self._add_semidefinite([[corners[0], matrix], [_transposed(matrix), corners[1]]])
            if 1 < k < min(rows, columns):
                self._add_semidefinite([[u]])
                self._add_semidefinite([[v]])
            if k > 1:
                self._add(
                    "positive",
                    top - level * k - (_trace(u) + _trace(v)) * 0.5,
                    *[level][: level.columns.size],
                )
        elif k == rows:
            self._add("zero", top - _trace(matrix))
        elif k in (1, rows - 1):
            self.of_extremes[int(node.columns[0])] = len(self.cones)
            level = top if k == 1 else _trace(matrix) - top
            self._add_semidefinite([[(matrix - level * np.eye(rows)) * (-1.0 if k == 1 else 1.0)]])
        else:
            level, excess = self._new(1), self._new_symmetric(rows)
            self._add_semidefinite([[excess]])
            self._add_semidefinite([[excess - matrix + level * np.eye(rows)]])
            self._add("positive", top - level * k - _trace(excess))

    def _require_definite_logarithms(self, ineq: Affine, nodes: list[Node]) -> None:
        """`slogdet` takes any matrix, and is concave only where `ineq` keeps that definite."""
        definite, is_pair = [], (ineq.counts == 2) & (ineq.offset.ravel() >= 0)
        firsts = ineq.starts[:-1][is_pair]
        firsts = firsts[
            (ineq.weights[firsts] > 0) & (ineq.weights[firsts] == -ineq.weights[firsts + 1])
        ]
        firsts = firsts[ineq.columns[firsts + 1] == ineq.columns[firsts] + 1]
        for node in nodes:
            if isinstance(node.operation, Spectral) and node.operation.name == "eigh":
                is_least = node.operation.ranks(node.inputs.offset) == node.operation.shape[0]
                for k in np.flatnonzero(is_least & np.isin(node.columns, ineq.columns[firsts + 1])):
                    definite.append(_matrix_of(node.operation, node.only(np.array([k]))))
        for matrix, node in self._of_logarithms:
            if not any(map(matrix.equals, definite)):
                raise NotConicError(node.source, _NOT_DEFINITE)


def _matrix_of(operation: Spectral, node: Node) -> Affine:
    return node.inputs.take(np.arange(1, node.inputs.size).reshape(operation.shape))


def _transposed(matrix: Affine) -> Affine:
    return matrix.take(matrix.indices().T)


def _trace(matrix: Affine) -> Affine:
    return matrix.summed(np.diag(matrix.indices())[None])
