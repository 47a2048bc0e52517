"""A linear map with a transpose of one's own, so that one derivative rule serves both modes.

`jax.custom_vjp` has no forward mode, and the tangent of a `jax.custom_jvp` must be transposable by
JAX, which a `while` loop is not.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.interpreters import ad, batching, mlir

from diffopt._tracing.core import Primitive

_Flat = Callable[[list[Array], list[Array]], list[Array]]


def linear_map(
    apply: Callable[[Any, Any], Any], transpose: Callable[[Any, Any], Any], fixed: Any, vector: Any
) -> Any:
    """`apply(fixed, vector)`, whose reverse mode is `transpose(fixed, cotangent)`.

    All are pytrees of arrays, and neither function may close over a traced value.
    """
    (fixed_leaves, fixed_tree), (leaves, tree) = jax.tree.flatten(fixed), jax.tree.flatten(vector)
    shapes, image_tree = jax.tree.flatten(jax.eval_shape(apply, fixed, vector))

    def flat(function: Callable[[Any, Any], Any], tree: Any) -> _Flat:
        build = jax.tree.unflatten
        return lambda a, b: jax.tree.leaves(function(build(fixed_tree, a), build(tree, b)))

    image = _primitive.bind(
        *fixed_leaves,
        *leaves,
        apply=flat(apply, tree),
        transpose=flat(transpose, image_tree),
        fixed=len(fixed_leaves),
        shapes=tuple((shape.shape, shape.dtype) for shape in shapes),
    )
    return jax.tree.unflatten(image_tree, image)


def _apply(*leaves: Array, apply: _Flat, fixed: int, **_: Any) -> list[Array]:
    return apply(list(leaves[:fixed]), list(leaves[fixed:]))


def _transpose(cotangents: Any, *leaves: Any, transpose: _Flat, fixed: int, **_: Any) -> list[Any]:
    pulled = transpose(list(leaves[:fixed]), [ad.instantiate_zeros(leaf) for leaf in cotangents])
    pairs = zip(leaves[fixed:], pulled, strict=True)
    return [None] * fixed + [new if ad.is_undefined_primal(old) else None for old, new in pairs]


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    tangents = tuple(ad.instantiate_zeros(tangent) for tangent in tangents)
    return jax.jvp(partial(_apply, **params), tuple(primals), tangents)


def _batch(
    leaves: Any, axes: Any, *, apply: _Flat, transpose: _Flat, fixed: int, shapes: Any
) -> Any:
    pairs = list(zip(leaves, axes, strict=True))
    size = next(leaf.shape[axis] for leaf, axis in pairs if axis is not None)
    vectors = [batching.bdim_at_front(leaf, axis, size) for leaf, axis in pairs[fixed:]]
    in_axes = list(axes[:fixed]), 0
    image = _primitive.bind(
        *leaves[:fixed],
        *vectors,
        apply=jax.vmap(apply, in_axes),
        transpose=jax.vmap(transpose, in_axes),
        fixed=fixed,
        shapes=tuple(((size, *shape), dtype) for shape, dtype in shapes),
    )
    return image, [0] * len(image)


_primitive = Primitive("linear_map")
_primitive.multiple_results = True
_primitive.def_impl(_apply)
_primitive.def_abstract_eval(lambda *_, shapes, **__: [jax.core.ShapedArray(*s) for s in shapes])
mlir.register_lowering(_primitive, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_transposes[_primitive] = _transpose
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch
