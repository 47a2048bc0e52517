"""A cache that notices when a Python value has changed, and keeps none of them alive.

`jax.jit` knows a function or a static argument by its hash, and holds on to the latter. Here an
entry is found by its fingerprint, and goes when any of the functions behind it does.
"""

import contextlib
import dataclasses
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

from diffopt._tracing.fingerprint import Fingerprint, fingerprint

Value = TypeVar("Value")

_MAX_SHELVES = 512
_MAX_VARIANTS = 32


class _Entry(NamedTuple):
    value: Any
    witnesses: list[Callable[[], Any]]
    """References to what the fingerprint knows by its address, which a new object could take."""


@dataclasses.dataclass
class _Shelf:
    """The entries for one set of owners, the most recently used last."""

    watchers: list[Any]
    entries: dict[Hashable, _Entry] = dataclasses.field(default_factory=dict)


_shelves: dict[frozenset[int], _Shelf] = {}


def recall(subject: Any, owners: list[Any], key: Hashable) -> Any:
    """What `remember` was given for these, or None. `owners` are parts of `subject`."""
    if (found := fingerprint(subject)) is None:
        return None
    address = frozenset(_owners(found, owners))
    shelf = _shelves.get(address)
    entry = shelf and shelf.entries.get((found.digest, key))
    if not shelf or not entry or any(witness() is None for witness in entry.witnesses):
        return None
    _put_last(_shelves, address, shelf, _MAX_SHELVES)
    _put_last(shelf.entries, (found.digest, key), entry, _MAX_VARIANTS)
    return entry.value


def remember(
    subject: Any, owners: list[Any], key: Hashable, value: Value, same: Callable[[Any, Any], bool]
) -> Value:
    """Keep `value` while the owners live, or rather their latest one if that is the `same`."""
    if (found := fingerprint(subject)) is None:
        return value
    living = _owners(found, owners)
    address = frozenset(living)

    def forget(_: Any, shelves: dict[Any, _Shelf] = _shelves) -> None:
        shelves.pop(address, None)

    shelf = _shelves.get(address) or _Shelf([_reference(one, forget) for one in living.values()])
    for latest in list(shelf.entries.values())[-1:]:
        value = latest.value if same(latest.value, value) else value
    entry = _Entry(value, [_reference(part) for part in found.by_identity])
    _put_last(shelf.entries, (found.digest, key), entry, _MAX_VARIANTS)
    _put_last(_shelves, address, shelf, _MAX_SHELVES)
    return value


def _owners(found: Fingerprint, named: list[Any]) -> dict[int, Any]:
    """A value that compares by its contents owns nothing: an equal one may come next time."""
    owners = [part for part in found.by_identity if callable(part)]
    for value in named:
        value = getattr(value, "__self__", value)
        if type(value).__hash__ in (None, object.__hash__) and type(value).__weakrefoffset__:
            owners.append(value)
    return {id(owner): owner for owner in owners}


def _reference(value: Any, callback: Any = None) -> Callable[[], Any]:
    with contextlib.suppress(TypeError):
        return weakref.ref(value, callback)
    return lambda: value


def _put_last(recent: dict[Any, Any], key: Hashable, value: Any, limit: int) -> None:
    recent.pop(key, None)
    recent[key] = value
    if len(recent) > limit:
        recent.pop(next(iter(list(recent))), None)
