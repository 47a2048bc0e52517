"""`fit_cubic` and `fit_quadratic`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from diffopt._base.control import is_traced
from diffopt._base.inputs import working_dtype
from diffopt._base.linalg import epsilon, largest
from diffopt._problem.status import Status, first_status
from diffopt.models.curves import _default_route, _published
from diffopt.models.curves._curve import Curve, unchecked_curve
from diffopt.models.curves._derivatives import as_root, differentiable_if
from diffopt.models.curves._numbers import as_limit, as_numbers, difference, known
from diffopt.models.curves._polynomial import stretched
from diffopt.models.curves._problem import Attempt, Request, scaled
from diffopt.models.curves._result import CurveFit
from diffopt.solvers._parts.solver import Solver, require_solver


def fit_cubic(
    start: Any,
    end: Any,
    solver: Solver | None = None,
    *,
    max_length: ArrayLike | None = None,
    max_curvature: ArrayLike | None = None,
    guess: Curve | None = None,
    max_steps: int | None = None,
) -> CurveFit:
    """Join two points, given their angles and curvatures, by a curve with cubic k(s).

    It works under `jit` and `vmap`, and has derivatives of any order in `start` and `end`.

    Args:
        start: (x, y, angle, curvature). Angles are directions, in radians from the x axis.
        end: the same for the other end.
        solver: None for Newton's method, which falls back on the r-algorithm. A solver minimises
            the published sum of absolute residuals, or a smooth one their squares. That admits
            only curves without overhang.
        max_length: a limit on the arc length.
        max_curvature: a limit on |k|.
        guess: a curve to start from. The default route keeps the solution that it leads to if
            their lengths agree within a quarter, and otherwise uses its own start.
        max_steps: the step limit of `solver`.

    Returns:
        The fit. Failing to find a curve does not raise: look at `success` and `message`.

    >>> fit = fit_cubic(start=(0, 0, 0, 0), end=(2, 1, 0, 0))
    >>> print(fit.success, fit.curve.length.round(6), fit.curve.is_s_shaped)
    True 2.342408 True
    """
    return fit(request_for(start, end, None, max_length, max_curvature), solver, guess, max_steps)


def fit_quadratic(
    start: Any,
    end: Any,
    control: Any,
    solver: Solver | None = None,
    *,
    max_length: ArrayLike | None = None,
    max_curvature: ArrayLike | None = None,
    guess: Curve | None = None,
    max_steps: int | None = None,
) -> CurveFit:
    """Join two points, given their angles, by a curve with quadratic k(s).

    Args:
        start: (x, y, angle). Angles are directions, in radians from the x axis.
        end: the same for the other end.
        control: (x, angle): somewhere at this x the curve has this angle. Keep it away from the
            middle, where the ends alone all but decide the angle.

    The other arguments and the result are those of `fit_cubic`.

    >>> import math
    >>> fit = fit_quadratic((0, 2.46, 0), (1, 2.75, 0), control=(0.7, math.radians(12)))
    >>> print(fit.curve.coefficients.round(5), fit.curve.length.round(5))
    [  7.92785 -11.40603   3.07546] 1.05562
    """
    request = request_for(start, end, require_control(control), max_length, max_curvature)
    return fit(request, solver, guess, max_steps)


def require_control(control: Any) -> Any:
    if control is None:
        raise TypeError("control must be (x, angle), not None")
    return control


def request_for(start: Any, end: Any, control: Any, max_length: Any, max_curvature: Any) -> Request:
    dtype = working_dtype(start, end, control)
    form, size = ("(x, y, angle, curvature)", 4) if control is None else ("(x, y, angle)", 3)
    start = as_numbers(start, "start", form, (size,), dtype)
    end = as_numbers(end, "end", form, (size,), dtype)
    origin = start * (np.arange(size) < 2).astype(start.dtype)
    if control is not None:
        control = as_numbers(control, "control", "(x, angle)", (2,), dtype)
        control = difference(control, origin[::2], dtype)
    request = Request(
        origin=origin[:2].astype(dtype),
        start=difference(start, origin, dtype),
        end=difference(end, origin, dtype),
        control=control,
        max_length=as_limit(max_length, "max_length", dtype),
        max_curvature=as_limit(max_curvature, "max_curvature", dtype),
    )
    if (offset := known(request.end)) is not None and not offset[:2].any():
        raise ValueError(
            "The ends of the curve coincide. To close a loop, join at least three points with "
            "fit_contour."
        )
    return request


def fit(
    request: Request,
    solver: Solver | None = None,
    guess: Curve | None = None,
    max_steps: int | None = None,
) -> CurveFit:
    if not isinstance(guess, Curve | None):
        raise TypeError(f"guess must be a Curve(coefficients, length), not {type(guess).__name__}")
    fixed, guess = without_derivatives((request, guess))
    start = None if guess is None else _scaled_guess(fixed, guess)
    if solver is None:
        return in_user_units(request, _default_route.solve(scaled(fixed), start))
    require_solver("solver", solver)
    found = in_user_units(request, _published.solve(scaled(fixed), solver, start, max_steps))
    return dataclasses.replace(found, _published=True)


def without_derivatives(tree: Any) -> Any:
    return lax.stop_gradient(tree) if is_traced(tree) else tree


@jax.jit
def _scaled_guess(request: Request, guess: Curve) -> Array:
    size, given = request.start.size, guess.coefficients
    if given.ndim != 1 or given.size > size:
        raise ValueError(f"guess must be one curve with at most {size} coefficients")
    curvature = jnp.pad(given, (size - given.size, 0)).astype(request.start.dtype)
    length = guess.length.astype(curvature.dtype) / request.chord
    return jnp.append(stretched(curvature, request.chord)[:3], length)


@jax.jit
def in_user_units(request: Request, attempt: Attempt) -> CurveFit:
    problem, chord = scaled(request), request.chord
    unknowns = as_root(attempt.unknowns, problem)
    unit_curvature = problem.curvature(unknowns)
    curvature = stretched(unit_curvature, 1 / chord)
    lost = largest(stretched(curvature, chord) - unit_curvature)
    survives = lost <= 100 * epsilon(chord) * (1 + largest(unit_curvature))
    status = first_status((attempt.solved & ~survives, Status.NON_FINITE), otherwise=attempt.status)
    curve = unchecked_curve(
        curvature, chord * unknowns[3], jnp.append(request.origin, request.start[2])
    )
    control_length = None if request.control is None else chord * unknowns[4]
    # The zero ties the residual to the data, so that a failure spoils its derivative too.
    residual = attempt.residual + 0 * chord
    fields = curve, control_length, residual
    return CurveFit(*differentiable_if(status == Status.CONVERGED.value, fields), status)
