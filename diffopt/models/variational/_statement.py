"""Check a user's statement of a problem, and pack it as a `Functional`."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffopt._base.control import is_traced
from diffopt._base.inputs import (
    as_args,
    explain_tracing_errors,
    warn_if_precision_is_lost,
    working_dtype,
)
from diffopt._base.options import require_count, require_function
from diffopt._tracing.closure import Closure, closure
from diffopt.models.variational._functional import Functional
from diffopt.models.variational._transcription import Problem

_MAX_DEGREE = 1024


def functional_of(
    integrand: Callable[..., Any], start: Any, end: Any, interval: Any, args: Any, degree: int
) -> Functional:
    start = _as_entries(start, "start")
    order, args = len(start), as_args(args)
    end = [None] * order if end is None else _as_entries(end, "end")
    if len(end) != order:
        raise ValueError(
            f"start and end must each list x and the same derivatives, but have {order} and "
            f"{len(end)} entries. Write None for a value that is free."
        )
    require_count("degree", degree, order, _MAX_DEGREE)
    _require_signature(integrand, order, len(args))
    warn_if_precision_is_lost((interval, args))

    dtype = working_dtype(start, end)
    entries = [_read(entry, "start", dtype) for entry in start]
    entries += [_read(entry, "end", dtype) for entry in end]
    shapes = {value.shape for value, _ in entries} - {()}
    if len(shapes) > 1 or any(0 in shape for shape in shapes):
        raise ValueError(
            f"The values in start and end must be numbers or share one shape that is not empty, "
            f"but have the shapes {sorted(shapes)}"
        )
    shape = shapes.pop() if shapes else ()
    xp = jnp if is_traced(entries) else np
    values = xp.stack([xp.broadcast_to(value, shape).ravel() for value, _ in entries])
    free = np.stack([np.broadcast_to(is_free, shape).ravel() for _, is_free in entries])
    return Functional(
        _at_one_time("The integrand", integrand, args, (order + 1, *shape), dtype),
        _as_interval(interval, dtype),
        values[:order],
        values[order:],
        free_start=tuple(np.flatnonzero(free[:order]).tolist()),
        fixed_end=tuple(np.flatnonzero(~free[order:]).tolist()),
        shape=shape,
        degree=int(degree),
    )


def _at_one_time(name: str, function: Any, args: Any, shape: Any, dtype: Any) -> Closure:
    """As a function of t and of one array of the derivatives."""
    types = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct(shape, dtype)
    with explain_tracing_errors(name):
        return closure(lambda given, t, jet: given[0](t, *jet, *given[1]), (function, args), *types)


def problem_of(
    functional: Functional, args: tuple[Any, ...], integrals: Any, ineq: Any, free_time: bool
) -> Problem:
    is_list = isinstance(integrals, tuple | list)
    if not is_list or not all(isinstance(p, tuple | list) and len(p) == 2 for p in integrals):
        raise TypeError(f"integrals must be a list of pairs (integrand, value), not {integrals!r}")
    counts = functional.order, len(args)
    for integrand, _ in integrals:
        _require_signature(integrand, *counts, "integrand of an integral constraint")
    if ineq is not None:
        _require_signature(ineq, *counts, "function ineq")
    values = np.asarray([value for _, value in integrals])
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ValueError(
            f"Each value in integrals must be one finite number, but they are {values}"
        )
    form = args, (functional.order + 1, *functional.shape), functional.start.dtype
    integrands = tuple(_at_one_time("An integrand", integrand, *form) for integrand, _ in integrals)
    ineq = None if ineq is None else _at_one_time("ineq", ineq, *form)
    wanted = jnp.asarray(values, float)
    return Problem(functional, integrands, wanted, 0 * wanted, ineq, bool(free_time))


def _as_entries(values: Any, name: str) -> list[Any]:
    if not isinstance(values, tuple | list) and np.ndim(values) == 0:
        return [values]
    if len(values) == 0:
        raise ValueError(f"{name} must list x, x', ... up to the order less one, but is empty")
    return list(values)


def _read(entry: Any, name: str, dtype: np.dtype) -> tuple[Any, np.ndarray]:
    """The values, with 0 in place of None, and where they are free."""
    filled = jax.tree.map(lambda leaf: 0 if leaf is None else leaf, entry, is_leaf=_is_none)
    values = _as_reals(filled, name, dtype)
    free = jax.tree.map(lambda leaf: np.full(np.shape(leaf), leaf is None), entry, is_leaf=_is_none)
    return values, np.asarray(free)


def _is_none(node: Any) -> bool:
    return node is None


def _as_reals(tree: Any, name: str, dtype: np.dtype) -> Any:
    if is_traced(tree):
        return jnp.asarray(tree, dtype)
    try:
        values = np.asarray(tree)
    except ValueError as error:
        raise ValueError(f"{name} holds rows of unequal length: {tree!r}") from error
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, not {tree!r}")
    if not np.isfinite(values).all():
        hint = "" if name == "interval" else " Write None for a value that is free."
        raise ValueError(f"{name} must be finite, but holds {tree!r}.{hint}")
    return values.astype(dtype)


def _as_interval(interval: Any, dtype: np.dtype) -> Any:
    if isinstance(interval, tuple | list) and any(end is None for end in interval):
        raise TypeError("interval must hold two numbers; with free_time=True the last is a guess")
    ends = _as_reals(interval, "interval", dtype)
    if ends.shape != (2,) or not (is_traced(ends) or ends[0] < ends[1]):
        raise ValueError(f"interval must be a pair (a, b) with a < b, not {interval!r}")
    return ends


def _require_signature(integrand: Any, order: int, extra: int, name: str = "integrand") -> None:
    names = ", ".join(["t", *("x" + "'" * k for k in range(order + 1)), *["*args"][:extra]])
    require_function(name, integrand, f"({names})")
    try:
        signature = inspect.signature(integrand)
    except ValueError:  # some built-in functions have none
        return
    try:
        signature.bind(*range(order + 2 + extra))
    except TypeError as error:
        raise TypeError(
            f"The problem has order {order}, so the {name} must take ({names}), "
            f"{order + 2 + extra} arguments, but it takes {signature}. The order is the number of "
            "entries in start: for a vector x of order 1 write start=([x1, x2],)."
        ) from error
