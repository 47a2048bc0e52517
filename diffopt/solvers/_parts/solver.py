"""What the loop asks of a solver."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from diffopt._problem.problem import Point, Problem
from diffopt._problem.status import Status


@dataclasses.dataclass(frozen=True)
class Report:
    """What one step tells the loop."""

    point: Point
    """The lowest point that the step evaluated. The loop keeps the best of these."""
    status: Status | Array = Status.RUNNING
    evaluations: int | Array = 1
    diagnostics: dict[str, Array] = dataclasses.field(default_factory=dict)
    """Scalars for `result.history.diagnostics`."""
    latest: Point | None = None
    """Where the step ended, if not at `point`. Its gradient counts for `result.stationarity`."""
    _supersedes: Array | bool = False
    """Whether `point` takes the place of the best one, which has proved not to be feasible or is
    lower only by rounding."""


class Examination(NamedTuple):
    """Of the point at which a solver has converged."""

    status: Array
    certified: Array
    lowest: Point
    is_lower: Array
    """Whether the solver should begin again from `lowest`."""
    evaluations: Array


class Solver(abc.ABC):
    """A method of minimisation. Write one as a frozen dataclass of its options.

    Both methods run under `jit` and `vmap`, and the state is a pytree of arrays whose shapes and
    dtypes never change. The loop keeps the best point, counts, applies the limits, and notices a
    start that is not finite and an objective that is unbounded.
    """

    handles_bounds: ClassVar[bool] = False
    """If false, the bounds are folded into the objective before the solver sees it."""
    handles_constraints: ClassVar[bool] = False
    """If false, `ineq` and `eq` are folded into the objective before the solver sees it."""
    handles_kinks: ClassVar[bool] = False
    """Chooses how they are folded in: by `ExactPenalty` if true, else by `InteriorLagrangian`."""
    _follows_fields: ClassVar[bool] = False
    """Whether the method can go on from a point whose value is inf but whose `grad` is finite."""
    _is_known_by_fields = True
    """Compiled code is reused for a solver of the same class with equal fields."""
    _certifies: ClassVar[bool] = False
    _takes_few_steps: ClassVar[bool] = False
    """Tens, as a rule, so that compiling a small step would not pay."""
    _looks_back: ClassVar[bool] = False
    """Whether the loop may start the method afresh, if it has stopped on a plateau."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "step" in vars(cls) and "_plain_step" not in vars(cls):  # no batch may go around it
            cls._plain_step = Solver._plain_step  # type: ignore[method-assign]

    @abc.abstractmethod
    def init(self, problem: Problem, start: Point) -> Any:
        """The state before the first step."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any) -> tuple[Any, Report]:
        """Take one step."""

    def _plain_step(self, problem: Problem, state: Any) -> tuple[Any, Report, Array]:
        """`step` without the rare and dear work that ends a round, and whether that work is due.

        If it is, the state and the report are void. A batch puts such steps off, to take them
        together.
        """
        return *self.step(problem, state), jnp.asarray(False)

    def _examined(self, problem: Problem, state: Any) -> Examination:
        """For a solver that `_certifies`. A batch does this once, when all its members stand."""
        raise NotImplementedError

    def default_max_steps(self, size: int) -> int:
        """The step limit for `size` unknowns when the user gives none."""
        return 10_000 + 500 * size

    def __repr__(self) -> str:
        """The call that makes this solver, without the options left at their defaults."""
        fields: tuple[Any, ...] = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        changed = [field for field in fields if getattr(self, field.name) != field.default]
        options = ", ".join(
            f"{field.name}={_shown(getattr(self, field.name))}" for field in changed
        )
        return f"{type(self).__name__}({options})"


def _shown(option: Any) -> str:
    """A function by its name, as its address would differ between a checkpoint and its reader."""
    return getattr(option, "__name__", None) or repr(option)


def require_solver(name: str, solver: Any) -> None:
    if not isinstance(solver, Solver):
        is_class = isinstance(solver, type) and issubclass(solver, Solver)
        example = f"{solver.__name__}()" if is_class else "diffopt.solvers.RAlgorithm()"
        if hasattr(solver, "init") and hasattr(solver, "update"):
            example = "diffopt.solvers.Optax(optimizer)"
        raise TypeError(f"{name} must be a solver object such as {example}, not {solver!r:.80}")


def scalar(name: str, value: Any, like: Array) -> Array:
    """What a user's function returned, as one number of the solve's dtype."""
    if value is None or jnp.size(value) != 1:
        raise ValueError(f"{name} must return one number, not {value!r}")
    return jnp.reshape(jnp.asarray(value, like.dtype), ())
