"""Pytrees that hold more than numbers, as the models of Equinox and Flax do."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp

from diffopt._base.control import is_array, is_key
from diffopt._base.inputs import as_point


def unknowns_in(tree: Any, name: str) -> tuple[Any, Any]:
    """The unknowns and the fixed leaves, each with None in the places of the other.

    Every number is an unknown, except in a model: there counts and rates stay as they are.
    """
    if _holds_only_numbers(tree):
        return as_point(tree, name), None

    def unknowns_of(node: Any) -> Any:
        if _is_model(node):
            return jax.tree.map(lambda leaf: leaf if _is_weight(leaf) else None, node)
        return node if _is_number(node) else None

    unknowns = jax.tree.map(unknowns_of, tree, is_leaf=_is_model)
    if not jax.tree.leaves(unknowns):
        as_point(tree, name)  # it names the leaf that is no number
    fixed = jax.tree.map(
        lambda unknown, leaf: leaf if unknown is None else None, unknowns, tree, is_leaf=_is_none
    )
    return as_point(unknowns, name), fixed


def combined(unknowns: Any, fixed: Any) -> Any:
    if fixed is None:
        return unknowns
    # A list of numbers has become one array, so the two may differ in depth.
    return jax.tree.map(lambda a, b: b if a is None else a, unknowns, fixed, is_leaf=_is_none)


def _is_none(node: Any) -> bool:
    return node is None


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Number) or (hasattr(leaf, "__array__") and not is_key(leaf))


def _is_weight(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _holds_only_numbers(tree: Any) -> bool:
    return all(map(_is_number, jax.tree.leaves(tree, is_leaf=_is_model)))


def _is_model(node: Any) -> bool:
    """A pytree that can be called, and holds a function, a flag or a random key."""
    return callable(node) and any(
        type(leaf) is bool or not _is_number(leaf) for leaf in jax.tree.leaves(node)
    )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Box:
    leaf: Any


def boxed(tree: Any) -> Any:
    """The leaves that are no arrays become part of the structure, and can pass through a loop."""
    return jax.tree.map(lambda leaf: leaf if is_array(leaf) else _Box(leaf), tree)


def unboxed(tree: Any) -> Any:
    def is_box(node: Any) -> bool:
        return isinstance(node, _Box)

    return jax.tree.map(lambda node: node.leaf if is_box(node) else node, tree, is_leaf=is_box)
