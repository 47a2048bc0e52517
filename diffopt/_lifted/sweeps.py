"""Values and derivatives of a graph, by sweeps over its nodes in the order of their depth."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Node
from diffopt._lifted.operations import CARRY, Inputs
from diffopt._lifted.patterns import Vector, groups_of, joined

_CANCELLED = 1e-13


class Stage:
    """The nodes of one operation at one depth, as one node."""

    def __init__(self, nodes: list[Node], width: int, is_lifted: bool) -> None:
        self.operation, self.is_lifted = nodes[0].operation, is_lifted
        self.inputs = Affine.joined([node.inputs for node in nodes])
        self.columns = joined([node.columns for node in nodes], np.intp)
        self.groups = groups_of(joined([node.counts for node in nodes], int))
        self._width = width

    @functools.cached_property
    def matrix(self) -> Any:
        return self.inputs.matrix(self._width)

    @property
    def owners_of_terms(self) -> Vector:
        """The number of the output that each second derivative belongs to."""
        owners = np.r_[self.groups.index, np.arange(self.groups.count)]
        return owners[self.operation.terms(self.groups)[0]]


Shares = Callable[[Stage, Vector], Vector | None]
"""From the adjoints of a stage's outputs, what is to stand in for its slopes."""


def stages_of(nodes: Iterable[Node], width: int, is_lifted: Vector | None = None) -> list[Stage]:
    """Outputs that are lifted to unknowns get stages of their own. What follows a carried state
    then need not wait for it."""
    depths, found = np.zeros(width, np.int32), dict[Any, list[Node]]()
    for node in nodes:
        lifted = np.zeros(1, bool) if is_lifted is None else is_lifted[node.columns]
        is_given = node.operation is CARRY and lifted.all()
        depth = 0 if is_given else depths[node.inputs.columns].max(initial=0) + 1
        depths[node.columns] = depth
        for flag in sorted({bool(lifted.all()), bool(lifted.any())}):
            part = node if (lifted == flag).all() else node.only(np.flatnonzero(lifted == flag))
            found.setdefault((depth, node.operation, flag), []).append(part)
    return [Stage(found[key], width, key[2]) for key in sorted(found, key=lambda key: key[0])]


class Values(NamedTuple):
    columns: Vector
    inputs: list[Inputs]
    """For each stage."""


class Adjoints(NamedTuple):
    columns: Vector
    sizes: Vector
    """For each column, the sum of the sizes of the terms of its adjoint."""
    slopes: list[Any]
    curvatures: list[Any]
    """For each stage that is not lifted, as its operation gives them."""

    def uncancelled(self) -> Vector:
        """The columns, with 0 where the terms cancel, as they do by the shift in a softmax."""
        return np.where(abs(self.columns) < _CANCELLED * self.sizes, 0, self.columns)


def forward(
    stages: list[Stage],
    columns: Vector,
    top: Callable[[Stage, Inputs], Vector | None] | None = None,
    anchor: Values | None = None,
) -> Values:
    """Fills in `columns`. `top` may give a stage's outputs in the place of its operation."""
    inputs = []
    for number, stage in enumerate(stages):
        values = stage.matrix.times(columns) + stage.inputs.offset
        at = Inputs(values, stage.groups, anchor.inputs[number].values if anchor else values)
        outputs = top and top(stage, at)
        columns[stage.columns] = stage.operation.value(at) if outputs is None else outputs
        inputs.append(at)
    return Values(columns, inputs)


def backward(
    stages: list[Stage],
    values: Values,
    adjoints: Vector,
    sizes: Vector,
    shares: Shares = lambda *_: None,
) -> Adjoints:
    """Adds to both vectors. It stops at lifted outputs, unless `shares` gives their slopes."""
    found = Adjoints(adjoints, sizes, [], [])
    for stage, at in zip(reversed(stages), reversed(values.inputs), strict=True):
        slopes, curvatures = shares(stage, own := adjoints[stage.columns]), None
        if slopes is None and not stage.is_lifted:
            slopes, curvatures = stage.operation.derivatives(at, values.columns[stage.columns], own)
            if not np.isfinite(slopes.sum() + curvatures.sum()):
                slopes, curvatures = _unless_idle(stage, own, slopes, curvatures)
        if slopes is not None:
            seeds = slopes * stage.groups.spread(own)
            adjoints += stage.matrix.transposed_times(seeds)
            sizes += stage.matrix.transposed_times(abs(seeds), stage.matrix.sizes)
        found.slopes.insert(0, slopes)
        found.curvatures.insert(0, curvatures)
    return found


def _unless_idle(stage: Stage, adjoints: Vector, slopes: Vector, curvatures: Vector) -> Any:
    """A branch that is not taken may be undefined, and must not spread its NaN."""
    return (
        np.where(~np.isfinite(part) & (adjoints[outputs] == 0), 0, part)
        for part, outputs in ((slopes, stage.groups.index), (curvatures, stage.owners_of_terms))
    )


def tangents(stages: list[Stage], slopes: list[Any], changes: Vector) -> Vector:
    """Fills in how each output that is not lifted changes with the other columns."""
    for stage, own in zip(stages, slopes, strict=True):
        if own is not None:
            inputs = stage.matrix.times(changes)
            changes[stage.columns] = stage.groups.sum(np.where(inputs == 0, 0, own * inputs))
    return changes
