"""`minimize` and `maximize`."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from diffopt._control import is_traced
from diffopt._driver import drive
from diffopt._inputs import Layout, Mixed, as_args, as_point, warn_if_precision_is_lost
from diffopt._loop import begin, finish
from diffopt._result import Result
from diffopt._task import Task, flat_bounds, pack_function
from diffopt.solvers._base import Solver
from diffopt.solvers._choice import solver_for

Function = Callable[..., Any]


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
) -> Result:
    """Find a local minimum of `fun(x, *args)`, which may have kinks.

    The solve is compiled once for each function; new values of `x0`, `args` and `bounds` reuse
    it. It also runs inside `jax.jit` and `jax.vmap`.

    Args:
        fun: a pure JAX function that returns a real scalar.
        x0: the start: an array, a number, a list of numbers or any pytree. Its dtype sets the
            precision of the solve and the default tolerances.
        solver: one of `diffopt.solvers`; by default the r-algorithm.
        args: further arguments of `fun`, `grad`, `ineq` and `eq`. Numbers and arrays in them are
            traced; anything else is compiled in.
        has_aux: whether `fun` returns `(value, aux)`.
        grad: `grad(x, *args)`, a subgradient shaped like x, to use in place of autodiff.
        bounds: `(lower, upper)`, each None, a number or shaped like x. No function is called
            outside them.
        ineq: `ineq(x, *args)`, whose entries must be at most 0. `fun` may be NaN or inf where
            they are not.
        eq: `eq(x, *args)`, whose entries must be 0.
        max_steps: the step limit; the default grows with the number of unknowns.
        history: whether to record each step in `result.history`.
        progress: whether to show a progress bar on standard error.

    Returns:
        The best point seen. A numerical failure does not raise: look at `success` and `message`.

    >>> import diffopt, jax.numpy as jnp
    >>> result = diffopt.minimize(lambda x: jnp.abs(x[0] - 1) + 10 * jnp.abs(x[1] + 2), [0, 0])
    >>> print(result.status, result.x.round(6))
    converged [ 1. -2.]
    """
    warn_if_precision_is_lost((x0, args))
    x0 = as_point(x0, "x0")
    layout = Layout.of(x0)
    task = Task(
        fun=pack_function(fun, "fun", required=True),
        grad=pack_function(grad, "grad"),
        ineq=pack_function(ineq, "ineq"),
        eq=pack_function(eq, "eq"),
        args=Mixed.of(as_args(args)),
        bounds=flat_bounds(bounds, layout),
        layout=layout,
        has_aux=bool(has_aux),
        sign=1,
    )
    if isinstance(fun, _Maximised):
        task = dataclasses.replace(task, fun=pack_function(fun.fun, "fun", required=True), sign=-1)
    solver = solver_for(task, solver)
    max_steps = _step_limit(max_steps, solver, layout.size)
    run = begin(task, x0, solver, max_steps + 1 if history else 0)
    result = finish(task, drive(task, run, solver, max_steps, progress), solver)
    if is_traced(result):
        return _without_derivative(result)
    if history:
        # Sliced on the host, because JAX would compile a slice for every length.
        rows = int(result.nit) + 1
        used = jax.tree.map(lambda a: jax.device_put(np.asarray(a)[:rows]), result.history)
        return dataclasses.replace(result, history=used)
    return result


def maximize(fun: Function, x0: Any, solver: Solver | None = None, **options: Any) -> Result:
    """Find a local maximum. The options are those of `minimize`; values keep the sign of `fun`.

    >>> import diffopt, jax.numpy as jnp
    >>> print(diffopt.maximize(lambda x: 5 - jnp.abs(x - 2), 0.0).fun.round(6))
    5.0
    """
    return minimize(_Maximised(fun), x0, solver, **options)


@dataclasses.dataclass(frozen=True)
class _Maximised:
    fun: Function

    def __call__(self, *arguments: Any) -> Any:
        return self.fun(*arguments)


def _step_limit(max_steps: int | None, solver: Solver, size: int) -> int:
    if max_steps is None:
        return solver.default_max_steps(size)
    if isinstance(max_steps, bool) or not isinstance(max_steps, numbers.Integral):
        raise TypeError(f"max_steps must be a Python int or None, not {type(max_steps).__name__}")
    if max_steps < 0:
        raise ValueError(f"max_steps must be at least 0, not {max_steps}")
    return min(int(max_steps), np.iinfo(np.int32).max - 1)


@jax.custom_jvp
def _without_derivative(result: Result) -> Result:
    return result


@_without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    # Forward mode would run through the loop and give the derivative of the path, not the minimum.
    raise TypeError("A solve cannot be differentiated. Apply jax.lax.stop_gradient to its inputs.")
