"""SciPy's forms of bounds and constraints."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from diffopt._scipy.differences import Box, Differentiated

Rows = Callable[[np.ndarray], tuple[Any, Any]]


def box_of(bounds: Any, size: int) -> Box:
    if bounds is None:
        return None
    if isinstance(bounds, optimize.Bounds):
        lower, upper = bounds.lb, bounds.ub
    else:
        lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in bounds]
        upper = [np.inf if high is None else np.asarray(high).item() for _, high in bounds]
    if np.size(lower) not in (1, size):
        raise ValueError(f"bounds has {np.size(lower)} entries, but x0 has {size}")
    return np.full(size, lower, float), np.full(size, upper, float)


def ineq_and_eq(constraints: Any, box: Box) -> tuple[Rows, Rows]:
    """SciPy's constraints as one function that must be <= 0 and one that must be 0."""
    if isinstance(constraints, dict | optimize.LinearConstraint | optimize.NonlinearConstraint):
        constraints = [constraints]
    ranges = [_as_range(constraint, box) for constraint in constraints or ()]
    if any(np.any(getattr(constraint, "keep_feasible", False)) for constraint in constraints or ()):
        message = "keep_feasible holds for bounds only: trial points may break the constraints"
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=4)

    def rows(x: np.ndarray, equalities: bool) -> tuple[Any, Any]:
        tables = [np.zeros((0, x.size + 1))]
        for function, *limits in ranges:
            if not np.any(np.equal(*limits) == equalities):
                continue
            values, jacobian = function(x)
            lower, upper = (np.broadcast_to(limit, values.shape) for limit in limits)
            jacobian = np.reshape(jacobian, (values.size, x.size))
            for limit, sign in [(lower, 1)] if equalities else [(lower, -1), (upper, 1)]:
                wanted = ((lower == upper) == equalities) & np.isfinite(limit)
                tables.append(sign * np.column_stack([values - limit, jacobian])[wanted])
        table = np.vstack(tables)
        return table[:, 0], table[:, 1:]

    return lambda x: rows(x, False), lambda x: rows(x, True)


def _as_range(constraint: Any, box: Box) -> tuple[Differentiated, Any, Any]:
    if isinstance(constraint, optimize.LinearConstraint):
        linear = Differentiated(lambda x: constraint.A @ x, lambda x: constraint.A, (), box)
        return linear, constraint.lb, constraint.ub
    if isinstance(constraint, optimize.NonlinearConstraint):
        return Differentiated(constraint.fun, constraint.jac, (), box), constraint.lb, constraint.ub
    kind = str(constraint.get("type")).lower() if isinstance(constraint, dict) else None
    if kind not in ("eq", "ineq"):
        raise ValueError(
            "Each constraint must be a LinearConstraint, a NonlinearConstraint, or a dict whose "
            f'type is "eq" or "ineq", not {constraint!r}'
        )
    args = constraint.get("args", ())
    function = Differentiated(constraint["fun"], constraint.get("jac"), args, box)
    return function, 0.0, 0.0 if kind == "eq" else np.inf
