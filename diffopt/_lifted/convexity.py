"""A proof that a problem is convex, by one sweep over its graph; or the place where that stops."""

from typing import Any, NamedTuple

import numpy as np

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Graph, inputs_of
from diffopt._lifted.operations import ATOMS, LOG_SUM_EXP, MAXIMUM, NORM, PRODUCT, SQUARE
from diffopt._lifted.patterns import Vector
from diffopt._lifted.quadratic import form_of, is_semidefinite, products_among
from diffopt._lifted.shapes import Shapes, shapes_after
from diffopt._lifted.sweeps import Stage

_OF_CONVEX = LOG_SUM_EXP, MAXIMUM, NORM, SQUARE


class Convexity(NamedTuple):
    """For each member."""

    of_problem: Vector
    of_constraints: np.ndarray
    """[member, constraint]."""
    least: Vector
    """A value that its objective is never below."""


class Proof:
    @np.errstate(all="ignore")
    def __init__(self, graph: Graph, stages: list[Stage], low: Vector, high: Vector) -> None:
        """`low` and `high` bound the columns that are given."""
        self._graph, self._is_quadratic = graph, np.zeros(low.size, bool)
        given = Shapes(True, True, low, high)
        self._columns = Shapes(*(np.full(low.size, part) for part in given))
        for stage in stages:
            found = shapes_after(
                stage, inputs := self._of(stage.inputs, stage.operation in _OF_CONVEX)
            )
            if stage.operation in (SQUARE, PRODUCT):
                self._is_quadratic[stage.columns] = ~stage.groups.any(~inputs.affine)
            if stage.operation is PRODUCT and self._is_an_entropy(stage, inputs):
                found = Shapes(True)
            for whole, part in zip(self._columns, found, strict=True):
                whole[stage.columns] = part
        objective, ineq = (self._of(rows, True) for rows in (graph.objective, graph.ineq))
        eq = self._columns.of(graph.eq)
        self._holds = objective.convex, ineq.convex, eq.affine
        rows = np.hstack([ineq.convex.reshape(graph.ineq.shape), eq.affine.reshape(graph.eq.shape)])
        self.found = Convexity(objective.convex & rows.all(axis=1), rows, objective.low)

    def _of(self, rows: Affine, must_be_convex: bool = False) -> Shapes:
        """A row whose terms are not convex one by one may be so as a quadratic form."""
        found = self._columns.of(rows)
        for row in np.flatnonzero(~found.convex & ~found.concave):
            shape = self._as_a_form(rows.take([row]))
            if shape is None or (must_be_convex and not shape.convex):
                break  # the others cannot save the proof
            for whole, part in zip(found, shape, strict=True):
                whole[row] = part
        return found

    def _as_a_form(self, row: Affine) -> Shapes | None:
        if not (is_in := self._is_quadratic[row.columns]).any():
            return None
        rest = row.with_weights(row.weights * ~is_in, row.offset)
        others, weights = self._columns.of(rest).at(0), row.weights[is_in]
        if not (others.convex or others.concave):
            return None
        left, right, places = products_among(self._graph.nodes, row.columns[is_in])
        linear = rest * float(others.affine)
        left, right = Affine.joined([left, linear]), Affine.joined([right, 1.0])
        if not (form := form_of(left, right, np.r_[weights[places], 1])):
            return None
        (matrix, sizes), eps = form, self._graph.rounding
        if others.affine and is_semidefinite(matrix, sizes + abs(linear.offset), eps):
            return Shapes(True, low=0, degree=2)
        for sign, fits in (1, others.convex), (-1, others.concave):
            if fits and is_semidefinite(sign * matrix[:-1, :-1], sizes[:-1], eps):
                return Shapes(sign > 0, sign < 0)
        return None

    def _is_an_entropy(self, stage: Stage, inputs: Shapes) -> bool:
        """Whether each product is a times the logarithm of a multiple of a."""
        for first in 0, 1:
            places = np.arange(first, stage.inputs.size, 2)
            if inputs.affine[places].all() and inputs.concave[places ^ 1].all():
                a, b = stage.inputs.take(places), stage.inputs.take(places ^ 1)
                within, origins = inputs_of(self._graph.nodes, b.columns, ATOMS["log"])
                if origins.size == b.columns.size == b.size:
                    found = within.take(np.argsort(origins)).as_multiple_of(
                        a, 4 * self._graph.rounding
                    )
                    return bool(found and (found[0] > 0).all() and not found[1].any())
        return False

    def obstacle(self) -> Any:
        """The source of the node at which the proof stops."""
        graph, (convex, concave, *_) = self._graph, self._columns
        parts = zip((graph.objective, graph.ineq, graph.eq), self._holds, strict=True)
        row = next(rows.take([np.argmin(holds)]) for rows, holds in parts if not holds.all())
        fits = np.where(row.weights > 0, convex[row.columns], concave[row.columns])
        column = row.columns[np.argmin(fits if not fits.all() else (convex & concave)[row.columns])]
        for node in reversed(graph.nodes):
            if (places := np.flatnonzero(node.columns == column)).size:
                inputs = node.only(places).inputs
                is_known, shapes = (convex | concave)[inputs.columns], self._of(inputs)
                if is_known.all() or (shapes.convex | shapes.concave).all():
                    return node.source
                column = inputs.columns[np.argmin(is_known)]
        return None
