"""Batches spread over devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from diffopt._base.control import is_traced
from diffopt._base.inputs import as_args
from diffopt._base.options import flat_mesh
from diffopt._tracing.closure import closure
from diffopt._tracing.program import split


def batch_map(
    function: Callable[..., Any], batch: Any, *, args: Any = (), mesh: Mesh | None = None
) -> Any:
    """`function(member, *args)` for each member of `batch`, compiled and spread over devices.

    This is `jax.vmap` within each device. The devices do not wait for each other, so a slow
    member holds up only its own share. With `jax.distributed`, every process makes the same call
    and gets the whole result.

    Args:
        function: any JAX function, such as one that calls `minimize` or a curve fit.
        batch: an array, or a pytree of arrays, with one member a row. Any number of rows will do.
        args: further arguments, the same for every member.
        mesh: a `jax.sharding.Mesh`, all of whose devices are used; by default one device.

    >>> import diffopt, jax, numpy as np
    >>> mesh = jax.make_mesh((jax.device_count(),), ("batch",))
    >>> print(diffopt.batch_map(lambda x, k: k * x, np.arange(3.0), args=(2.0,), mesh=mesh))
    [0. 2. 4.]
    """
    batch_size(batch, "batch")
    on_mesh = functools.partial(_map, flat_mesh(mesh))
    return closure(on_mesh, (function, as_args(args)), batch)(batch)


def batch_size(batch: Any, name: str) -> int:
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(
            f"{name} must have one member a row, and the same number of rows in every array, but "
            f"has shapes {jax.tree.map(np.shape, batch)}"
        )
    return sizes.pop()[0]


def _map(mesh: Mesh | None, call: tuple[Any, tuple[Any, ...]], batch: Any) -> Any:
    numbers, rest = split(call, is_traced)

    def on_one_device(numbers: list[Any], share: Any) -> Any:
        function, args = rest.around(numbers)
        return jax.vmap(lambda member: function(member, *args))(share)

    if mesh is None:
        return on_one_device(numbers, batch)
    size = batch_size(batch, "batch")
    # Copies of the last member fill the last device.
    rows = np.minimum(np.arange(size + -size % mesh.size), size - 1)
    shared, whole = PartitionSpec("devices"), PartitionSpec()
    spread = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(whole, shared), out_specs=shared, check_vma=False
    )
    results = spread(numbers, jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], batch))
    gathered = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, whole))
    return jax.tree.map(lambda leaf: leaf[:size], gathered)
