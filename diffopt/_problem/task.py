"""The user's objective and constraints as traced programs of one flat vector."""

import contextlib
import contextvars
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.inputs import as_scalar, explain_tracing_errors, warn
from diffopt._base.layout import Layout, flatten
from diffopt._base.unknowns import boxed, combined
from diffopt._problem.misfit import Misfit
from diffopt._problem.problem import Original, Point, Problem, Residuals
from diffopt._tracing.broadcasts import refuse_a_spread_column
from diffopt._tracing.closure import Closure, closure
from diffopt._tracing.derivatives import MODES, trace_derivative, trace_for_reverse_mode
from diffopt._tracing.jaxprs import indices_out_of_range, may_saturate
from diffopt._tracing.program import Program, Programs, programs_of, trace
from diffopt._tracing.roles import roles_in

Function = Callable[..., Any]


class Statement(NamedTuple):
    """The problem in the user's own terms."""

    fun: Function
    grad: Function | None
    ineq: Function | None
    eq: Function | None
    args: tuple[Any, ...]
    fixed: Any
    """The leaves of x0 that are no unknowns."""
    has_aux: bool
    maximizes: bool


class Functions(NamedTuple):
    """Those of a statement as they are now, each of the flat x."""

    objective: Closure
    """Gives `sign * fun` and `aux`."""
    constraints: Closure | None = None
    """Gives `ineq` and `eq` as flat vectors."""
    grad: Closure | None = None
    residuals: Closure | None = None
    loss: Closure | None = None
    """Of the residuals, in a fit that is not by their squares."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    functions: Functions
    bounds: tuple[Array, Array] | None
    layout: Layout = dataclasses.field(metadata={"static": True})
    has_aux: bool = dataclasses.field(metadata={"static": True})
    sign: int = dataclasses.field(metadata={"static": True})
    """-1 to maximise: solvers always minimise `sign * fun`."""

    @classmethod
    def of(cls, statement: Statement, x0: Any, bounds: tuple[Array, Array] | None) -> "Task":
        layout, sign = Layout.of(x0), -1 if statement.maximizes else 1
        return cls(_traced(statement, layout), bounds, layout, statement.has_aux, sign)

    @property
    def constrained(self) -> bool:
        return self.functions.constraints is not None

    @property
    def constraint_counts(self) -> tuple[int, int]:
        """Of `ineq` and of `eq`."""
        ineq, eq = (
            self.functions.constraints.shapes() if self.functions.constraints else np.empty((2, 0))
        )
        return ineq.size, eq.size

    @property
    def may_level_off(self) -> bool:
        """Whether the objective could have a plateau that is no minimum."""
        return self.functions.residuals is not None or may_saturate(
            self.functions.objective.trace.part
        )

    @property
    def programs(self) -> Programs:
        """The functions with their derivatives, for the compiled solvers."""
        x = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        return programs_of(_with_derivatives, self.functions, x)

    def problem(self) -> Problem:
        programs = self.programs

        def constraints(x: Array) -> tuple[Array, Array]:
            both, ineq = programs("constraints", x)
            return both[: ineq.size], both[ineq.size :]

        residuals = None
        if (function := self.functions.residuals) is not None:
            residuals = Residuals(
                functools.partial(programs, "linearised"),
                functools.partial(programs, "curvature"),
                lambda: roles_in(function, self.layout.size).may_fade,
            )
        return Problem(
            evaluate=functools.partial(programs, "evaluate"),
            unravel=self.layout.unravel,
            bounds=self.bounds,
            constraints=constraints if self.constrained else None,
            _residuals=residuals,
        )


_is_tracing = contextvars.ContextVar("is_tracing", default=False)
is_part_of_a_problem = _is_tracing.get
"""Whether the caller is being traced or differentiated within the functions of a solve."""


@contextlib.contextmanager
def _tracing() -> Iterator[None]:
    token = _is_tracing.set(True)
    try:
        yield
    finally:
        _is_tracing.reset(token)


@_tracing()
def _traced(statement: Statement, layout: Layout) -> Functions:
    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)

    def traced(function: Any, **used: Any) -> Closure:
        unused: dict[str, Any] = dict.fromkeys(["fun", "grad", "ineq", "eq"])
        given = statement._replace(**unused | used)
        found = closure(functools.partial(function, layout), given, x)
        _warn_of_clamped_indices(found)
        return found

    functions = Functions(traced(_objective, fun=statement.fun))
    if statement.ineq is not None or statement.eq is not None:
        functions = functions._replace(
            constraints=traced(_constraints, ineq=statement.ineq, eq=statement.eq)
        )
    if statement.grad is not None:
        functions = functions._replace(grad=traced(_gradient, grad=statement.grad))
    if isinstance(misfit := statement.fun, Misfit):
        residuals = traced(_residuals, fun=misfit)
        refuse_a_spread_column(residuals)
        loss = misfit.loss and closure(
            Misfit.of, misfit._replace(residual=None), residuals.shapes()
        )
        functions = functions._replace(residuals=residuals, loss=loss)
    return functions


@_tracing()
def _with_derivatives(functions: Functions, x: Any) -> dict[str, Program]:
    def constraints(functions: Any, x: Array) -> tuple[Array, Array]:
        """Both in one vector, and `ineq` again to show where it ends."""
        ineq, eq = functions.constraints(x)
        return jnp.concatenate([ineq, eq]), ineq

    with_gradient: Callable[..., Any] = lambda given, x: (given.objective(x), given.grad(x))  # noqa: E731
    if functions.grad is None:
        with_gradient = trace_derivative(MODES, lambda given, x: given.objective(x), functions, x)

    def evaluate(functions: Functions, x: Array) -> Point:
        (value, aux), grad = with_gradient(functions, x)
        original = None
        if functions.constraints is not None:
            ineq, eq = functions.constraints(x)
            violation, zeros = _violation(ineq, eq), jnp.zeros(ineq.size + eq.size, x.dtype)
            original = Original(value, violation, violation <= 0, jnp.zeros_like(value), zeros)
        return Point(x, value, jnp.where(jnp.isfinite(value), grad, jnp.nan), aux, original)

    programs = {"evaluate": trace(evaluate, functions, x)}
    if functions.constraints is not None:
        programs["constraints"] = trace_for_reverse_mode(constraints, functions, x)
    if functions.residuals is not None:
        programs |= _for_a_fit(functions, x)
    return programs


def _for_a_fit(functions: Any, x: Any) -> dict[str, Program]:
    shape = functions.residuals.shapes()
    modes = MODES if shape.size < x.size else MODES[::-1]
    jacobian = trace_derivative(modes, lambda given, x: (given.residuals(x), None), functions, x)

    def linearised(functions: Functions, x: Array) -> tuple[Point, Array]:
        (values, _), matrix = jacobian(functions, x)
        return Misfit(None, functions.loss).linearised(x, values, matrix)

    def beyond_squares(given: Any, x: Array) -> tuple[Array, None]:
        functions, centre = given
        return Misfit(None, functions.loss).beyond_squares(functions.residuals(x), centre), None

    def curvature(functions: Any, x: Array, steps: Array) -> Array:
        given = functions, functions.residuals(x)
        slopes = trace_derivative(MODES, beyond_squares, given, x)
        places = jnp.vstack([x[None] + jnp.diag(steps), x])
        found = lax.map(lambda place: slopes(given, place)[1], places)
        return jnp.where(steps[:, None] == 0, 0, (found[:-1] - found[-1:]) / steps[:, None])

    return {
        "jacobian": jacobian,
        "linearised": trace(linearised, functions, x),
        "curvature": trace(curvature, functions, x, x),
    }


def _call(function: Any, name: str, layout: Layout, statement: Statement, x: Array) -> Any:
    point = combined(layout.unravel(x), statement.fixed)
    with explain_tracing_errors(name):
        try:
            return function(point, *statement.args)
        except TypeError as error:
            is_from_within = error.__traceback__ and error.__traceback__.tb_next
            if is_from_within or "positional argument" not in str(error):
                raise
            raise TypeError(
                f"{name} is called with x and then all of args, which has {len(statement.args)} "
                f"here, but {error}"
            ) from error


def _objective(layout: Layout, statement: Statement, x: Array) -> tuple[Array, Any]:
    value, aux = _call(statement.fun, "The objective", layout, statement, x), None
    if statement.has_aux:
        if not (isinstance(value, tuple | list) and len(value) == 2):
            raise TypeError("With has_aux=True the objective must return a pair (value, aux)")
        value, aux = value
    value = as_scalar(
        value,
        "The objective",
        if_array="To fit residuals, use diffopt.least_squares; or reduce it, as with jnp.max(r).",
        if_tuple=" If it returns (value, aux), pass has_aux=True.",
    ).astype(x.dtype)
    return -value if statement.maximizes else value, boxed(aux)


def _gradient(layout: Layout, statement: Statement, x: Array) -> Array:
    grad = layout.ravel_like(_call(statement.grad, "grad", layout, statement, x), "grad(x)")
    return -grad if statement.maximizes else grad


def _residuals(layout: Layout, statement: Any, x: Array) -> Array:
    return _call(statement.fun.residuals, "residual", layout, statement, x).astype(x.dtype)


def _constraints(layout: Layout, statement: Statement, x: Array) -> list[Array]:
    parts = []
    for name, function in [("ineq", statement.ineq), ("eq", statement.eq)]:
        returned = None if function is None else _call(function, name, layout, statement, x)
        if any(jnp.result_type(leaf) == jnp.bool_ for leaf in jax.tree.leaves(returned)):
            raise TypeError(f"{name} must return numbers, not a comparison: write a - b for a <= b")
        parts.append(flatten(returned, x.dtype))
    return parts


def _violation(ineq: Array, eq: Array) -> Array:
    """The largest amount by which a constraint is broken; inf where one is undefined."""
    largest = jnp.max(jnp.concatenate([ineq, jnp.abs(eq)]), initial=0.0)
    return jnp.where(jnp.isnan(largest), jnp.inf, largest)


def _warn_of_clamped_indices(function: Closure) -> None:
    """Most often x0 is too short for the function, or its indices count from 1."""
    for index, length in itertools.islice(indices_out_of_range(function.trace.part), 1):
        warn(
            f"A function takes index {index} of an axis of length {length}, and JAX gives it the "
            "nearest entry instead. Check the length of x0; indices count from 0."
        )
