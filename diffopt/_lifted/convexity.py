"""Convexity by the rules of composition (Boyd and Vandenberghe, section 3.2)."""

from typing import Any, NamedTuple

import numpy as np

from diffopt._lifted.affine import Affine
from diffopt._lifted.operations import CARRY, COPY, MAXIMUM, NORM, Power, Spline, Threshold
from diffopt._lifted.patterns import Groups, Vector
from diffopt._lifted.sweeps import Stage

_CONVEX_AND_RISING = "exp", "exp2", "expm1", "softplus"
_CONCAVE_AND_RISING = "log", "log2", "log1p", "sqrt"


class Shapes(NamedTuple):
    """What is known of each of some values."""

    convex: Vector
    concave: Vector
    low: Vector
    high: Vector

    def of(self, affine: Affine) -> "Shapes":
        """Those of an affine map of these."""
        rows, is_up = Groups(affine.pattern.rows, affine.size), affine.weights > 0
        convex, concave, low, high = (part[affine.columns] for part in self)
        return Shapes(
            ~rows.any(~np.where(is_up, convex, concave)),
            ~rows.any(~np.where(is_up, concave, convex)),
            rows.dot(affine.weights, np.where(is_up, low, high))[: affine.size]
            + affine.offset.ravel(),
            rows.dot(affine.weights, np.where(is_up, high, low))[: affine.size]
            + affine.offset.ravel(),
        )


def shapes_of(stages: list[Stage], low: Vector, high: Vector) -> Shapes:
    """Of the columns, from the bounds of those that are given."""
    found = Shapes(*np.ones((2, low.size), bool), low, high)
    for stage in stages:
        inputs, groups = found.of(stage.inputs), stage.groups
        (convex, concave, low, high), rises, falls = _rule(stage, inputs)
        is_affine = inputs.convex & inputs.concave
        keeps = is_affine | (rises & inputs.convex) | (falls & inputs.concave)
        turns = is_affine | (rises & inputs.concave) | (falls & inputs.convex)
        found.convex[stage.columns] = convex & ~groups.any(~keeps)
        found.concave[stage.columns] = concave & ~groups.any(~turns)
        found.low[stage.columns], found.high[stage.columns] = low, high
        if isinstance(stage.operation, Threshold):  # as an unknown; see its docstring
            found.convex[stage.columns] = found.concave[stage.columns] = True
    return found


def _rule(stage: Stage, inputs: Shapes) -> tuple[Any, Any, Any]:
    """The operation's own shape over the inputs' ranges, and where it rises and falls with each."""
    operation, groups, (_, _, low, high) = stage.operation, stage.groups, inputs
    if operation is MAXIMUM:
        return (True, False, groups.max(low, -np.inf), groups.max(high, -np.inf)), True, False
    if operation in (COPY, CARRY):
        return (True, True, low, high), True, False
    if operation is NORM or operation.name in ("square", "cosh"):
        return (True, False, 0, np.inf), low >= 0, high <= 0
    if operation.name in _CONVEX_AND_RISING + _CONCAVE_AND_RISING:
        is_convex, function = operation.name in _CONVEX_AND_RISING, operation.function  # type: ignore[attr-defined]
        least = np.nan_to_num(
            function(low), nan=-np.inf if "log" in operation.name else 0, neginf=-np.inf
        )
        return (is_convex, not is_convex, least, function(high)), True, False
    if isinstance(operation, Power):
        p = operation.exponent
        is_even, is_positive = p > 0 and p % 2 == 0, (low >= 0) | (p % 1 != 0)
        shape = is_even | (is_positive & (not 0 < p < 1)), 0 < p < 1
        return (
            (*shape, np.where(is_even | is_positive, 0, -np.inf), np.inf),
            (p > 0) & ((low >= 0) | (p < 1)),
            (p < 0) | (is_even & (high <= 0)),
        )
    if isinstance(operation, Spline):
        squares = low.reshape(groups.count, -1)[:, 1 + operation.breaks :][:, 2::3]
        return (
            ((squares >= 0).all(axis=1), (squares <= 0).all(axis=1), -np.inf, np.inf),
            False,
            False,
        )
    return (operation.name == "xlogx", False, -np.inf, np.inf), False, False
