"""`variational.check_gradient`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.inputs import as_args, explain_tracing_errors
from diffopt._base.linalg import dot
from diffopt._base.options import require_count, require_function
from diffopt._checking import check
from diffopt._checking.report import GradientReport
from diffopt.models.variational import _basis
from diffopt.models.variational._functional import Functional, coefficients_of
from diffopt.models.variational._objective import gradient, objective
from diffopt.models.variational._statement import functional_of

_MAX_ORDER = 16


def check_gradient(
    integrand: Callable[..., Any],
    partials: Callable[..., Any],
    path: Callable[[Array], Any],
    *,
    order: int,
    interval: Any = (0, 1),
    args: Any = (),
    degree: int = 24,
) -> GradientReport:
    """Compare the autodiff gradient of the integral with Tamasyan's (47) and with differences.

    The gradient is that by the highest derivative of x, with the initial values held. Entry [i, j]
    of the report is its component j at Gauss node i, times the root of that node's weight.

    Args:
        integrand: as in `solve`.
        partials: a JAX function with the integrand's arguments that returns its hand-derived
            partial derivatives by x, x', ..., each shaped like x or a number.
        path: a JAX function of t, or a solution: where to compare.
        order: of the highest derivative.
        interval: as in `solve`.
        args: further arguments of `integrand` and `partials`.
        degree: of the polynomial for the highest derivative.
    """
    require_function("partials", partials, "the integrand's arguments")
    require_function("path", path, "t")
    require_count("order", order, 1, _MAX_ORDER)
    with explain_tracing_errors("path"):
        shape = jax.eval_shape(lambda t: jnp.asarray(path(t)), 0.0).shape
    zeros = [np.zeros(shape, int)] * order
    blank = functional_of(integrand, zeros, None, interval, args, degree)
    initial, expansion = jax.jit(lambda: _expanded(path, blank))()
    # The late terms of an expansion are mere rounding, so values at nodes are compared instead.
    values = dot(blank.constant(_basis.to_nodes(degree)), expansion)
    problem = integrand, initial.reshape(-1, *shape), interval, *as_args(args)
    return check.check_gradient(
        lambda values: objective(values, *problem),
        values,
        lambda values: gradient(values, partials, *problem[1:]),
    )


def _expanded(path: Callable[[Array], Any], functional: Functional) -> tuple[Array, Array]:
    coefficients = coefficients_of(path, functional, "path")
    return coefficients[: functional.order] * functional.units[:-1], coefficients[
        functional.order :
    ]
