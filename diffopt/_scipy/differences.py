"""Jacobians of NumPy functions: the user's own, or by central differences."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from diffopt._base.tolerances import HALF

Box = tuple[np.ndarray, np.ndarray] | None

_EPS = np.finfo(float).eps
_STEP = _EPS**HALF
"""As a share of an unknown's size. A longer one would blur the kinks."""
_SHORTER_UNITS = 100.0 ** -np.arange(16)
_LONGER_UNITS = 100.0 ** np.arange(1, 4)


@dataclasses.dataclass
class Differentiated:
    """`x -> (values, Jacobian)`."""

    fun: Callable[..., Any]
    jac: Any
    args: tuple[Any, ...]
    box: Box
    evaluations: int = 0
    _units: np.ndarray | None = None
    """For each unknown, the size that it is taken to have when it is near zero."""

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        values = self._at(x)
        if callable(self.jac):
            matrix = self.jac(x, *self.args)
            return values, matrix.toarray() if sparse.issparse(matrix) else matrix
        if self._units is None:
            with np.errstate(all="ignore"):
                self._units = np.array([self._unit(x, index) for index in range(x.size)])
        columns = []
        for index, unit in enumerate(self._units):
            ahead, behind = self._ends(x, index, unit)
            width = ahead[index] - behind[index]
            columns.append((self._at(ahead) - self._at(behind)) / (width or 1))
        return values, np.transpose(columns)

    def _at(self, x: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        return np.ravel(self.fun(x.copy(), *self.args))

    def _ends(self, x: np.ndarray, index: int, unit: float) -> np.ndarray:
        step = _STEP * max(abs(x[index]), unit)
        ends = x + np.outer([step, -step], np.arange(x.size) == index)
        return ends if self.box is None else np.clip(ends, *self.box)

    def _unit(self, x: np.ndarray, index: int) -> float:
        """The one nearest to 1 over whose step the function is straight and rises above rounding.

        It is 1 if there is none, as on a plateau or a kink.
        """
        usual = self._probe(x, index, 1.0)
        if not usual.is_resolved.any() and np.isfinite(usual.change).all():
            for unit in _LONGER_UNITS[abs(x[index]) < _LONGER_UNITS]:
                probe = self._probe(x, index, unit)
                if probe.is_resolved.any() and probe.is_straight.all():
                    return 100 * unit  # for some more digits than the first that shows
            return 1.0
        for unit in _SHORTER_UNITS:
            probe = usual if unit == 1 else self._probe(x, index, unit)
            if (usual.is_resolved & ~probe.is_resolved).any():
                break
            if probe.is_straight.all() or unit <= abs(x[index]):
                return unit
        return 1.0

    def _probe(self, x: np.ndarray, index: int, unit: float) -> "_Probe":
        ahead, behind = self._ends(x, index, unit)
        try:
            first, middle, last = map(self._at, (behind, (ahead + behind) / 2, ahead))
        except (ArithmeticError, ValueError):  # the step has left the function's domain
            first = middle = last = np.full(1, np.nan)
        change = np.maximum(abs(first - middle), abs(last - middle))
        rounding = 100 * _EPS * abs(middle)
        bend = abs(first - 2 * middle + last)
        return _Probe(change, change > rounding, bend <= 1e-6 * change + rounding)


@dataclasses.dataclass(frozen=True)
class _Probe:
    """How each value behaves over one step."""

    change: np.ndarray
    is_resolved: np.ndarray
    is_straight: np.ndarray
