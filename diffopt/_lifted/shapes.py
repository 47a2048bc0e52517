"""What each operation makes of the shape of its inputs (Boyd and Vandenberghe, section 3.2)."""

from typing import Any, NamedTuple

import numpy as np

from diffopt._lifted.affine import Affine
from diffopt._lifted.operations import (
    CARRY,
    COPY,
    LOG_SUM_EXP,
    MAXIMUM,
    NORM,
    PRODUCT,
    SWITCH,
    Atom,
    Inputs,
    Power,
    Spline,
    Step,
    Threshold,
)
from diffopt._lifted.patterns import Groups, Vector
from diffopt._lifted.spectra import Spectral
from diffopt._lifted.sweeps import Stage

_CONVEX_AND_RISING = "exp", "exp2", "expm1", "softplus"
_CONCAVE_AND_RISING = "log_ndtr", "log", "log2", "log1p"
_EXPONENTS = {"square": 2.0, "sqrt": 0.5, "rsqrt": -0.5}
_SLACK = 1e-6
"""For exponents such as 1 / 3, in any dtype."""


class Shapes(NamedTuple):
    """What is known of each of some values."""

    convex: Any = False
    concave: Any = False
    low: Any = -np.inf
    high: Any = np.inf
    degree: Any = np.nan
    """It is this power of a convex function that is not negative; or if that is below 0, of a
    concave one. Sums keep this, by Minkowski's inequality."""
    root: Any = np.nan
    """It is this power of a concave function that is not negative. Products add these up."""

    @property
    def affine(self) -> Vector:
        return self.convex & self.concave

    def at(self, places: Any) -> "Shapes":
        return Shapes(*(part[places] for part in self))

    def of(self, affine: Affine) -> "Shapes":
        """Those of an affine map of these."""
        rows, weights = Groups(affine.pattern.rows, max(affine.size, 1)), affine.weights
        own, is_up, offset = self.at(affine.columns), weights > 0, affine.offset.ravel()
        degree = rows.max(own.degree, -np.inf)
        all_rise = ~rows.any(~is_up)
        is_alike = all_rise & ~rows.any(own.degree != rows.spread(degree))
        found = (
            ~rows.any(~np.where(is_up, own.convex, own.concave)),
            ~rows.any(~np.where(is_up, own.concave, own.convex)),
            rows.dot(weights, np.where(is_up, own.low, own.high)) + offset,
            rows.dot(weights, np.where(is_up, own.high, own.low)) + offset,
            np.where(is_alike & (offset >= 0) & (affine.counts > 0), degree, np.nan),
            np.where((affine.counts == 1) & (offset == 0) & all_rise, rows.sum(own.root), np.nan),
        )
        return Shapes(*found).at(slice(affine.size))


def shapes_after(stage: Stage, inputs: Shapes) -> Shapes:
    operation, groups, low, high = stage.operation, stage.groups, inputs.low, inputs.high

    def composed(own: Shapes, rises: Any = False, falls: Any = False) -> Shapes:
        """From the operation's own shape over the inputs' ranges, and where it rises or falls."""
        keeps = inputs.affine | (rises & inputs.convex) | (falls & inputs.concave)
        turns = inputs.affine | (rises & inputs.concave) | (falls & inputs.convex)
        convex, concave = own.convex & ~groups.any(~keeps), own.concave & ~groups.any(~turns)
        return own._replace(convex=convex, concave=concave)

    if operation in (COPY, CARRY):
        return inputs
    if isinstance(operation, Threshold):  # as an unknown; see its docstring
        return Shapes(True, True)
    if operation in (MAXIMUM, LOG_SUM_EXP):
        least = np.maximum(groups.max(low, -np.inf), _constant_mean(stage))
        most = groups.max(high, -np.inf) if operation is MAXIMUM else np.inf
        # A piece that the bounds keep above all others leaves no kink.
        floor = groups.spread(groups.max(low, -np.inf))
        can_win = high > floor
        is_decided = (groups.sum(1.0 * can_win) <= 1) & (operation is MAXIMUM)
        is_decided &= ~groups.any(can_win & (low < floor))
        return composed(Shapes(True, is_decided, least, most), True)
    if operation is NORM or operation.name == "cosh":
        return composed(Shapes(True, False, 0), low >= 0, high <= 0)
    if isinstance(operation, Spectral):
        is_trace = operation.ranks(stage.inputs.offset) == operation.shape[0]
        kinds = {"eigh": Shapes(True, is_trace), "svd": Shapes(True, low=0)}
        return composed(kinds.get(operation.name, Shapes(concave=True)))
    if operation is PRODUCT:
        return _of_product(*(inputs.at(slice(k, None, 2)) for k in (0, 1)))
    if operation is SWITCH:
        return _of_switch(*(inputs.at(slice(k, None, 3)) for k in (0, 1, 2)))
    if isinstance(operation, Step):
        ends = np.array([operation.function(low), operation.function(high)], float)
        is_fixed = (ends[0] == ends[1]) & ((low > 0) | (high < 0) | (operation.name not in "eq ne"))
        return Shapes(is_fixed, is_fixed, *np.where(is_fixed, ends, [[-np.inf], [np.inf]]))
    if isinstance(operation, Power):
        return _of_power(operation.exponent, inputs)
    if operation.name in _EXPONENTS:
        return _of_power(_EXPONENTS[operation.name], inputs)
    if isinstance(operation, Spline):
        pieces = low.reshape(groups.count, -1)[:, 1 + operation.breaks :]
        constants, linears, squares = (pieces[:, k::3] for k in range(3))
        # Such as the square of a hinge, whose sum has a convex root.
        is_square = abs(linears**2 - 4 * squares * constants) <= _SLACK * linears**2
        is_square = (is_square & (squares >= 0) & (constants >= 0)).all(axis=1)
        degree = np.where(is_square & ~groups.any(~inputs.affine), 2, np.nan)
        own = Shapes((squares >= 0).all(axis=1), (squares <= 0).all(axis=1), degree=degree)
        slopes = operation.derivatives(Inputs(low, groups, low), own.low, 0 * squares[:, 0])[0]
        return composed(own, (slopes >= 0) & groups.spread(own.convex))
    if isinstance(operation, Atom) and operation.name in _CONVEX_AND_RISING + _CONCAVE_AND_RISING:
        is_convex = operation.name in _CONVEX_AND_RISING
        least = np.fmax(operation.function(low), -np.inf)
        own = composed(Shapes(is_convex, not is_convex, least, operation.function(high)), True)
        is_log_concave = np.isfinite(inputs.root) & (operation.name == "log")
        return own._replace(concave=own.concave | is_log_concave)
    is_convex = operation.name in ("xlogx", "rel_entr") or (operation.name == "lgamma" and low >= 0)
    return composed(Shapes(is_convex))


def _constant_mean(stage: Stage) -> Vector:
    """That of the pieces, where their slopes cancel as those of `abs` do; else -inf."""
    inputs, groups = stage.inputs, stage.groups
    rows = Groups(inputs.pattern.rows, inputs.size)
    marks = rows.dot(inputs.weights, np.sin(inputs.columns + 1.0))
    return np.where(groups.sum(marks) == 0, groups.mean(inputs.offset), -np.inf)


def _of_power(p: float, a: Shapes) -> Shapes:
    """A power that is no whole number is defined only from 0 on."""
    is_even, is_positive = p % 2 == 0, (a.low >= 0) | (p % 1 != 0)
    is_a_size = (a.convex & (a.low >= 0)) | (a.affine & (is_positive | is_even))
    is_a_size |= a.concave & (a.high <= 0) & is_even
    degree = np.where(a.degree >= 1, a.degree, np.where(is_a_size, 1, np.nan))
    root = np.fmin(a.root, np.where(a.concave & is_positive, 1, np.nan))
    if p < 0:
        root, degree = np.where(a.degree < 0, p * a.degree, np.nan), p * root
    else:
        root, degree = p * root, p * np.where(a.degree < 0, a.degree, degree)
    convex, low = (degree >= 1 - _SLACK) | (degree < 0), np.where(is_even | is_positive, 0, -np.inf)
    degree = np.where(convex & np.isfinite(degree), degree, np.nan)
    return Shapes(convex, root <= 1 + _SLACK, low, np.inf, degree, root)


def _of_product(a: Shapes, b: Shapes) -> Shapes:
    """A square over what is concave, or a geometric mean, and their kin."""
    root = sum(np.fmin(c.root, np.where(c.concave & (c.low >= 0), 1, np.nan)) for c in (a, b))
    degree, is_falling = a.degree + b.degree, (a.degree < 0) & (b.degree < 0)
    convex = is_falling | ((a.degree * b.degree < 0) & (degree >= 1 - _SLACK))
    low = np.where((a.low >= 0) & (b.low >= 0), a.low * b.low, -np.inf)
    return Shapes(convex, root <= 1 + _SLACK, low, np.inf, np.where(convex, degree, np.nan), root)


def _of_switch(which: Shapes, if_one: Shapes, if_zero: Shapes) -> Shapes:
    """Only where the bounds decide it."""
    cases = [which.low == 1, which.high == 0]
    parts = zip(if_one, if_zero, Shapes(), strict=True)
    return Shapes(*(np.select(cases, [one, zero], unknown) for one, zero, unknown in parts))
