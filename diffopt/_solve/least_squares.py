"""`least_squares`."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.control import is_traced
from diffopt._base.layout import Layout
from diffopt._base.options import require_function
from diffopt._base.unknowns import unknowns_in
from diffopt._problem.bounds import flat_bounds, flat_like
from diffopt._problem.checkpoint import Checkpoint
from diffopt._problem.fit import Fit
from diffopt._problem.misfit import Misfit
from diffopt._solve.minimize import prepare
from diffopt._solve.uncertainty import uncertainty
from diffopt._solve.watching import Callback
from diffopt.solvers._gauss_newton import GaussNewton

_FIXED_FORMS = "a list of keys or indices, or True and False in the form of x0"


def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    *,
    args: Any = (),
    bounds: tuple[Any, Any] | None = None,
    loss: Callable[[Array], Array] | None = None,
    fixed: Any = None,
    absolute_sigma: bool = False,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
    log: bool = False,
    callback: Callback | None = None,
    time_limit: float | None = None,
    resume: Checkpoint | None = None,
) -> Fit:
    """Fit parameters by minimising the sum of the squares of `residual(x, *args)`.

    Like `minimize` it compiles once for each function, runs under `jax.jit` and `jax.vmap`, and
    can be differentiated with respect to the data. The standard errors are those of NIST and of
    SciPy's `curve_fit`. Outside `jit`, a start that leads nowhere is replaced by a scan.

    Args:
        residual: a pure JAX function that returns the model minus the data, as an array or a
            pytree. Divide by each point's standard deviation if those differ.
        x0: the start, as in `minimize`.
        args: further arguments of `residual`, such as the data.
        bounds: `(lower, upper)`, as in `minimize`.
        loss: one of `diffopt.losses`, or any sum of one term for each entry of the residual.
        fixed: the parameters to hold at their start: a list of keys or indices, or True and
            False in the form of x0.
        absolute_sigma: whether the residuals have been divided by their true standard deviations,
            so that the errors follow from those and not from the scatter.
        max_steps: as in `minimize`.
        history: as in `minimize`.
        progress: as in `minimize`.
        log: as in `minimize`.
        callback: as in `minimize`.
        time_limit: as in `minimize`.
        resume: as in `minimize`.

    >>> import diffopt, jax.numpy as jnp
    >>> t, y = jnp.arange(4.0), jnp.array([0.1, 0.9, 2.1, 2.9])
    >>> fit = diffopt.least_squares(lambda p: p["a"] + p["b"] * t - y, {"a": 0.0, "b": 0.0})
    >>> print(f"{fit.x['b']:.3f} +- {fit.stderr['b']:.3f}")
    0.960 +- 0.057
    """
    require_function("residual", residual, "(x, *args)")
    if loss is not None and not callable(loss):
        raise TypeError(f"loss must be a function such as diffopt.losses.l1, not {loss!r:.80}")
    if absolute_sigma and loss is not None:
        raise ValueError("With a loss the errors follow from the scatter; leave out absolute_sigma")
    if fixed is not None:
        bounds = _pinned(unknowns_in(x0, "x0")[0], fixed, bounds)
    options: dict[str, Any] = {"max_steps": max_steps, "history": history, "progress": progress}
    options |= {"args": args, "bounds": bounds, "time_limit": time_limit, "resume": resume}
    options |= {"log": log, "callback": callback}
    # Reweighted squares only creep up to a kink, and the solvers of `minimize` end on it.
    solver = None if loss is not None and _has_a_kink_at_zero(loss) else GaussNewton()
    misfit: Any = Misfit(residual, loss)
    prepared = prepare(misfit, x0, solver, sign=1, **options)
    result, task = prepared.result(), prepared.task
    x = task.layout.ravel(unknowns_in(result.x, "x")[0])
    residuals, covariance, dof, is_held = uncertainty(task, x, result.success, bool(absolute_sigma))
    return Fit(
        **{field.name: getattr(result, field.name) for field in dataclasses.fields(result)},
        residual=residuals,
        stderr=task.layout.unravel(jnp.sqrt(jnp.diagonal(covariance))),
        covariance=covariance,
        dof=dof,
        _is_held=is_held,
    )


def _pinned(x0: Any, fixed: Any, bounds: Any) -> tuple[Any, Any]:
    """The bounds, where both sides of a fixed parameter are its start."""
    layout = Layout.of(x0)
    is_fixed, start = _flags(x0, fixed, layout), layout.ravel(x0)
    sides = flat_bounds(bounds, layout) or (-jnp.inf, jnp.inf)
    lower, upper = (layout.unravel(jnp.where(is_fixed, start, side)) for side in sides)
    return lower, upper


def _flags(x0: Any, fixed: Any, layout: Layout) -> Array:
    chosen: Any = [fixed] if isinstance(fixed, str) else fixed
    is_list = type(chosen) in (list, tuple, set)
    if is_list and all(isinstance(key, str) for key in chosen):
        keys = list(x0) if isinstance(x0, Mapping) else list(getattr(x0, "_fields", ()))
        if unknown := [key for key in chosen if key not in keys]:
            raise ValueError(f"fixed names {unknown[0]!r}, but the keys of x0 are {keys}")
        flags = {key: key in chosen for key in keys}
        fixed = flags if isinstance(x0, Mapping) else type(x0)(**flags) if keys else False
    elif is_list and all(_is_index(entry) for entry in chosen):
        if not all(-layout.size <= index < layout.size for index in chosen):
            raise ValueError(f"fixed has indices {chosen}, but x0 has {layout.size} entries")
        return jnp.zeros(layout.size, bool).at[np.array(list(chosen))].set(True)
    if any(isinstance(a, str) or jnp.result_type(a) != np.bool_ for a in jax.tree.leaves(fixed)):
        raise TypeError(f"fixed must be {_FIXED_FORMS}; a fixed parameter's value goes in x0")
    try:
        return flat_like(fixed, False, layout) != 0
    except (ValueError, TypeError) as error:
        raise ValueError(f"fixed must be {_FIXED_FORMS}") from error


def _is_index(entry: Any) -> bool:
    return isinstance(entry, numbers.Integral) and not isinstance(entry, bool)


def _has_a_kink_at_zero(loss: Callable[[Array], Array]) -> bool:
    """Whether its slope stays as the residuals shrink. A loss that cannot be tried is smooth."""
    try:
        with jax.ensure_compile_time_eval():
            near, nearer = (jax.grad(loss)(jnp.array([size, -size])) for size in (1e-17, 1e-18))
    except (TypeError, ValueError):  # it may need a residual of the true length
        return False
    return not is_traced(near) and bool(np.abs(nearer).max() > np.abs(near).max() / 2)
