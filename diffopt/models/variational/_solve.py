"""`variational.solve`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.control import is_traced
from diffopt._base.linalg import dot, epsilon, largest
from diffopt._base.options import require_function, require_range
from diffopt._base.tolerances import LOCATED
from diffopt._problem.result import Result
from diffopt._problem.status import Status, first_status
from diffopt._solve.minimize import minimize
from diffopt._tracing.program import compiled, split
from diffopt.models.variational import _basis
from diffopt.models.variational._descent import METHODS, PenaltyDescent
from diffopt.models.variational._functional import Functional, integral, misses, starting_unknowns
from diffopt.models.variational._optimality import examine
from diffopt.models.variational._solution import Solution
from diffopt.models.variational._statement import functional_of
from diffopt.solvers._parts.solver import Solver, require_solver

_DEGREES = (32, 96, 256)
"""Few and far apart, because each costs a compilation."""
_ESCAPES = 3
"""Descents from a path that is lower than an extremal beside it."""


def solve(
    integrand: Callable[..., Any],
    start: Any,
    end: Any = None,
    *,
    interval: Any = (0, 1),
    args: Any = (),
    guess: Callable[[Array], Any] | None = None,
    method: str = "conjugate",
    solver: Solver | None = None,
    degree: int | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Find a path x(t) that locally minimises the integral of `integrand(t, x, x', ..., *args)`.

    It compiles once for each integrand, and runs inside `jax.jit` and `jax.vmap`.

    Args:
        integrand: a smooth JAX function of one time, of x and its derivatives there, and of
            `args`. It returns a scalar.
        start: `(x, x', ...)` at the left end. With n entries the integrand gets derivatives up to
            order n. An entry is a number or an array; None, also inside a list, leaves it free.
        end: the same at the right end, which by default is wholly free.
        interval: the first and the last time.
        args: further arguments of the integrand.
        guess: a JAX function of t, or an earlier solution, to start from. It need not meet `end`,
            and a polynomial is added to make it meet `start`. The default is the polynomial that
            meets both with the least highest derivative.
        method: "steepest" or "hypodifferential" descent on the exact penalty, or "conjugate",
            which is the latter with conjugate directions once the end conditions are met.
        solver: one of `diffopt.solvers`, in place of `method`.
        degree: of the polynomial for the highest derivative. The default is 32, and outside `jit`
            and `vmap` it rises to 96 and 256 if the solution is under-resolved.
        tol: the largest `relative_residual` that counts as success. The default is eps^0.45: 9e-8
            in float64 and 8e-4 in float32.
        max_steps: the step limit, by default 20,000.
        history: whether to record each step in `solution.history`.
        progress: whether to show a progress bar on standard error.

    Returns:
        The best path seen. A numerical failure does not raise: look at `success` and `message`.

    >>> from diffopt.models import variational
    >>> path = variational.solve(lambda t, x, v: v**2 + x**2, start=(0,), end=(1,))
    >>> print(path.status, f"{path(0.5):.6f}")  # sinh(0.5) / sinh(1)
    converged 0.443409
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}")
    if guess is not None:
        require_function("guess", guess, "t")
    require_range("tol", tol, at_most=1, optional=True)
    if solver is not None:
        require_solver("solver", solver)
    options = {"max_steps": max_steps, "history": history, "progress": progress}
    for trial_degree in _DEGREES if degree is None else (degree,):
        functional = functional_of(integrand, start, end, interval, args, trial_degree)
        first = starting_unknowns(functional, guess)
        for _ in range(1 + _ESCAPES):
            result = _descend(functional, first, solver, method, options)
            # The history stays out of compiled code, where each length would need a compilation.
            bare = dataclasses.replace(
                result, history=None, solver="", checkpoint=None, _proof=None
            )
            solution, first = _conclude(functional, bare, first, tol or epsilon(first) ** LOCATED)
            if is_traced(solution) or not solution._has_lower_neighbour:
                break
        if is_traced(solution) or not solution.under_resolved:
            break
    steps = result.history and dataclasses.replace(result.history, x=None)
    return dataclasses.replace(solution, history=steps)


def _descend(
    functional: Functional,
    first: Array,
    solver: Solver | None,
    method: str,
    options: dict[str, Any],
) -> Result:
    """A general solver moves only among the paths that meet the end conditions."""
    if solver is None:
        descent = PenaltyDescent(method)
        return minimize(
            integral, first, descent, args=(functional,), has_aux=True, eq=misses, **options
        )
    free = functional.constant(functional.free_changes())
    inverse = functional.constant(np.linalg.pinv(functional.normals()))
    nearest = -dot(inverse, misses(0 * first, functional))
    found = minimize(
        _reduced, dot(first, free), solver, args=(functional, nearest, free), **options
    )
    return dataclasses.replace(found, x=nearest + dot(free, found.x))


def _reduced(change: Array, functional: Functional, nearest: Array, free: Array) -> Array:
    return integral(nearest + dot(free, change), functional)[0]


@compiled
def _conclude(
    functional: Functional, result: Result, first: Array, tol: float
) -> tuple[Solution, Array]:
    """The solution, and the unknowns of its lowest neighbour."""
    order, degree, shape = functional.order, functional.degree, functional.shape
    numbers, rest = split((functional, result.x, first))
    found = examine(*rest.around(lax.stop_gradient(numbers)))
    stopped = result.success
    is_stationary = stopped & (found.relative <= tol) & (found.quadrature_error <= tol)
    series = dot(
        functional.constant(_basis.series(order, degree)), functional.coefficients(result.x)
    )
    series *= functional.units[:, :, None]
    end_errors = (series[:-1].sum(axis=1) - functional.end).ravel()
    expansion = found.residual[order:] * functional.units[-1:]
    residual_series = expansion * functional.constant(_basis.norms(len(expansion)))[:, None]
    is_no_minimum = found.is_saddle | found.beside.is_lower
    solution = Solution(
        fun=result.fun,
        interval=functional.interval,
        residual=jnp.linalg.norm(found.residual),
        relative_residual=found.relative,
        under_resolved=stopped & ~is_stationary & (found.relative_as_solved <= tol),
        violation=largest(end_errors[np.array(functional.fixed_end, int)]),
        nit=result.nit,
        nfev=result.nfev,
        history=None,
        _series=series.reshape(order + 1, -1, *shape),
        _residual_series=residual_series.reshape(-1, *shape),
        _is_saddle=is_stationary & found.is_saddle,
        _has_lower_neighbour=is_stationary & ~found.is_saddle & found.beside.is_lower,
        _code=first_status(
            (stopped & (~is_stationary | is_no_minimum), Status.STALLED), otherwise=result._code
        ),
        order=order,
        degree=degree,
    )
    return solution, found.beside.lowest
