"""`check_gradient` and `assert_gradient`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from diffopt._base.control import is_traced
from diffopt._base.inputs import as_args, warn_if_precision_is_lost
from diffopt._base.options import require_function, require_range
from diffopt._base.tolerances import NEARBY
from diffopt._base.unknowns import unknowns_in
from diffopt._checking.examination import Examination
from diffopt._checking.report import GradientReport
from diffopt._checking.subject import Call, Subject


def check_gradient(
    fun: Callable[..., Any],
    x: Any,
    analytic: Callable[..., Any] | None = None,
    *,
    args: Any = (),
    has_aux: bool = False,
    rtol: float | None = None,
    seed: int = 0,
) -> GradientReport:
    """Compare forward mode, reverse mode and a formula with each other and with differences.

    Steps and tolerances follow from the dtype and from the scale of x and of the function. At a
    kink, any slope between the two one-sided ones passes. Where noise or a jump leaves a slope
    unverified, the report's `verdict` is "could not tell", which is not `ok`.

    Args:
        fun: `fun(x, *args)`, a JAX function that returns a scalar, an array or a pytree.
        x: the point; any pytree. Up to 32 entries are each differenced, and more than that
            along random directions.
        analytic: `analytic(x, *args)`, a gradient shaped like x, or a Jacobian laid out as by
            `jax.jacobian`. It may use NumPy.
        args: further arguments of both functions.
        has_aux: whether `fun` returns `(value, aux)`.
        rtol: the relative difference allowed beyond rounding. The default is eps^0.4: 5e-7 in
            float64 and 2e-3 in float32.
        seed: for the random directions.

    >>> import diffopt, jax.numpy as jnp
    >>> report = diffopt.check_gradient(lambda x: jnp.sum(x**3), [1.0, 2.0], lambda x: 3 * x)
    >>> report.ok, report.worst.entry
    (False, 'df/dx[1]')
    """
    require_function("fun", fun, "(x, *args)")
    if analytic is not None:
        require_function("analytic", analytic, "(x, *args)")
    require_range("rtol", rtol, at_most=1, optional=True)
    warn_if_precision_is_lost((x, args))
    point, fixed = unknowns_in(x, "x")
    if is_traced((point, args)):
        raise TypeError("check_gradient needs concrete values: call it outside jit, vmap and grad")
    rng = np.random.default_rng(seed)
    subject = Subject(Call(fun, as_args(args), fixed, bool(has_aux)), point, rng)
    # Long steps overflow and leave the domain as a matter of course.
    with np.errstate(all="ignore"):
        return Examination(subject, analytic, rtol or subject.eps**NEARBY, rng).report()


def assert_gradient(
    fun: Callable[..., Any], x: Any, analytic: Callable[..., Any] | None = None, **options: Any
) -> None:
    """`check_gradient` for a test suite: raises `AssertionError` with the table if it fails."""
    __tracebackhide__ = True  # pytest then points at the caller
    report = check_gradient(fun, x, analytic, **options)
    if not report.ok:
        raise AssertionError(str(report))
