"""The r-algorithm as a method of `scipy.optimize.minimize`."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

from diffopt._base.options import require_range
from diffopt._problem.result import OptionNames, Result
from diffopt._problem.status import Status
from diffopt._problem.task import Task
from diffopt._scipy.caller import Caller
from diffopt._scipy.constraints import box_of, ineq_and_eq
from diffopt._scipy.differences import Differentiated
from diffopt._scipy.host import HostFunction
from diffopt._solve.driver import Plan
from diffopt._solve.minimize import prepare
from diffopt._solve.relay import solve
from diffopt._solve.watching import Step
from diffopt.solvers._parts.solver import Solver
from diffopt.solvers._r_algorithm import RAlgorithm

_STOPPED_BY_CALLBACK = 99  # as in SciPy's own methods
_NOT_NEEDED = {"hess", "hessp"}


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

    Your functions run on the thread that calls, with JAX in 64-bit mode whatever it was before.
    Bounds, constraints and callbacks take SciPy's forms.
    Without `jac`, differences are used, and near a kink they give about half the digits.
    The options are `maxiter`, `disp` and `solver`; `tol` is the `xtol` of `RAlgorithm`, and
    0 is its default, which is close to rounding.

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
    if np.iscomplexobj(x0):
        raise TypeError("x0 is complex; pass its real and imaginary parts as real unknowns")
    require_range("tol", tol or None, optional=True)
    x0 = np.array(x0, float).ravel()
    box = box_of(bounds, x0.size)
    start = x0 if box is None else np.clip(x0, *box)
    differentiated = Differentiated(fun, jac, args, box)
    caller, watcher = Caller(), _Watcher(callback)

    def each_step(step: Step) -> bool:
        is_stopped = callback is not None and caller.ask(lambda: watcher.stops_at(step))
        return bool(is_stopped) or caller.error is not None

    with jax.enable_x64(True):
        objective = HostFunction(differentiated, start)
        if objective.rows != 1:
            raise ValueError(f"fun must return a scalar, not {objective.rows} values")
        ineq, eq = (HostFunction(f, start) for f in ineq_and_eq(constraints, box))
        with objective.in_jax(caller) as f, ineq.in_jax(caller) as g, eq.in_jax(caller) as h:
            task, point, _, plan = prepare(
                f,
                start,
                solver or RAlgorithm(xtol=min(tol, 1) if tol else None),
                sign=1,
                bounds=box,
                ineq=g if ineq.rows else None,
                eq=h if eq.rows else None,
                max_steps=None if maxiter is None else int(maxiter),
            )
            plan = dataclasses.replace(plan, each_step=each_step)
            result = caller.serve_during(lambda: _solved(task, point, plan))
        if caller.error is not None:
            caller.error.add_note(f"The best point so far: x = {result.x}, fun = {result.fun}")
            raise caller.error
        gradient = objective(np.asarray(result.x))[0, 1:]
    stopped = watcher.stopped and result.status == Status.INTERRUPTED
    message = dataclasses.replace(result, _names=OptionNames("the option maxiter")).message
    found = optimize.OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        jac=gradient,
        success=bool(result.success),
        status=_STOPPED_BY_CALLBACK if stopped else int(result.status),
        message="`callback` raised `StopIteration`." if stopped else message,
        nit=int(result.nit),
        nfev=differentiated.evaluations,
        njev=objective.calls,
        maxcv=float(result.violation),
    )
    if disp:
        print(found)
    return found


def _solved(task: Task, x0: Any, plan: Plan) -> Result:
    with jax.enable_x64(True):  # each thread has a mode of its own
        return jax.device_get(solve(task, x0, plan))


@dataclasses.dataclass
class _Watcher:
    callback: Callable[..., Any] | None
    stopped: bool = False

    def stops_at(self, step: Step) -> bool:
        if self.callback is None:
            return False
        x = np.array(step.x)
        try:
            if _parameters(self.callback) == {"intermediate_result"}:
                state = optimize.OptimizeResult(x=x, fun=step.fun, nit=step.nit)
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
