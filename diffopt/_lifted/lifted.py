"""The lifted problem: smooth, in z = (x, t), where t is the top of each kink that is lifted.

Its rows c(z) are, in this order: each piece of a maximum minus its top, `ineq`, the bounds; for the
norms minus their tops and then minus their pieces; `eq`, and the equations of carried states. Where
the objective rises with each t it has the minima of the user's problem, and its multipliers are
the weights of a subgradient. A kink that is not lifted counts as its winning piece.
"""

import functools
from typing import NamedTuple

import numpy as np

from diffopt._lifted.affine import Affine
from diffopt._lifted.constraint_rows import Rows, constraint_rows
from diffopt._lifted.jacobian import Jacobians
from diffopt._lifted.operations import CARRY, MAXIMUM, NORM, Inputs, Operation
from diffopt._lifted.patterns import Groups, Matrix, Vector, joined, starts_of
from diffopt._lifted.problem import Problem
from diffopt._lifted.sweeps import Adjoints, Stage, Values, backward, forward, stages_of

_KEPT_SLACK = 0.5
_EPS = float(np.finfo(float).eps)


class Point(NamedTuple):
    z: Vector
    values: Values
    fun: Vector
    rows: Vector
    slack: Vector
    """0 for the equations."""


class Expansion(NamedTuple):
    """To second order at a point. The matrices themselves are those of `Lifted`."""

    adjoints: Adjoints
    residual: Vector
    """The Lagrangian's gradient."""
    curvatures: Vector
    """The Hessian is the sum of these times the outer products of pairs of rows of `curved`."""


class Lifted:
    def __init__(self, problem: Problem, is_lifted: Vector) -> None:
        self.problem, width = problem, problem.graph.width
        ineq, eq, opened = constraint_rows(problem.graph)
        is_lifted[opened] = False
        (is_read := np.ones(width, bool))[opened] = False
        nodes = (part for node in problem.graph.nodes for part in node.where(is_read))
        self.stages = stages_of(nodes, width, is_lifted)
        self.free = np.flatnonzero(problem.lower < problem.upper)
        self._affine = self._lay_out_rows(ineq, eq)
        self.rows = self._affine.matrix(width)
        self.offsets = self._affine.offset
        self._order_unknowns(is_lifted, ineq.affine, eq.affine)
        self.curved_inputs = self._gather_terms()
        self._jacobians = Jacobians(
            self.stages, width, self.columns, [self._affine, self.curved_inputs]
        )
        self.jacobian, self.curved = self._jacobians.matrices
        self.is_constant = [*map(self._jacobians.is_constant, self._jacobians.matrices)]
        self.products = self._jacobians.products
        self.of_z = problem.owners[self.columns]
        # A piece of a norm may be constant, and have no column to tell its member by.
        firsts = self._affine.starts[:-1].copy()
        firsts[self.tails] = self.cones.spread(firsts[self.heads])
        self.of_rows = problem.owners[self._affine.columns[firsts]]
        self.degree = np.maximum(self.of_rows[: self.heads.stop].sizes, 1)
        """How many cones each member has."""

    def _lifted(self, operation: Operation) -> list[Stage]:
        return [stage for stage in self.stages if stage.is_lifted and stage.operation is operation]

    def _lay_out_rows(self, ineq: Rows, eq: Rows) -> Affine:
        problem, parts = self.problem, list[Affine]()
        self.slices: dict[Stage, slice] = {}
        self.heads_of: dict[Stage, slice] = {}

        def add(*new: Affine) -> slice:
            first = sum(part.size for part in parts)
            parts.extend(new)
            return slice(first, first + sum(part.size for part in new))

        def add_differences(operation: Operation) -> None:
            for stage in self._lifted(operation):
                tops = Affine.of_columns(stage.columns[stage.groups.index])
                self.slices[stage] = add(stage.inputs - tops)

        norms = self._lifted(NORM)
        sides = problem.lower.ravel(), problem.upper.ravel()
        self.bounded = low, high = [self.free[np.isfinite(side[self.free])] for side in sides]

        add_differences(MAXIMUM)
        self.kinks, self.ineq = slice(0, add().stop), add(ineq.affine)
        self.bounds = add(
            -Affine.of_columns(low) + sides[0][low], Affine.of_columns(high) - sides[1][high]
        )
        self.linear = slice(0, self.bounds.stop)
        self.heads_of = {stage: add(-Affine.of_columns(stage.columns)) for stage in norms}
        self.heads = slice(self.linear.stop, add().stop)
        self.slices |= {stage: add(-stage.inputs) for stage in norms}
        self.tails, self.eq = slice(self.heads.stop, add().stop), add(eq.affine)
        add_differences(CARRY)
        self.size = add().stop
        self.loose_rows = np.r_[self.ineq, self.eq.start : self.size].astype(int)
        """Those that an iterate need not meet."""

        sizes = joined([stage.groups.sizes for stage in norms], int)
        self.cones = Groups(np.repeat(np.arange(sizes.size), sizes), sizes.size)
        self.constraint_places = np.r_[ineq.places, eq.places]
        self.constraint_rows = np.r_[self.ineq, self.eq].astype(int)
        return Affine.joined(parts)

    def _order_unknowns(self, is_lifted: Vector, *constraints: Affine) -> None:
        """Last come the tops that only the objective reads, of two pieces and then of norms. The
        Newton system eliminates those."""
        is_read = np.zeros(is_lifted.size, bool)
        for affine in *constraints, *(stage.inputs for stage in self.stages):
            is_read[affine.columns] = True
        maxima = self._lifted(MAXIMUM)
        tops = joined([s.columns for s in maxima], int)
        counts = joined([s.groups.sizes for s in maxima], int)
        is_pair = (counts == 2) & ~is_read[tops]
        self.pairs = starts_of(counts)[:-1][is_pair]
        """The first row of each."""
        self.norms = norms = joined([stage.columns for stage in self._lifted(NORM)], int)
        self.is_last_cone = ~is_read[norms]
        last = np.r_[tops[is_pair], norms[self.is_last_cone]]
        (is_kept := is_lifted.copy())[last] = False
        self.columns = np.r_[self.free, np.flatnonzero(is_kept), last]
        self.free, self.kept = self.columns[: self.free.size], self.columns.size - last.size
        states = joined([stage.columns for stage in self._lifted(CARRY)], int)
        self.carried = np.searchsorted(self.columns[: self.kept], states)
        """The unknown that each of the last rows defines."""

    def _gather_terms(self) -> Affine:
        rows, pairs, first = [], [np.empty((2, 0), int)], 0
        for stage in self.stages:
            if (
                not stage.is_lifted
                and (terms := np.array(stage.operation.terms(stage.groups))).size
            ):
                has_outputs = terms.max() >= stage.inputs.size
                rows.append(
                    Affine.joined(
                        [
                            stage.inputs,
                            Affine.of_columns(stage.columns[: has_outputs * stage.columns.size]),
                        ]
                    )
                )
                pairs.append(first + terms)
                first += rows[-1].size
        self.terms = np.hstack(pairs)
        self.is_mixed = self.terms[0] != self.terms[1]
        return Affine.joined(rows)

    def x_of(self, z: Vector) -> np.ndarray:
        x = self.problem.lower.copy()
        x.ravel()[self.free] = z[: self.free.size]
        return np.clip(x, self.problem.lower, self.problem.upper, out=x)

    def multipliers_of(self, rows: Vector) -> np.ndarray:
        """The entries of the user's constraints, as [member, constraint]."""
        entries = np.zeros(self.problem.constraints.shape)
        np.add.at(entries.ravel(), self.constraint_places, rows[self.constraint_rows])
        return entries

    def at(self, z: Vector, anchor: Values | None = None, data: np.ndarray | None = None) -> Point:
        """With z as it is, and no slack. `data` is a change of all given columns."""
        columns = self.problem.columns_at(self.problem.lower)
        if data is not None:
            columns[: data.size] += data
        columns[self.columns] = z

        def top(stage: Stage, _: Inputs) -> Vector | None:
            return columns[stage.columns] if stage.is_lifted else None

        return self._point(forward(self.stages, columns, top, anchor), np.zeros(self.size))

    def placed(self, z: Vector, wanted: Vector) -> Point:
        """With the tops that leave about this slack, whatever the pieces' curvature has done."""
        columns = self.problem.columns_at(self.x_of(z))
        columns[self.columns[self.free.size : self.kept]] = z[self.free.size : self.kept]

        def top(stage: Stage, at: Inputs) -> Vector | None:
            if not stage.is_lifted:
                return None
            if stage.operation is MAXIMUM:
                return _above_pieces(at, wanted[self.slices[stage]])
            if stage.operation is NORM:
                return _above_norm(at, wanted[self.heads_of[stage]], wanted[self.slices[stage]])
            return columns[stage.columns]

        point = self._point(forward(self.stages, columns, top), np.zeros(self.size))
        slack, cones = point.slack, slice(self.heads.start, self.tails.stop)
        slack[self.linear], slack[cones] = wanted[self.linear], -point.rows[cones]
        slack[self.kinks] *= _KEPT_SLACK
        np.maximum(slack[self.linear], -point.rows[self.linear], out=slack[self.linear])
        return point

    def _point(self, values: Values, slack: Vector) -> Point:
        columns = values.columns
        rows = self.rows.times(columns) + self.offsets
        return Point(columns[self.columns], values, self.problem.objective(columns), rows, slack)

    def adjoints(self, point: Point, multipliers: Vector) -> Adjoints:
        """Of the Lagrangian."""
        seeds = self.problem.weights + self.rows.transposed_times(multipliers)
        pushes = abs(multipliers)
        if self.cones.count:  # as for the two pieces of abs, whatever they add up to
            pushes[self.tails] = self.cones.spread(pushes[self.heads])
        sizes = self.rows.transposed_times(pushes, self.rows.sizes)
        return backward(self.stages, point.values, seeds, sizes + abs(self.problem.weights))

    def expansion(self, point: Point, multipliers: Vector) -> Expansion:
        """It also brings the matrices up to date."""
        adjoints = self.adjoints(point, multipliers)
        self._jacobians.update(adjoints.slopes)
        curvatures = joined([part for part in adjoints.curvatures if part is not None])
        return Expansion(adjoints, adjoints.columns[self.columns], curvatures)

    @functools.cached_property
    def of_terms(self) -> Groups:
        """The member of each of the curvatures."""
        columns = [s.columns[s.owners_of_terms] for s in self.stages if not s.is_lifted]
        return self.problem.owners[joined(columns, int)]

    def secants(self, point: Point, expansion: Expansion) -> Vector:
        """Like its `curvatures`, and 0 but for rounded kinks."""
        found, adjoints = [], expansion.adjoints
        for stage, at, slopes, curvatures in zip(
            self.stages, point.values.inputs, *adjoints[2:], strict=True
        ):
            if curvatures is not None:
                own = stage.operation.secants(at, point.values.columns[stage.columns], slopes)
                weights = np.maximum(adjoints.columns[stage.columns], 0)[stage.owners_of_terms]
                found.append(np.zeros(weights.size) if own is None else np.fmax(weights * own, 0))
        return joined(found)

    def forces(self, curvatures: Vector, dz: Vector, dy: Vector) -> Vector:
        """The change of the Lagrangian's gradient, H dz + J' dy."""
        return self.hessian_times(curvatures, dz) + self.jacobian.transposed_times(dy)

    def hessian_times(
        self,
        curvatures: Vector,
        vector: Vector,
        numbers: Vector | None = None,
        curved: Matrix | None = None,
    ) -> Vector:
        """With other `numbers` for those of `curved`, or with another such matrix, if given."""
        inputs = (curved := curved or self.curved).times(vector, numbers)
        weighted = np.bincount(self.terms[0], curvatures * inputs[self.terms[1]], inputs.size)
        return curved.transposed_times(weighted.astype(float, copy=False), numbers)


def _above_pieces(at: Inputs, wanted: Vector) -> Vector:
    """Each piece has its own wish for the top, which the barrier's curvature weighs."""
    pieces, groups = at.values, at.groups
    floor, weights = groups.max(pieces + _KEPT_SLACK * wanted, -np.inf), 1 / wanted**2
    wishes = groups.dot(weights, pieces - groups.spread(floor) + wanted)
    return floor + np.maximum(wishes, 0) / groups.sum(weights)


def _above_norm(at: Inputs, head: Vector, tail: Vector) -> Vector:
    value = NORM.value(at)
    return value + np.maximum(head - np.sqrt(at.groups.dot(tail, tail)), margin(value + head))


def margin(head: Vector) -> Vector:
    """A point of a cone that is closer to its surface than this may be rounded out of it."""
    return 8 * _EPS * head
