"""Control flow over pytrees, for code that runs under `jit` and `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    is_one_truth = np.ndim(condition) == 0 and jnp.result_type(condition) == np.bool_

    def chosen(a: Any, b: Any) -> Any:
        if a is b:
            return a
        is_plain = is_one_truth and jax.typeof(a) == jax.typeof(b)
        return (lax.select if is_plain else jnp.where)(condition, a, b)  # the first traces sooner

    return jax.tree.map(chosen, if_true, if_false)


def when(condition: ArrayLike, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`change(state)` if the condition holds, else `state`; for changes that are rare and dear.

    This is a loop of at most one turn. Unlike `lax.cond` it updates large arrays in place, and
    under `vmap` it is skipped unless some member needs it.
    """
    return lax.while_loop(
        lambda carry: carry[0], lambda carry: (False, change(carry[1])), (condition, state)
    )[1]


def is_array(leaf: Any) -> bool:
    """Whether compiled code can take it as an argument. A Python bool is rather a switch."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    # JAX's transformations hand Python's numbers on as subclasses with a dtype.
    is_number = isinstance(leaf, int | float | complex) and hasattr(leaf, "dtype")
    return isinstance(leaf, jax.Array) or type(leaf) in (int, float, complex) or is_number


def is_real(leaf: Any) -> bool:
    """Whether it is an array of floats."""
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_data(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def is_staging() -> bool:
    """Whether operations are being recorded for a `jit`, even those on constants."""
    return is_traced(_constant())


_constant = jax.jit(lambda: jnp.zeros((), bool))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
