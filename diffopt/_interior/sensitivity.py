"""How a solution changes with the data, from the KKT system of its active rows.

All derivatives are those of one function: the least value V of `fun + tilt @ x` under the
constraints plus `shifts`. Its gradient by the tilt is x, and by the shifts the multipliers. So its
Hessian gives their changes, and is its own transpose.
"""

import enum
from typing import NamedTuple

import numpy as np

from diffopt._interior.active_set import ActiveSet
from diffopt._interior.certificate import COARSE
from diffopt._interior.method import Method
from diffopt._interior.second_order import is_on_a_ridge
from diffopt._interior.settings import irregular, positive_or
from diffopt._lifted.lifted import Expansion, Point
from diffopt._lifted.patterns import Vector
from diffopt._lifted.sweeps import backward, tangents

_DIFFERENCE = 1e-5


class Irregularity(enum.IntEnum):
    """What stands against a derivative, worst last."""

    NONE = 0
    ON_THE_EDGE = 1
    """There are one-sided derivatives."""
    NOT_UNIQUE = 2
    """x has no derivative, but the optimal value has."""
    DEPENDENT = 3
    HIDDEN_KINK = 4


class Arguments(NamedTuple):
    """Of V, or a gradient by them. Each has a row for each member."""

    data: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    tilt: np.ndarray
    shifts: np.ndarray


class _Change(NamedTuple):
    given: Vector
    """Of the columns of x, where that is pinned, and of the data."""
    z: Vector
    multipliers: Vector
    is_sound: Vector


class Sensitivity:
    def __init__(self, method: Method, bounds_vary: bool) -> None:
        is_hidden = is_on_a_ridge(method.newton(), any_kink=True)
        self._set = ActiveSet(method)
        self._lifted, self._problem = self._set.lifted, method.lifted.problem
        self._is_pinned = self._problem.lower == self._problem.upper
        self.irregularity = np.where(
            is_hidden, Irregularity.HIDDEN_KINK, self._examined(bounds_vary)
        )

    @property
    def x(self) -> np.ndarray:
        return self._lifted.x_of(self._set.point.z)

    def _examined(self, bounds_vary: bool) -> Vector:
        """It leaves the factors of the active rows with those in doubt."""
        lifted, active, problem = self._lifted, self._set, self._problem
        free, of_x = slice(lifted.free.size), lifted.of_z[: lifted.free.size]
        none = Arguments(
            *map(np.zeros_like, [problem.data, *[problem.lower] * 3, problem.constraints.offset])
        )
        force = none._replace(tilt=none.tilt.copy())
        force.tilt.ravel()[lifted.free] = (active.stiffness**0.5)[free] * irregular(
            lifted.free.size
        )
        sides = [
            _some_change(side, seed) * bounds_vary
            for seed, side in [(3, problem.lower), (4, problem.upper)]
        ]
        change = none._replace(data=_some_change(problem.data, 2), lower=sides[0], upper=sides[1])

        in_doubt = active.is_in_doubt.copy()
        leaves_apex = lifted.of_rows[lifted.heads].any(in_doubt[lifted.heads])
        in_doubt[lifted.heads] = False
        answers = []
        for rows in [active.is_active & ~in_doubt] * bool(in_doubt.any()) + [
            active.is_active | in_doubt
        ]:
            active.factor(rows)
            answers.append([self._change(force), self._change(change)])
        found = np.where(leaves_apex, Irregularity.ON_THE_EDGE, Irregularity.NONE)
        # A row in doubt does no harm if x answers in the same way with it and without.
        for without, both in zip(answers[0], answers[-1], strict=True):
            a, b = (answer.z[free] * active.stiffness[free] ** 0.5 for answer in (without, both))
            found[~without.is_sound | (of_x.max(abs(a - b)) > COARSE**1.5 * of_x.max(abs(b)))] = (
                Irregularity.ON_THE_EDGE
            )
        found[~answers[-1][1].is_sound] = Irregularity.DEPENDENT
        found[~answers[-1][0].is_sound] = Irregularity.NOT_UNIQUE
        return found

    def gradient(self) -> Arguments:
        return self._gathered(self._set.expansion.adjoints.columns, self.x, self._set.multipliers)

    def hessian_times(self, change: Arguments) -> Arguments:
        """NaN for a member whose equations have no solution."""
        return self._response(self._change(change), change.tilt)

    def third_times(self, one: Arguments, other: Arguments) -> Arguments:
        """The atoms have two derivatives, so the third is a central difference on one piece."""
        lifted = self._lifted
        point = self._set.point
        along = self._change(one)
        across = self._change(other)
        owners, given = self._problem.owners, slice(along.given.size)
        sizes = abs(point.values.columns)
        sizes = np.fmax(
            sizes, 1e-2 * owners.spread(positive_or(owners.mean(np.nan_to_num(sizes)), 1))
        )
        step = _DIFFERENCE / positive_or(
            owners.max(abs(self._tangents(along, self._set.expansion)) / sizes), 1
        )
        sides = []
        for side in step, -step:
            moved = lifted.at(
                point.z + lifted.of_z.spread(side) * along.z,
                point.values,
                owners[given].spread(side) * along.given,
            )
            multipliers = self._set.multipliers + lifted.of_rows.spread(side) * along.multipliers
            sides.append(self._linearised(across, moved, lifted.expansion(moved, multipliers)))
        lifted.expansion(point, self._set.multipliers)
        columns, rows = (
            (a - b) / groups.spread(2 * step)
            for a, b, groups in zip(*sides, [owners, lifted.of_rows], strict=True)
        )
        dz, dy, is_sound = self._set.solve(-columns[lifted.columns], -rows)
        return self._response(
            _Change(0 * along.given, dz, dy, is_sound & along.is_sound & across.is_sound),
            0 * one.tilt,
            columns,
        )

    def _change(self, change: Arguments) -> _Change:
        lifted, (low, high) = self._lifted, self._lifted.bounded
        given = np.r_[np.where(self._is_pinned, change.lower, 0).ravel(), change.data.ravel()]
        held = _Change(given, np.zeros(lifted.columns.size), np.zeros(lifted.size), np.array(True))
        columns, rows = self._linearised(held, self._set.point, self._set.expansion)
        columns[: change.tilt.size] += change.tilt.ravel()
        rows[lifted.constraint_rows] += change.shifts.ravel()[lifted.constraint_places]
        rows[lifted.bounds] += np.r_[change.lower.ravel()[low], -change.upper.ravel()[high]]
        return _Change(given, *self._set.solve(-columns[lifted.columns], -rows))

    def _tangents(self, change: _Change, expansion: Expansion) -> Vector:
        columns = np.zeros(self._problem.graph.width)
        columns[: change.given.size] = change.given
        columns[self._lifted.columns] = change.z
        return tangents(self._lifted.stages, expansion.adjoints.slopes, columns)

    def _linearised(
        self, change: _Change, point: Point, expansion: Expansion
    ) -> tuple[Vector, Vector]:
        """How the Lagrangian's gradient by all columns changes, and how the rows do."""
        lifted, columns = self._lifted, self._tangents(change, expansion)
        curved = lifted.curved_inputs.matrix(columns.size)
        seeds = lifted.hessian_times(expansion.curvatures, columns, curved=curved)
        seeds += lifted.rows.transposed_times(change.multipliers)
        slopes = dict(zip(lifted.stages, expansion.adjoints.slopes, strict=True))
        found = backward(lifted.stages, point.values, seeds, abs(seeds), lambda at, _: slopes[at])
        return found.columns, lifted.rows.times(columns)

    def _response(self, change: _Change, tilt: np.ndarray, added: Vector | float = 0) -> Arguments:
        columns = self._linearised(change, self._set.point, self._set.expansion)[0] + added
        columns[: tilt.size] += tilt.ravel()
        x = change.given[: tilt.size].copy()
        x[self._lifted.free] = change.z[: self._lifted.free.size]
        found = self._gathered(columns, x.reshape(tilt.shape), change.multipliers)
        return Arguments(*(np.where(change.is_sound[:, None], part, np.nan) for part in found))

    def _gathered(self, columns: Vector, x: np.ndarray, multipliers: Vector) -> Arguments:
        lifted, (low, high), data = self._lifted, self._lifted.bounded, self._problem.data
        lower = np.where(self._is_pinned, columns[: x.size].reshape(x.shape), 0)
        upper = np.zeros(x.shape)
        lower.ravel()[low], upper.ravel()[high] = np.split(multipliers[lifted.bounds], [low.size])
        by_data = columns[x.size : x.size + data.size].reshape(data.shape)
        return Arguments(by_data, lower, -upper, x, lifted.multipliers_of(multipliers))


def _some_change(values: np.ndarray, seed: int) -> np.ndarray:
    """Of each by about its size."""
    sizes = positive_or(abs(values), 0)
    sizes = positive_or(sizes, positive_or(sizes.max(axis=1, keepdims=True, initial=0), 1))
    return sizes * irregular(values.shape[1], seed)
