"""Any Python value as an argument of a compiled function."""

import dataclasses
from typing import Any

import jax
import numpy as np


class _Constant:
    """A leaf that is compiled in. It is compared by value if it can be, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self.key: Any = (type(value), value)
        except TypeError:
            self.key = id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self.key == other.key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixed:
    """Any Python value as an argument of `jit`: numbers are traced, the rest is compiled in."""

    numbers: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})
    constants: tuple[_Constant | None, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Mixed":
        leaves, structure = jax.tree.flatten(tree)
        constants = tuple(None if _is_numeric(leaf) else _Constant(leaf) for leaf in leaves)
        return cls([leaf for leaf in leaves if _is_numeric(leaf)], structure, constants)

    @property
    def value(self) -> Any:
        remaining = iter(self.numbers)
        return self.structure.unflatten(
            [next(remaining) if constant is None else constant.value for constant in self.constants]
        )


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array) or type(leaf) in (int, float, complex)
