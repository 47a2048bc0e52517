"""A digest of everything that a Python value can bring into a traced program.

Tracing freezes whatever a function reads: its closure, its globals, the fields of an object. So
two traces are the same only if all of that is. The pickler walks it, and writes to a hash.
"""

import contextlib
import copyreg
import functools
import hashlib
import pickle
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax

_JITTED: Any = type(jax.jit(abs))


class Fingerprint(NamedTuple):
    digest: bytes
    by_identity: list[Any]
    """What went in by its address, so that the digest holds only while these live."""


def fingerprint(value: Any) -> Fingerprint | None:
    """None if the value is nested too deeply to tell."""
    digest = hashlib.sha256()
    walker = _Walker(types.SimpleNamespace(write=digest.update), protocol=5)
    walker.by_identity = []
    try:
        walker.dump(value)
    except RecursionError:
        return None
    return Fingerprint(digest.digest(), walker.by_identity)


class _Walker(pickle.Pickler):
    by_identity: list[Any]

    def reducer_override(self, value: Any) -> Any:
        """Called for all but numbers, strings and plain containers. A state may hold cycles."""
        return NotImplemented if value is tuple else (tuple, (), self._state_of(value))

    def _identity(self, value: Any) -> int:
        self.by_identity.append(value)
        return id(value)

    def _state_of(self, value: Any) -> Any:
        own: Any
        if isinstance(value, types.FunctionType):
            own = None if _is_library(value.__globals__.get("__name__")) else _globals_of(value)
            defaults = value.__defaults__, value.__kwdefaults__
            return self._identity(value), value.__closure__, defaults, value.__dict__, own
        if isinstance(value, type):
            own = None if _is_library(value.__module__) else (value.__bases__, _attributes(value))
            return self._identity(value), own
        if isinstance(value, types.ModuleType):
            return self._identity(value), _is_library(value.__name__) or _attributes(value)
        if isinstance(value, types.CellType):
            with contextlib.suppress(ValueError):  # not assigned yet
                return (value.cell_contents,)
            return ()
        if isinstance(value, property):
            return (value.fget,)
        if isinstance(value, staticmethod | classmethod):
            return (value.__func__,)
        if isinstance(value, types.MappingProxyType):
            return dict(value)
        if isinstance(value, jax.Array | _JITTED):  # these stay as they were made
            return self._identity(value)
        # A class's own way of pickling may leave out a field that its methods read.
        own = None if _is_library(type(value).__module__) else (type(value), _fields(value))
        return _as_pickled(value) or self._identity(value), own


def _as_pickled(value: Any) -> list[Any] | None:
    """None for what has no contents to compare: a lock, a file, a built-in function."""
    try:
        reduce = copyreg.dispatch_table.get(type(value))
        parts: Any = reduce(value) if reduce else value.__reduce_ex__(5)
    except Exception:
        return None
    if isinstance(parts, str):
        return None
    return [list(part) if isinstance(part, Iterator) else part for part in parts]


def _fields(value: Any) -> Any:
    with contextlib.suppress(TypeError):
        return object.__getstate__(value)
    return getattr(value, "__dict__", None)


def _attributes(holder: type | types.ModuleType) -> dict[str, Any]:
    """Without those that Python keeps for itself."""
    return {
        name: value
        for name, value in vars(holder).items()
        if not name.startswith("__") or isinstance(value, types.FunctionType)
    }


def _globals_of(function: types.FunctionType) -> list[Any]:
    """The globals that its code names, and the modules that it may import as it runs."""
    scope = function.__globals__
    return [scope.get(name, sys.modules.get(name)) for name in _names_in(function.__code__)]


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


@functools.cache
def _is_library(module: str | None) -> bool:
    """Whether it is installed code, whose globals are taken to stay as they are."""
    package = str(module).partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None)
    if package in ("diffopt", "__main__") or file is None:
        return package == "diffopt" or package in sys.stdlib_module_names - {"__main__"}
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
    return is_installed or Path(file).is_relative_to(sysconfig.get_path("stdlib"))
