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
from jax import Array

from diffopt._base.inputs import as_scalar, explain_tracing_errors, warn
from diffopt._base.layout import Layout, flatten
from diffopt._base.unknowns import boxed, combined
from diffopt._problem.misfit import Misfit
from diffopt._problem.problem import Original, Point, Problem, Source
from diffopt._tracing.derivatives import MODES, trace_derivative, trace_for_reverse_mode
from diffopt._tracing.jaxprs import indices_out_of_range, may_saturate
from diffopt._tracing.program import Program, Programs, programs_of, trace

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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    programs: Programs
    bounds: tuple[Array, Array] | None
    layout: Layout = dataclasses.field(metadata={"static": True})
    has_aux: bool = dataclasses.field(metadata={"static": True})
    sign: int = dataclasses.field(metadata={"static": True})
    """-1 to maximise: solvers always minimise `sign * fun`."""

    @classmethod
    def of(cls, statement: Statement, x0: Any, bounds: tuple[Array, Array] | None) -> "Task":
        programs = programs_of(_trace_statement, statement, x0)
        sign = -1 if statement.maximizes else 1
        return cls(programs, bounds, Layout.of(x0), statement.has_aux, sign)

    @property
    def constrained(self) -> bool:
        return "constraints" in self.programs

    @property
    def may_level_off(self) -> bool:
        """Whether the objective could have a plateau that is no minimum."""
        code = self.programs.code("objective")
        saturates = code.noted("saturates", lambda: may_saturate(code.jaxpr))
        return saturates or "jacobian" in self.programs

    def problem(self) -> Problem:
        def constraints(x: Array) -> tuple[Array, Array]:
            return _ineq_and_eq(*self.programs("differentiable constraints", x))

        return Problem(
            evaluate=functools.partial(self.programs, "evaluate"),
            unravel=self.layout.unravel,
            bounds=self.bounds,
            constraints=constraints if self.constrained else None,
            _linearised=functools.partial(self.programs, "linearised"),
            _source=Source(
                lambda x: (self.objective(x)[0], *self.constraints(x)),
                [self.programs.code(n) for n in ("objective", "constraints") if n in self.programs],
            ),
        )

    def objective(self, x: Array) -> tuple[Array, Any]:
        """`sign * fun` and `aux`, as the user wrote them."""
        return self.programs("objective", x)

    def constraints(self, x: Array) -> tuple[Array, Array]:
        """`ineq` and `eq` as flat vectors, likewise."""
        return _ineq_and_eq(*self.programs("constraints", x)) if self.constrained else (x[:0],) * 2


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
def _trace_statement(statement: Statement, x0: Any) -> dict[str, Program]:
    """Each function is traced once, however often a solver calls it."""
    layout = Layout.of(x0)
    x = jax.eval_shape(layout.ravel, x0)
    objective, constraints = (functools.partial(f, layout) for f in (_objective, _constraints))
    programs = {"objective": trace(objective, statement, x)}
    if statement.ineq is not None or statement.eq is not None:
        programs["constraints"] = plain = trace(constraints, statement, x)
        programs["differentiable constraints"], programs["derivative of the constraints"] = (
            trace_for_reverse_mode(constraints, plain, statement, x)
        )

    def with_users_gradient(statement: Statement, x: Array) -> Any:
        grad = layout.ravel_like(_call(statement.grad, "grad", layout, statement, x), "grad(x)")
        return programs["objective"](statement, x), -grad if statement.maximizes else grad

    with_gradient: Callable[..., Any] = with_users_gradient
    if statement.grad is None:
        with_gradient = trace_derivative(MODES, objective, programs["objective"], statement, x)

    def evaluate(statement: Statement, x: Array) -> Point:
        (value, aux), grad = with_gradient(statement, x)
        original = None
        if "constraints" in programs:
            ineq, eq = _ineq_and_eq(*programs["constraints"](statement, x))
            violation, zeros = _violation(ineq, eq), jnp.zeros(ineq.size + eq.size, x.dtype)
            original = Original(value, violation, violation <= 0, jnp.zeros_like(value), zeros)
        return Point(x, value, jnp.where(jnp.isfinite(value), grad, jnp.nan), aux, original)

    programs["evaluate"] = trace(evaluate, statement, x)
    _warn_of_clamped_indices(programs["evaluate"])
    if isinstance(statement.fun, Misfit):
        programs |= _trace_fit(layout, statement, x)
    return programs


def _trace_fit(layout: Layout, statement: Statement, x: Any) -> dict[str, Program]:
    def residuals(statement: Any, x: Array) -> tuple[Array, None]:
        values = _call(statement.fun.residuals, "residual", layout, statement, x)
        return values.astype(x.dtype), None

    def linearised(statement: Any, x: Array) -> tuple[Point, Array]:
        (values, _), matrix = jacobian(statement, x)
        return statement.fun.linearised(x, values, matrix)

    plain = trace(residuals, statement, x)
    modes = MODES if plain.code.shapes()[0].size < x.size else MODES[::-1]
    jacobian = trace_derivative(modes, residuals, plain, statement, x)
    return {"jacobian": jacobian, "linearised": trace(linearised, statement, x)}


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


def _constraints(layout: Layout, statement: Statement, x: Array) -> tuple[Array, Array]:
    """Both in one vector, and `ineq` again to show where it ends."""
    parts = []
    for name, function in [("ineq", statement.ineq), ("eq", statement.eq)]:
        returned = None if function is None else _call(function, name, layout, statement, x)
        if any(jnp.result_type(leaf) == jnp.bool_ for leaf in jax.tree.leaves(returned)):
            raise TypeError(f"{name} must return numbers, not a comparison: write a - b for a <= b")
        parts.append(flatten(returned, x.dtype))
    return jnp.concatenate(parts), parts[0]


def _ineq_and_eq(both: Array, ineq: Array) -> tuple[Array, Array]:
    return both[: ineq.size], both[ineq.size :]


def _violation(ineq: Array, eq: Array) -> Array:
    """The largest amount by which a constraint is broken; inf where one is undefined."""
    largest = jnp.max(jnp.concatenate([ineq, jnp.abs(eq)]), initial=0.0)
    return jnp.where(jnp.isnan(largest), jnp.inf, largest)


def _warn_of_clamped_indices(program: Program) -> None:
    """Most often x0 is too short for the function, or its indices count from 1."""
    for index, length in itertools.islice(indices_out_of_range(program.code.jaxpr), 1):
        warn(
            f"A function takes index {index} of an axis of length {length}, and JAX gives it the "
            "nearest entry instead. Check the length of x0; indices count from 0."
        )
