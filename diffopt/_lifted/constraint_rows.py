"""The rows of the user's constraints. A limit on one maximum, such as `abs(u) <= 1`, is a limit on
each of its pieces, and needs no top."""

from typing import NamedTuple

import numpy as np

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Graph, inputs_of
from diffopt._lifted.operations import MAXIMUM
from diffopt._lifted.patterns import Groups, Vector, joined

_FEW_COPIES = 16
"""Of the row's other entries, for each entry that its pieces have."""


class Rows(NamedTuple):
    affine: Affine
    places: Vector
    """For each, that of its constraint in [member, constraint]."""


def constraint_rows(graph: Graph) -> tuple[Rows, Rows, Vector]:
    """Those of `ineq` and of `eq`, and the columns of the maxima that are no longer read."""
    places = graph.constraints().indices()
    of_ineq, of_eq = (part.ravel() for part in np.split(places, [graph.ineq.shape[1]], axis=1))
    ineq, origins, opened = _piece_by_piece(graph)
    return _varying(ineq, of_ineq[origins]), _varying(graph.eq, of_eq), opened


def _varying(rows: Affine, places: Vector) -> Rows:
    """A constraint that no x changes has no row."""
    kept = np.flatnonzero((rows.counts > 0) & (rows.offset.ravel() != -np.inf))
    return Rows(rows.take(kept), places[kept])


def _piece_by_piece(graph: Graph) -> tuple[Affine, Vector, Vector]:
    ineq, own = graph.ineq.reshaped(-1), np.arange(graph.ineq.size)
    maxima = [node for node in graph.nodes if node.operation is MAXIMUM]
    if not (ineq.size and maxima):
        return ineq, own, own[:0]
    readers = graph.objective, ineq, graph.eq, *(node.inputs for node in graph.nodes)
    reads = np.bincount(joined([part.columns for part in readers], int), minlength=graph.width)
    pieces, entries = np.zeros((2, graph.width))
    for node in maxima:
        pieces[node.columns] = node.counts
        entries[node.columns] = np.bincount(node.owners, node.inputs.counts)
    rows, columns = Groups(ineq.pattern.rows, ineq.size), ineq.columns
    is_open = (pieces[columns] > 0) & (rows.spread(rows.sum(1.0 * (pieces[columns] > 0))) == 1)
    is_open &= (ineq.weights > 0) & (reads[columns] == 1)
    is_open &= pieces[columns] * (ineq.counts[rows.index] - 1) <= _FEW_COPIES * entries[columns]
    inputs, origins = inputs_of(maxima, columns[is_open], MAXIMUM)
    origins, closed = np.flatnonzero(is_open)[origins], own[~rows.any(is_open)]
    rest = ineq.with_weights(ineq.weights * ~is_open, ineq.offset).take(rows.index[origins])
    whole = Affine.joined([ineq.take(closed), inputs * ineq.weights[origins] + rest])
    return whole, np.r_[closed, rows.index[origins]], columns[is_open]
