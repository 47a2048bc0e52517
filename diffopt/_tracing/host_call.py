"""NumPy code as an operation of JAX's, which takes a whole batch in one call.

Outside compiled code it is simply called, so nothing is compiled for it and it can raise.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import batching, mlir

from diffopt._base.control import as_data, is_key
from diffopt._base.host import apart_from_the_caller, on_host
from diffopt._tracing.core import Primitive

Job = Callable[[Any, Any], Any]
"""From the arguments, and a like pytree that says which of them have a row for each member, to
results that all have such rows: one, if there is no batch. Equal jobs share compiled code."""


@dataclasses.dataclass(frozen=True)
class _Call:
    job: Job
    structure: Any
    keys: tuple[Any, ...]
    """For each argument that is a random key, its kind."""
    results: tuple[jax.ShapeDtypeStruct, ...]
    are_rows: tuple[bool, ...]
    members: int | None
    is_x64: bool

    @property
    def types(self) -> list[jax.ShapeDtypeStruct]:
        rows = () if self.members is None else (self.members,)
        return [jax.ShapeDtypeStruct((*rows, *one.shape), one.dtype) for one in self.results]

    def __call__(self, *leaves: Any) -> list[np.ndarray]:
        with jax.enable_x64(self.is_x64), jax.core.eval_context():  # it may be on another thread
            pairs = zip(leaves, self.keys, strict=True)
            arrays = [
                np.asarray(a) if kind is None else jax.random.wrap_key_data(a, impl=kind)
                for a, kind in pairs
            ]
            found = self.job(*map(self.structure.unflatten, (arrays, self.are_rows)))
        return [
            np.asarray(a, one.dtype).reshape(one.shape)
            for a, one in zip(jax.tree.leaves(found), self.types, strict=True)
        ]


def host_call(job: Job, like: Any, arguments: Any) -> Any:
    """`like` has the types of one member's results. There is no derivative."""
    (leaves, structure) = jax.tree.flatten(jax.lax.stop_gradient(arguments))
    (results, tree) = jax.tree.flatten(like)
    keys = tuple(jax.random.key_impl(leaf) if is_key(leaf) else None for leaf in leaves)
    types = tuple(jax.ShapeDtypeStruct(one.shape, one.dtype) for one in results)
    is_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    call = _Call(job, structure, keys, types, (False,) * len(leaves), None, is_x64)
    return jax.tree.unflatten(tree, _primitive.bind(*map(as_data, leaves), call=call))


def _batch(leaves: Any, axes: Any, *, call: _Call) -> Any:
    """A batch of batches becomes one."""
    size = next(
        leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None
    )
    inner, merged, are_rows = call.members or 1, [], []
    for leaf, axis, is_rows in zip(leaves, axes, call.are_rows, strict=True):
        are_rows.append(is_rows or axis is not None)
        if are_rows[-1]:
            leaf = batching.bdim_at_front(leaf, axis, size)
            leaf = (
                leaf
                if is_rows
                else leaf[:, None]
                if inner == 1
                else jnp.repeat(leaf[:, None], inner, 1)
            )
            leaf = leaf.reshape(size * inner, *leaf.shape[2:])
        merged.append(leaf)
    found = _primitive.bind(
        *merged, call=dataclasses.replace(call, are_rows=tuple(are_rows), members=size * inner)
    )
    return [a.reshape(size, *one.shape) for a, one in zip(found, call.types, strict=True)], [
        0
    ] * len(found)


def _called_back(*leaves: Any, call: _Call) -> Any:
    def apart(*leaves: Any) -> list[np.ndarray]:
        with apart_from_the_caller():
            return call(*leaves)

    return on_host(apart, call.types, *leaves)


_primitive = Primitive("host_callback")
_primitive.multiple_results = True
_primitive.def_impl(lambda *leaves, call: jax.device_put(call(*leaves)))
_primitive.def_abstract_eval(
    lambda *_, call: [jax.core.ShapedArray(a.shape, a.dtype) for a in call.types]
)
mlir.register_lowering(_primitive, mlir.lower_fun(_called_back))
batching.primitive_batchers[_primitive] = _batch
