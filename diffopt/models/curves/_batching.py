"""Dear repairs that cost nothing for the members of a batch that do not need them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from diffopt._base.control import is_traced

State = TypeVar("State")


def repair_if(
    needed: Array, repair: Callable[[Any, State], State], data: Any, state: State
) -> State:
    """`repair(data, state)` if needed, else `state`.

    Under `vmap`, `lax.cond` and `_control.when` make every member pay for one member's repair.
    This visits only those in need. With known values the repair is not even compiled.
    """
    if not is_traced((needed, data, state)):
        return repair(data, state) if needed else state
    return _traced_repair(needed, repair, data, state)


@jax.jit(static_argnums=1)
def _traced_repair(needed: Array, repair: Callable[..., Any], data: Any, state: Any) -> Any:
    @custom_vmap
    def repair_rows(needed: Array, data: Any, state: Any) -> Any:
        queue = jnp.nonzero(needed, size=needed.size)[0]

        def repair_next(turn: Array, state: Any) -> Any:
            row = queue[turn]
            repaired = repair(*jax.tree.map(lambda rows: rows[row], (data, state)))
            return jax.tree.map(lambda rows, new: rows.at[row].set(new), state, repaired)

        return lax.fori_loop(0, jnp.count_nonzero(needed), repair_next, state)

    @repair_rows.def_vmap
    def as_more_rows(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        def merge(is_batched: bool, rows: Array) -> Array:
            return lax.collapse(rows if is_batched else lax.broadcast(rows, (size,)), 0, 2)

        state = arguments[-1]
        if size > 0:
            state = repair_rows(*jax.tree.map(merge, tuple(batched), arguments))
            state = jax.tree.map(lambda rows: rows.reshape(size, -1, *rows.shape[1:]), state)
        return state, jax.tree.map(lambda was: was or size > 0, batched[-1])

    one_row = jax.tree.map(lambda leaf: leaf[None], (needed, data, state))
    return jax.tree.map(lambda rows: rows[0], repair_rows(*one_row))
