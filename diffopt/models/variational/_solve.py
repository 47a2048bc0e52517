"""`variational.solve`."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.control import is_staging, is_traced
from diffopt._base.inputs import as_args
from diffopt._base.linalg import dot, epsilon, largest
from diffopt._base.options import require_function, require_range
from diffopt._base.tolerances import LOCATED
from diffopt._problem.result import Result
from diffopt._problem.status import Status, first_status
from diffopt._solve.minimize import minimize
from diffopt._tracing.program import split
from diffopt._tracing.tapes.playing import taped
from diffopt.models.variational import _basis
from diffopt.models.variational._descent import METHODS, PenaltyDescent
from diffopt.models.variational._functional import Functional, integral, misses, starting_unknowns
from diffopt.models.variational._optimality import examine
from diffopt.models.variational._pieces import Pieces, padded, projected
from diffopt.models.variational._refinement import COUNTS, Refinement
from diffopt.models.variational._solution import PiecewiseSolution, Solution
from diffopt.models.variational._statement import functional_of, problem_of
from diffopt.solvers import InteriorPoint
from diffopt.solvers._parts.solver import Solver, require_solver

_DEGREES = (32, 96, 256)
"""Few and far apart, because each costs a compilation."""
_PIECE_DEGREE = 5
_ESCAPES = 3
"""Descents from a path that is lower than an extremal beside it."""


def solve(
    integrand: Callable[..., Any],
    start: Any,
    end: Any = None,
    *,
    interval: Any = (0, 1),
    args: Any = (),
    integrals: Sequence[tuple[Callable[..., Any], float]] = (),
    ineq: Callable[..., Any] | None = None,
    free_time: bool = False,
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

    The path is one polynomial, which compiles once for each integrand and runs inside `jax.jit`
    and `jax.vmap`. Outside them it is made of pieces if there are constraints or a free end time,
    or if one polynomial does not resolve it, as at a corner or a steep end.

    Args:
        integrand: a JAX function of one time, of x and its derivatives there, and of
            `args`. It returns a scalar.
        start: `(x, x', ...)` at the left end. With n entries the integrand gets derivatives up to
            order n. An entry is a number or an array; None, also inside a list, leaves it free.
        end: the same at the right end, which by default is wholly free.
        interval: the first and the last time.
        args: further arguments of the integrand.
        integrals: pairs `(g, value)`: the integral of g, which has the integrand's arguments,
            must equal the value.
        ineq: a function with the integrand's arguments, whose entries must be at most 0 at all t.
        free_time: whether the last time is free. `interval` then gives a guess of it.
        guess: a JAX function of t, or an earlier solution, to start from. It need not meet `end`,
            and a polynomial is added to make it meet `start`. The default is the polynomial that
            meets both with the least highest derivative.
        method: "steepest" or "hypodifferential" descent on the exact penalty, or "conjugate",
            which is the latter with conjugate directions once the end conditions are met.
        solver: one of `diffopt.solvers`, in place of `method`.
        degree: of the polynomial for the highest derivative. The default is 32, and outside `jit`
            and `vmap` it rises to 96 and 256 if the solution is under-resolved. On pieces it is 5.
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

    def stated(degree: int) -> Functional:
        return functional_of(integrand, start, end, interval, args, degree)

    def in_pieces() -> PiecewiseSolution:
        whole, own = stated(_DEGREES[0]), _PIECE_DEGREE if degree is None else degree
        if is_traced((whole, integrals, guess)) or is_staging():
            raise TypeError(
                "With integrals, ineq or free_time, variational.solve chooses pieces as it goes; "
                "call it outside jit, vmap and grad"
            )
        dtype, first = whole.start.dtype, _as_one_piece(whole, starting_unknowns(whole, guess))
        with jax.enable_x64(True):  # the narrowest pieces need it
            given: tuple[Any, Any, Any, Any] = _in_float64((start, end, interval, as_args(args)))
            problem = problem_of(
                functional_of(integrand, *given, own), given[-1], integrals, ineq, free_time
            )
            chosen = tol or float(np.finfo(dtype).eps) ** LOCATED
            search = Refinement(problem, solver or InteriorPoint(), chosen, options)
            return search.solve(
                projected(first.at, padded(first.knots, COUNTS[0]), first.length, own), dtype
            )

    if not (isinstance(integrals, tuple | list) and not integrals) or ineq is not None or free_time:
        return in_pieces()
    degrees = _DEGREES if degree is None else (degree,)
    solution = _as_polynomial(map(stated, degrees), guess, solver, method, tol, options)
    if degree is None and solver is None and _may_need_pieces(solution):
        pieces = in_pieces()
        if pieces.success or pieces.status is Status.INTERRUPTED or pieces._has_jump:
            return pieces
    return solution


def _may_need_pieces(solution: Solution) -> bool:
    """Not if it is an extremal that is no minimum, or misses only a tolerance near rounding."""
    if is_traced(solution) or solution.status is not Status.STALLED:
        return False
    is_extremal = solution.relative_residual <= epsilon(solution.fun) ** LOCATED
    return bool(solution.under_resolved or not is_extremal)


def _as_one_piece(functional: Functional, unknowns: Array) -> Pieces:
    units = np.asarray(functional.units, float)
    terms = np.minimum(np.arange(functional.order + functional.degree + 1), functional.order)
    coefficients = np.asarray(functional.coefficients(unknowns), float) * units[terms]
    ends = np.array([0.0, 1.0])
    return Pieces(ends, coefficients[None], float(functional.length), functional.order)


def _in_float64(tree: Any) -> Any:
    def widened(leaf: Any) -> Any:
        is_real = isinstance(leaf, np.ndarray | Array) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return np.asarray(leaf, float) if is_real else leaf

    return jax.tree.map(widened, tree)


def _as_polynomial(
    functionals: Iterable[Functional],
    guess: Callable[[Array], Any] | None,
    solver: Solver | None,
    method: str,
    tol: float | None,
    options: dict[str, Any],
) -> Solution:
    for functional in functionals:
        first = starting_unknowns(functional, guess)
        for _ in range(1 + _ESCAPES):
            result = _descend(functional, first, solver, method, options)
            # The history stays out of compiled code, where each length would need a compilation.
            bare = dataclasses.replace(
                result, history=None, solver="", checkpoint=None, _proof=None, _doubt=None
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


@taped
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
