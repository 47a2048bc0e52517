"""The r-algorithm as a method of `scipy.optimize.minimize`."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize, sparse

from diffopt._driver import solve
from diffopt._loop import Run
from diffopt._minimize import prepare
from diffopt._scipy.host import HostFunction
from diffopt._status import Status
from diffopt.solvers._base import Solver
from diffopt.solvers._r_algorithm import RAlgorithm

_STOPPED_BY_CALLBACK = 99  # as in SciPy's own methods
_NOT_NEEDED = {"hess", "hessp"}
Differentiated = Callable[[np.ndarray], tuple[Any, Any]]


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    solver: Solver | None = None,
    **unknown: Any,
) -> optimize.OptimizeResult:
    """Pass this as `method` to `scipy.optimize.minimize`, for plain NumPy functions.

    It runs in float64 whatever JAX's mode. Bounds, constraints and callbacks take SciPy's forms.
    Without `jac`, differences are used, and near a kink they give about half the digits.
    The options are `maxiter`, `disp` and `solver`; `tol` is the `xtol` of `RAlgorithm`.

    >>> import diffopt, numpy as np, scipy.optimize
    >>> found = scipy.optimize.minimize(
    ...     lambda x: np.abs(x - 2).sum(), [0, 5], jac=lambda x: np.sign(x - 2),
    ...     method=diffopt.scipy_method,
    ... )
    >>> print(found.success, found.x.round(6))
    True [2. 2.]
    """
    if ignored := [k for k, value in unknown.items() if value is not None and k not in _NOT_NEEDED]:
        message = f"Unknown solver options: {', '.join(ignored)}"
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)
    x0 = np.array(x0, float).ravel()
    box = _box(bounds, x0.size)
    start = x0 if box is None else np.clip(x0, *box)
    objective = HostFunction(_with_jacobian(fun, jac, args, box), start)
    if objective.rows != 1:
        raise ValueError(f"fun must return a scalar, not {objective.rows} values")
    ineq, eq = (HostFunction(f, start) for f in _split(constraints, box))
    functions, watcher = (objective, ineq, eq), _Watcher(callback)

    def each_step(run: Run) -> bool:
        return any(function.error is not None for function in functions) or watcher.stops_at(run)

    with jax.enable_x64(True), objective.in_jax() as f, ineq.in_jax() as g, eq.in_jax() as h:
        task, point, _, plan = prepare(
            f,
            start,
            solver or RAlgorithm(xtol=tol),
            sign=1,
            bounds=box,
            ineq=g if ineq.rows else None,
            eq=h if eq.rows else None,
            max_steps=None if maxiter is None else int(maxiter),
        )
        plan = dataclasses.replace(plan, each_step=each_step)
        result = jax.device_get(solve(task, point, plan))
        gradient = objective(np.asarray(result.x))[0, 1:]
    for function in functions:
        if function.error is not None:
            raise function.error
    stopped = watcher.stopped and result.status == Status.INTERRUPTED
    message = result.message.replace("max_steps", "the option maxiter")
    found = optimize.OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        jac=gradient,
        success=bool(result.success),
        status=_STOPPED_BY_CALLBACK if stopped else int(result.status),
        message="`callback` raised `StopIteration`." if stopped else message,
        nit=int(result.nit),
        nfev=objective.calls * (1 if jac else 1 + 2 * x0.size),
        njev=objective.calls,
        maxcv=float(result.violation),
    )
    if disp:
        print(found)
    return found


@dataclasses.dataclass
class _Watcher:
    callback: Callable[..., Any] | None
    stopped: bool = False

    def stops_at(self, run: Run) -> bool:
        if self.callback is None:
            return False
        x = np.array(run.best_x)
        try:
            if _parameters(self.callback) == {"intermediate_result"}:
                state = optimize.OptimizeResult(x=x, fun=float(run.best.fun), nit=int(run.nit))
                self.callback(intermediate_result=state)
            else:
                self.callback(x)
        except StopIteration:
            self.stopped = True
        return self.stopped


def _parameters(function: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except ValueError:  # some built-in functions have no signature
        return set()


def _box(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    if bounds is None:
        return None
    if isinstance(bounds, optimize.Bounds):
        lower, upper = bounds.lb, bounds.ub
    else:
        lower = [-np.inf if low is None else low for low, _ in bounds]
        upper = [np.inf if high is None else high for _, high in bounds]
    if np.size(lower) not in (1, size):
        raise ValueError(f"bounds has {np.size(lower)} entries, but x0 has {size}")
    return np.full(size, lower, float), np.full(size, upper, float)


def _with_jacobian(fun: Callable[..., Any], jac: Any, args: Any, box: Any) -> Differentiated:
    def both(x: np.ndarray) -> tuple[Any, Any]:
        value = np.ravel(fun(x.copy(), *args))
        if callable(jac):
            matrix = jac(x, *args)
            return value, matrix.toarray() if sparse.issparse(matrix) else matrix
        columns = []
        for index, step in enumerate(np.finfo(float).eps ** 0.5 * np.maximum(np.abs(x), 1)):
            ends = x + np.outer([step, -step], np.arange(x.size) == index)
            ahead, behind = ends if box is None else np.clip(ends, *box)
            width = ahead[index] - behind[index]
            columns.append(
                (np.ravel(fun(ahead, *args)) - np.ravel(fun(behind, *args))) / (width or 1)
            )
        return value, np.transpose(columns)

    return both


def _split(constraints: Any, box: Any) -> tuple[Differentiated, Differentiated]:
    """SciPy's constraints as one function that must be <= 0 and one that must be 0."""
    if isinstance(constraints, dict | optimize.LinearConstraint | optimize.NonlinearConstraint):
        constraints = [constraints]
    ranges = [_as_range(constraint, box) for constraint in constraints or ()]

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


def _as_range(constraint: Any, box: Any) -> tuple[Differentiated, Any, Any]:
    if isinstance(constraint, optimize.LinearConstraint):
        linear = _with_jacobian(lambda x: constraint.A @ x, lambda x: constraint.A, (), box)
        return linear, constraint.lb, constraint.ub
    if isinstance(constraint, optimize.NonlinearConstraint):
        return _with_jacobian(constraint.fun, constraint.jac, (), box), constraint.lb, constraint.ub
    kind = str(constraint.get("type")).lower() if isinstance(constraint, dict) else None
    if kind not in ("eq", "ineq"):
        raise ValueError(
            "Each constraint must be a LinearConstraint, a NonlinearConstraint, or a dict whose "
            f'type is "eq" or "ineq", not {constraint!r}'
        )
    args = constraint.get("args", ())
    function = _with_jacobian(constraint["fun"], constraint.get("jac"), args, box)
    return function, 0.0, 0.0 if kind == "eq" else np.inf
