"""The user's objective and constraints, packed so that equal calls share one compilation."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from diffopt._inputs import as_scalar, explain_tracing_errors, warn
from diffopt._jaxprs import indices_out_of_range
from diffopt._layout import Layout, flatten
from diffopt._mixed import Mixed
from diffopt._options import require_function
from diffopt._problem import Point, Problem, Standing
from diffopt._steady import steady


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    fun: Mixed
    grad: Mixed
    ineq: Mixed
    eq: Mixed
    args: Mixed
    bounds: tuple[Array, Array] | None
    layout: Layout = dataclasses.field(metadata={"static": True})
    has_aux: bool = dataclasses.field(metadata={"static": True})
    sign: int = dataclasses.field(metadata={"static": True})
    """-1 to maximise: solvers always minimise `sign * fun`."""

    @property
    def constrained(self) -> bool:
        return self.ineq.value is not None or self.eq.value is not None

    def problem(self) -> Problem:
        return Problem(
            evaluate=functools.partial(_evaluate, self),
            unravel=self.layout.unravel,
            bounds=self.bounds,
            constraints=functools.partial(_constraints, self) if self.constrained else None,
        )

    def call(self, function: Mixed, name: str, x: Array) -> Any:
        with explain_tracing_errors(name):
            return function.value(self.layout.unravel(x), *self.args.value)

    def objective(self, x: Array) -> tuple[Array, Any]:
        """`sign * fun` and `aux`."""
        value, aux = self.call(self.fun, "The objective", x), None
        if self.has_aux:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise TypeError("With has_aux=True the objective must return a pair (value, aux)")
            value, aux = value
        value = as_scalar(
            value,
            "The objective",
            if_array="Reduce it, as with jnp.sum(jnp.abs(r)) or jnp.max(r).",
            if_tuple=" If it returns (value, aux), pass has_aux=True.",
        )
        return self.sign * value.astype(x.dtype), aux

    def constraints(self, x: Array) -> tuple[Array, Array]:
        """`ineq` and `eq` as flat vectors."""
        return self._flat(self.ineq, "ineq", x), self._flat(self.eq, "eq", x)

    def _flat(self, function: Mixed, name: str, x: Array) -> Array:
        returned = None if function.value is None else self.call(function, name, x)
        if any(jnp.result_type(leaf) == jnp.bool_ for leaf in jax.tree.leaves(returned)):
            raise TypeError(f"{name} must return numbers, not a comparison: write a - b for a <= b")
        return flatten(returned, x.dtype)


# These two are jitted so that the user's code is traced once, however often a solver calls it.
@jax.jit
def _evaluate(task: Task, x: Array) -> Point:
    if task.grad.value is None:
        (value, aux), grad = jax.value_and_grad(steady(task.objective), has_aux=True)(x)
    else:
        value, aux = task.objective(x)
        grad = task.sign * task.layout.ravel_like(task.call(task.grad, "grad", x), "grad(x)")
    standing = None
    if task.constrained:
        ineq, eq = _constraints(task, x)
        violation, zeros = violation_of(ineq, eq), jnp.zeros(ineq.size + eq.size, x.dtype)
        standing = Standing(value, violation, violation <= 0, jnp.zeros_like(value), zeros)
    return Point(x, value, jnp.where(jnp.isfinite(value), grad, jnp.nan), aux, standing)


@jax.jit
def _constraints(task: Task, x: Array) -> tuple[Array, Array]:
    return steady(task.constraints)(x)


def violation_of(ineq: Array, eq: Array) -> Array:
    """The largest amount by which a constraint is broken; inf where one is undefined."""
    largest = jnp.max(jnp.concatenate([ineq, jnp.abs(eq)]), initial=0.0)
    return jnp.where(jnp.isnan(largest), jnp.inf, largest)


def pack_function(function: Callable[..., Any] | None, name: str, required: bool = False) -> Mixed:
    if required or function is not None:
        require_function(name, function, "(x, *args)")
    return Mixed.of(function)


def warn_of_clamped_indices(task: Task, x: Array) -> None:
    """Most often x0 is too short for the function, or its indices count from 1."""
    program = jax.make_jaxpr(_evaluate)(task, x)
    for index, length in itertools.islice(indices_out_of_range(program.jaxpr), 1):
        warn(
            f"A function takes index {index} of an axis of length {length}, and JAX gives it the "
            "nearest entry instead. Check the length of x0; indices count from 0."
        )
