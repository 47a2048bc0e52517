"""`minimize` and `maximize`."""

import dataclasses
import time
import types
from collections.abc import Callable
from typing import Any, NamedTuple, Never

import numpy as np

from diffopt._base.inputs import as_args, warn_if_precision_is_lost
from diffopt._base.layout import Layout
from diffopt._base.options import require_count, require_function, require_range
from diffopt._base.unknowns import combined, unboxed, unknowns_in
from diffopt._problem.bounds import flat_bounds
from diffopt._problem.checkpoint import Checkpoint
from diffopt._problem.result import Result
from diffopt._problem.status import Status
from diffopt._problem.task import Statement, Task
from diffopt._solve.choice import solver_for
from diffopt._solve.implicit import solve_differentiably
from diffopt._solve.plan import Plan
from diffopt._solve.watching import Callback, watcher
from diffopt.solvers._parts.solver import Solver

Function = Callable[..., Any]

_FROM_SCIPY = {
    "method": "pass one of diffopt.solvers as solver, or leave it out",
    "jac": "autodiff gives the gradient; pass one of your own as grad",
    "tol": "pass a solver such as diffopt.solvers.RAlgorithm(xtol=1e-6)",
    "maxiter": "it is called max_steps",
    "options": "pass max_steps, or a solver such as diffopt.solvers.RAlgorithm(xtol=1e-6)",
    "constraints": "pass ineq (<= 0, unlike SciPy's) and eq, or use diffopt.scipy_method",
}


def minimize(
    fun: Function,
    x0: Any,
    solver: Solver | None = None,
    *,
    args: Any = (),
    has_aux: bool = False,
    grad: Function | None = None,
    bounds: tuple[Any, Any] | None = None,
    ineq: Function | None = None,
    eq: Function | None = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
    log: bool = False,
    callback: Callback | None = None,
    time_limit: float | None = None,
    resume: Checkpoint | None = None,
    **unknown: Never,
) -> Result:
    """Find a local minimum of `fun(x, *args)`, which may have kinks.

    The functions are traced in every call. It also runs inside `jax.jit` and `jax.vmap`, and `x`,
    `fun`, `aux` and the multipliers can be differentiated with respect to `args` and `bounds`.
    Ctrl-C returns the best point so far.

    Args:
        fun: a pure JAX function that returns a real scalar.
        x0: the start: an array, a number, a list of numbers or any pytree, such as a model of
            Equinox or Flax. Its dtype sets the precision of the solve and the default tolerances.
        solver: one of `diffopt.solvers`; by default `InteriorPoint` where it can read the problem,
            and otherwise `RAlgorithm` up to 500 unknowns, `BFGS` up to 3000 and `LBFGS` beyond.
        args: further arguments of `fun`, `grad`, `ineq` and `eq`. Floats and arrays in them are
            traced; a Python int, or anything else, is passed as it is.
        has_aux: whether `fun` returns `(value, aux)`.
        grad: `grad(x, *args)`, a subgradient shaped like x, to use in place of autodiff.
        bounds: `(lower, upper)`, each None, a number or shaped like x; a key that is left out
            is free. No function is called outside them.
        ineq: `ineq(x, *args)`, whose entries must be at most 0. `fun` may be NaN or inf where
            they are not.
        eq: `eq(x, *args)`, whose entries must be 0.
        max_steps: the step limit; the default grows with the number of unknowns.
        history: whether to record each step in `result.history`.
        progress: whether to show a progress bar on standard error.
        log: whether to print a line for each step.
        callback: `callback(step)`, called after each step with a `Step`. If it returns True or
            raises StopIteration, the solve ends as "interrupted". Not under `jit`, nor is `log`.
        time_limit: seconds after which no further step begins. Tracing and compiling count, but
            cannot be cut short, and the first step is always taken.
        resume: the `checkpoint` of an unfinished solve of the same problem, to go on from.
        **unknown: refused, with advice for the keywords of `scipy.optimize.minimize`.

    Returns:
        The best point seen. A numerical failure does not raise: look at `success` and `message`.

    >>> import diffopt, jax.numpy as jnp
    >>> result = diffopt.minimize(lambda x: jnp.abs(x[0] - 1) + 10 * jnp.abs(x[1] + 2), [0, 0])
    >>> print(result.status, result.x.round(6))
    converged [ 1. -2.]
    """
    options = {name: value for name, value in locals().items() if name in _DEFAULTS}
    return prepare(fun, x0, solver, sign=1, **options, **unknown).result()


def maximize(fun: Function, x0: Any, solver: Solver | None = None, **options: Any) -> Result:
    """Find a local maximum. The options are those of `minimize`; values keep the sign of `fun`.

    >>> import diffopt, jax.numpy as jnp
    >>> print(diffopt.maximize(lambda x: 5 - jnp.abs(x - 2), 0.0).fun.round(6))
    5.0
    """
    return prepare(fun, x0, solver, sign=-1, **options).result()


def minimize_as_a_part(*arguments: Any, **options: Any) -> Result:
    """`minimize` within a larger task, which Ctrl-C must end as a whole."""
    result = minimize(*arguments, **options)
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


class Prepared(NamedTuple):
    task: Task
    unknowns: Any
    fixed: Any
    plan: Plan

    def result(self) -> Result:
        """Solve, and put back the leaves that compiled code could not carry."""
        result = solve_differentiably(self.task, self.unknowns, self.plan)
        if (history := result.history) is not None and history.x is not None:
            history = dataclasses.replace(history, x=combined(history.x, self.fixed))
        x = combined(result.x, self.fixed)
        return dataclasses.replace(result, x=x, aux=unboxed(result.aux), history=history)


def prepare(
    fun: Function, x0: Any, solver: Solver | None, *, sign: int, **options: Any
) -> Prepared:
    """Check the arguments of `minimize`, and pack them for the loop."""
    if unknown := options.keys() - _DEFAULTS.keys():
        advice = _FROM_SCIPY.get(min(unknown), f"the options are {', '.join(_DEFAULTS)}")
        raise TypeError(f"Unknown option {min(unknown)!r}; {advice}")
    given = types.SimpleNamespace(**(_DEFAULTS | options))
    warn_if_precision_is_lost((x0, given.args))
    x0, fixed = unknowns_in(x0, "x0")
    layout = Layout.of(x0)
    functions = {"fun": fun, "grad": given.grad, "ineq": given.ineq, "eq": given.eq}
    for name, function in functions.items():
        if name in ("ineq", "eq") and isinstance(function, list | tuple):
            raise TypeError(
                f"{name} must be a function of (x, *args), not {type(function).__name__}. One "
                "function may return several, as in lambda x: [f(x), g(x)]"
            )
        if name == "fun" or function is not None:
            require_function(name, function, "(x, *args)")
    bounds = flat_bounds(given.bounds, layout)
    require_range("time_limit", given.time_limit, optional=True)
    deadline = given.time_limit and time.monotonic() + given.time_limit
    if not isinstance(given.resume, Checkpoint | None):
        raise TypeError(
            "resume must be a result's checkpoint, or one from load_checkpoint, not "
            + type(given.resume).__name__
        )
    statement = Statement(
        **functions,
        args=as_args(given.args),
        fixed=fixed,
        has_aux=bool(given.has_aux),
        maximizes=sign < 0,
    )
    task = Task.of(statement, x0, bounds)
    may_choose = solver is None
    solver = solver_for(task, solver, given.resume)
    if given.grad is not None and solver._certifies:
        raise ValueError(f"{solver!r} differentiates the objective itself, so it takes no grad")
    max_steps = _step_limit(given.max_steps, solver, layout.size)
    plan = Plan(
        solver,
        max_steps,
        bool(given.history),
        bool(given.progress),
        deadline,
        given.resume,
        may_choose,
        watcher(task, fixed, given.callback, bool(given.log)),
    )
    return Prepared(task, x0, fixed, plan)


_DEFAULTS: dict[str, Any] = minimize.__kwdefaults__ or {}


def _step_limit(max_steps: int | None, solver: Solver, size: int) -> int:
    if max_steps is None:
        return solver.default_max_steps(size)
    return min(require_count("max_steps", max_steps, 0), np.iinfo(np.int32).max - 1)
