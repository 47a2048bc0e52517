"""Any Optax optimiser as a solver."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from diffopt._base.control import is_key, select
from diffopt._base.layout import flatten
from diffopt._base.linalg import dot, length
from diffopt._problem.problem import Point, Problem
from diffopt.solvers._parts.smooth import Iterate, SmoothSolver, Step

_MAX_RETREATS = 60
_MAX_PAUSE = 1000


@dataclasses.dataclass(frozen=True, repr=False)
class Optax(SmoothSolver):
    """Run an Optax optimiser, such as `optax.adam(1e-2)` or `optax.lbfgs()`.

    It sees x as your pytree. Its steps are projected onto the bounds, and halved where the
    objective is not finite. Optax has no stopping test, so that of `AdaptiveStep` is used.
    Updates that do not move x, as while `MultiSteps` gathers gradients, count as part of the next.
    Make the solver once and reuse it: each new Optax object compiles anew.

    Args:
        optimizer: an `optax.GradientTransformation`.
        xtol: as in `AdaptiveStep`.

    >>> import diffopt, optax
    >>> print(diffopt.minimize(lambda x: (x - 3) ** 2, 0.0, Optax(optax.lbfgs())).x.round(6))
    3.0
    """

    optimizer: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(
                f"optimizer must be an Optax optimiser such as optax.adam(1e-2), "
                f"not {self.optimizer!r}"
            )

    def __repr__(self) -> str:
        return "Optax(...)"

    def _fresh(self, current: Iterate, old: Any) -> Any:
        if old is not None:
            return old  # a schedule must not start again
        import optax

        with jax.numpy_dtype_promotion("standard"):
            memory = self.optimizer.init(current.problem.unravel(current.start.x))

        def looks_ahead(node: Any) -> bool:
            return isinstance(node, optax.LookaheadState)

        if any(map(looks_ahead, jax.tree.leaves(memory, is_leaf=looks_ahead))):
            raise TypeError(
                "optax.lookahead needs two copies of x, and a solve has one. Pass the optimiser "
                "that it wraps."
            )
        return memory

    def _take_step(self, current: Iterate, memory: Any) -> Step:
        def is_pausing(carry: tuple[Array, Any, Array, Array]) -> Array:
            shift, _, searched, updates = carry
            could_move = jnp.any(current.free_gradient(current.start) != 0) & (searched == 0)
            return (updates == 0) | (could_move & jnp.all(shift == 0) & (updates < _MAX_PAUSE))

        zero = jnp.asarray(0, int)
        shift, memory, searched, _ = jax.lax.while_loop(
            is_pausing,
            lambda carry: (*self._update(current, carry[1]), carry[3] + 1),
            (jnp.zeros_like(current.start.x), memory, zero, zero),
        )
        point, trials = _finite_step(current.problem, current.start, shift)
        diagnostics = {"step_length": length(point.x - current.start.x)}
        return Step(memory, point, point, searched + trials, diagnostics)

    def _update(self, current: Iterate, memory: Any) -> tuple[Array, Any, Array]:
        """The optimiser's step, its next state, and the evaluations of its line search."""
        import optax

        problem, point = current.problem, current.start

        @jax.custom_jvp
        def flat_value(x: Array) -> Array:
            return problem.evaluate(problem.project(x)).fun

        @flat_value.defjvp
        def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
            trial = problem.evaluate(problem.project(primals[0]))
            return trial.fun, dot(jnp.where(trial.x == primals[0], trial.grad, 0), tangents[0])

        grad = problem.unravel(current.free_gradient(point))
        with jax.numpy_dtype_promotion("standard"):
            updates, following = optax.with_extra_args_support(self.optimizer).update(
                grad,
                memory,
                problem.unravel(point.x),
                value=point.fun,
                grad=grad,
                value_fn=lambda tree: flat_value(flatten(tree, point.x.dtype)),
            )
        following = jax.tree.map(
            lambda new, old: new if is_key(old) else jnp.asarray(new, jnp.result_type(old)),
            following,
            memory,
        )
        searches = optax.tree_utils.tree_get_all_with_path(following, "num_linesearch_steps")
        searched = sum((count.astype(int) for _, count in searches), jnp.asarray(0, int))
        return flatten(updates, point.x.dtype), following, searched


def _finite_step(problem: Problem, start: Point, shift: Array) -> tuple[Point, Array]:
    """The end of the step, or of the first half, quarter and so on that is usable."""

    def is_unusable(carry: tuple[Point, Array]) -> Array:
        point, trials = carry
        is_bad = ~point.finite & (point.fun != -jnp.inf)
        return (trials == 0) | (is_bad & (trials < _MAX_RETREATS))

    def try_step(carry: tuple[Point, Array]) -> tuple[Point, Array]:
        share = 0.5 ** carry[1].astype(shift.dtype)
        x = problem.project(start.x + share * jnp.where(jnp.isfinite(shift), shift, 0))
        return problem.evaluate(x), carry[1] + 1

    point, trials = jax.lax.while_loop(is_unusable, try_step, (start, jnp.asarray(0, int)))
    return select(point.finite | (point.fun == -jnp.inf), point, start), trials
