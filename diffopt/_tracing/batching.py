"""What `vmap` makes of a long loop whose members go their own ways.

As vector code, each turn of each inner loop is paid for by all members, until the slowest has
ended. An accelerator has the lanes for that. A CPU has not, and is quicker with one member after
another.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

Function = Callable[..., Any]


def by_platform_under_vmap(alone: Function, in_turn: Function, together: Function) -> Function:
    """`alone`, which `vmap` turns into a loop over `in_turn` on a CPU, and elsewhere into
    `vmap(together)`.

    All take arrays and give the same results, and close over no traced value.
    """
    call = jax.custom_batching.custom_vmap(alone)

    @call.def_vmap
    def _(size: int, batched: Any, *arguments: Any) -> Any:
        (leaves, structure), are_rows = jax.tree.flatten(arguments), jax.tree.leaves(batched)

        def member(function: Function, rows: list[Any]) -> Any:
            own = [leaf if row is None else row for leaf, row in zip(leaves, rows, strict=True)]
            return function(*jax.tree.unflatten(structure, own))

        one = by_platform_under_vmap(in_turn, in_turn, together)  # for a further `vmap`
        results = lax.platform_dependent(
            [leaf if is_rows else None for leaf, is_rows in zip(leaves, are_rows, strict=True)],
            cpu=lambda rows: lax.map(lambda rows: member(one, rows), rows),
            default=jax.vmap(lambda rows: member(together, rows)),
        )
        return results, jax.tree.map(lambda _: True, results)

    return call
