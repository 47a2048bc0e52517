"""Control flow over pytrees, for code that runs under `jit` and `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def when(condition: ArrayLike, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`change(state)` if the condition holds, else `state`; for changes that are rare and dear.

    This is a loop of at most one turn. Unlike `lax.cond` it updates large arrays in place, and
    under `vmap` it is skipped unless some member needs it.
    """
    return lax.while_loop(
        lambda carry: carry[0], lambda carry: (False, change(carry[1])), (condition, state)
    )[1]


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
