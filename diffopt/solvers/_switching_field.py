"""The switching field, for objectives that are undefined outside the feasible set."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from diffopt._problem.problem import Point, Problem, original_of
from diffopt.solvers._parts.projection import within_bounds
from diffopt.solvers._parts.solver import Report, Solver, require_solver
from diffopt.solvers._r_algorithm import DEFAULT_INNER


@dataclasses.dataclass(frozen=True, repr=False)
class SwitchingField(Solver):
    """Follow the objective where `ineq <= 0`, and the most violated constraint elsewhere.

    Outside the feasible set the value counts as +inf, so the objective may be anything there,
    there is no weight to choose, and a successful result is exactly feasible. The set needs an
    interior, which rules out `eq`.

    Args:
        inner: `RAlgorithm()` or `RAlgorithm.classic()`.
    """

    inner: Solver = DEFAULT_INNER

    handles_bounds: ClassVar[bool] = True
    handles_constraints: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_solver("inner", self.inner)
        if not self.inner._follows_fields:
            raise ValueError(f"SwitchingField needs an r-algorithm inside, not {self.inner!r}")

    def default_max_steps(self, size: int) -> int:
        return self.inner.default_max_steps(size)

    def init(self, problem: Problem, start: Point) -> Any:
        if problem.constraints is not None and problem.constraints(start.x)[1].size:
            raise ValueError("SwitchingField cannot take eq; leave out the solver argument")
        return within_bounds(self.inner, problem.bounds).init(
            _field(problem), _switched(problem, start)
        )

    def step(self, problem: Problem, state: Any) -> tuple[Any, Report]:
        return within_bounds(self.inner, problem.bounds).step(_field(problem), state)

    def _plain_step(self, problem: Problem, state: Any) -> tuple[Any, Report, jax.Array]:
        return within_bounds(self.inner, problem.bounds)._plain_step(_field(problem), state)


def _field(problem: Problem) -> Problem:
    return dataclasses.replace(
        problem, evaluate=lambda x: _switched(problem, problem.evaluate(x)), constraints=None
    )


def _switched(problem: Problem, point: Point) -> Point:
    """`point` as the switching field has it."""
    if problem.constraints is None:
        return point
    (ineq, eq), pull_back = jax.vjp(problem.constraints, point.x)
    if not ineq.size:
        return point
    original = original_of(point)
    inside = original.feasible
    worst = jnp.where(inside, 0, jax.nn.one_hot(jnp.argmax(ineq), ineq.size, dtype=ineq.dtype))
    (normal,) = pull_back((worst, jnp.zeros_like(eq)))
    return dataclasses.replace(
        point,
        fun=jnp.where(inside, point.fun, jnp.inf),
        grad=jnp.where(inside, point.grad, normal),
        _original=original._replace(multipliers=worst),
    )
