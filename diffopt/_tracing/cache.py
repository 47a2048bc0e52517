"""What was built for the programs that were used last."""

import collections
import dataclasses
import threading
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np


class Recent:
    """A dict that forgets the key that was used longest ago."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._values = collections.OrderedDict[Hashable, Any]()

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if (value := self._values.pop(key, None)) is not None:
                self._values[key] = value
            return value

    def put(self, key: Hashable, value: Any) -> None:
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._size:
                self._values.popitem(last=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Itself:
    """Equal only for the very same object, which it keeps alive."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Itself) and other.value is self.value


def key_of(value: Any) -> Hashable:
    """By the contents for containers and for objects such as a solver, and otherwise as `jax.jit`
    knows a static argument."""
    if isinstance(value, list | tuple):
        return type(value), *map(key_of, value)
    if isinstance(value, dict):
        return dict, *value, *map(key_of, value.values())
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, float):  # NaN too
        return float, repr(value)
    if getattr(value, "_is_known_by_fields", False) and not isinstance(value, type):
        return key_of([type(value), value.__getstate__()])
    key: Any = (type(value), value) if _is_hashable(value) else Itself(value)
    return key


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return not isinstance(value, jax.core.Tracer)


@jax.tree_util.register_static
class _Settings:
    pass


settings = jax.jit(lambda: _Settings())
"""Gives a new object whenever a setting of JAX's that affects tracing has a new value."""
