"""Python functions as traced programs, which are compiled once and hold no function of the user's.

What a call is `given` may be any Python value. Its numbers and arrays are traced, and so are
arguments of the compiled code. The rest is compiled in.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from diffopt._base.control import as_data, is_array, is_traced
from diffopt._tracing.cache import recall, remember
from diffopt._tracing.core import jaxpr_as_fun
from diffopt._tracing.fingerprint import fingerprint
from diffopt._tracing.jaxprs import constants, equations

Found = TypeVar("Found")


class Rest(NamedTuple):
    """A pytree without its numbers."""

    structure: Any
    constants: list[Any]
    """None in the place of each number."""

    def around(self, numbers: list[Any]) -> Any:
        remaining = iter(numbers)
        return self.structure.unflatten(
            [next(remaining) if constant is None else constant for constant in self.constants]
        )


def split(tree: Any) -> tuple[list[Any], Rest]:
    leaves, structure = jax.tree.flatten(tree)
    rest = Rest(structure, [None if is_array(leaf) else leaf for leaf in leaves])
    return list(filter(is_array, leaves)), rest


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """From the flat list of a program's arguments to that of its results."""

    jaxpr: Any
    results: Rest
    _notes: dict[Hashable, Any] = dataclasses.field(default_factory=dict, init=False)

    def noted(self, key: Hashable, find: Callable[[], Found]) -> Found:
        """`find()`, which is worked out once for each key and goes when the code does."""
        if key not in self._notes:
            self._notes[key] = find()
        return self._notes[key]

    @functools.cached_property
    def run(self) -> Any:
        return jax.jit(jaxpr_as_fun(self.jaxpr))

    @functools.cached_property
    def equations(self) -> list[Any]:
        return equations(self.jaxpr)

    @functools.cached_property
    def calls_back(self) -> bool:
        """Whether Python code runs, and may raise, while this does."""
        return any("callback" in equation.primitive.name for equation in self.equations)

    def shapes(self) -> Any:
        """The types of the results. Unlike those of `jax.eval_shape` they name their mesh."""
        return self.results.around(self.jaxpr.out_avals)


@dataclasses.dataclass(frozen=True)
class Program:
    """`function(given, *inputs)`, where the inputs are pytrees of arrays."""

    code: Code
    captured: list[Any]
    """The traced values of an outer `jit` or `grad` that the function closes over."""

    def __call__(self, given: Any, *inputs: Any) -> Any:
        arguments = *self.captured, *split(given)[0], *jax.tree.leaves(inputs)
        return self.code.results.around(self.code.run(*arguments))


def trace(function: Callable[..., Any], given: Any, *inputs: Any) -> Program:
    (numbers, rest), results = split(given), []

    def on_arrays(numbers: list[Any], inputs: Any) -> list[Any]:
        outputs, remainder = split(function(rest.around(numbers), *inputs))
        results.append(remainder)
        return outputs

    jaxpr = jax.make_jaxpr(on_arrays)(numbers, inputs)
    captured = [constant for constant in jaxpr.consts if is_traced(constant)]
    # The user could change a NumPy array later.
    kept = [c if isinstance(c, jax.Array) else np.array(c) for c in jaxpr.consts]
    if captured:
        jaxpr = jax.make_jaxpr(_self_contained(jaxpr, kept))(captured, numbers, inputs)
    else:
        jaxpr = jaxpr.replace(consts=kept)
    return Program(Code(jaxpr, results[0]), captured)


def _self_contained(jaxpr: Any, kept: list[Any]) -> Callable[..., Any]:
    """With its traced constants as an argument."""

    def run(captured: list[Any], *arguments: Any) -> Any:
        remaining = iter(captured)
        given = [next(remaining) if is_traced(constant) else constant for constant in kept]
        return jax.core.eval_jaxpr(jaxpr.jaxpr, given, *jax.tree.leaves(arguments))

    return run


class _Lease:
    """Only the cache holds this. Whatever is built on the codes is kept for as long as it lives."""

    def __init__(self, codes: dict[str, Code]) -> None:
        self.codes = _Codes(codes, weakref.ref(self))
        self.digest: Any = None

    def __call__(self) -> "_Codes":  # to the cache, what can be called owns an entry
        return self.codes

    def __reduce_ex__(self, _: Any) -> str:
        return "known by its address"


@dataclasses.dataclass(frozen=True, eq=False)
class _Codes:
    by_name: dict[str, Code]
    lease: Callable[[], _Lease | None]

    def __reduce__(self) -> Any:
        # Without a lease, one that ends at once.
        return tuple, (self.lease() or _Lease({}),)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Programs:
    """Programs by name, with the numbers that they were given. It is a pytree of arrays."""

    numbers: list[Any]
    captured: dict[str, list[Any]]
    _codes: _Codes = dataclasses.field(metadata={"static": True})

    def __contains__(self, name: str) -> bool:
        return name in self._codes.by_name

    def code(self, name: str) -> Code:
        return self._codes.by_name[name]

    def __call__(self, name: str, *inputs: Any) -> Any:
        return Program(self.code(name), self.captured.get(name, []))(self.numbers, *inputs)


def programs_of(build: Callable[..., dict[str, Program]], given: Any, *inputs: Any) -> Programs:
    """The programs that `build(given, *inputs)` traces; it runs only if something has changed."""
    (numbers, rest), (leaves, structure) = split(given), jax.tree.flatten(inputs)
    subject = build, tuple(rest), structure
    key = _settings(), *map(jax.typeof, numbers + leaves)
    lease = recall(subject, rest.constants, key)
    if lease is not None:
        return Programs(numbers, {}, lease())
    programs = build(given, *inputs)
    captured = {name: program.captured for name, program in programs.items() if program.captured}
    lease = _Lease({name: program.code for name, program in programs.items()})
    if not captured:
        lease = remember(subject, rest.constants, key, lease, _are_the_same)
    return Programs(numbers, captured, lease())


def programs_of_call(function: Callable[..., Any]) -> Callable[..., Programs]:
    """From the arguments of `function` to its program, which is named "call"."""

    def build(given: Any) -> dict[str, Program]:
        return {"call": trace(lambda given: function(*given), given)}

    return lambda *given: programs_of(build, given)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `jax.jit`, for arguments that may be or hold a user's functions."""
    programs_for = programs_of_call(function)
    return functools.wraps(function)(lambda *given: programs_for(*given)("call"))


@jax.tree_util.register_static
class _Settings:
    """JAX makes a new one of these whenever a setting that affects tracing has a new value."""


_settings = jax.jit(lambda: _Settings())


def _are_the_same(old: _Lease, new: _Lease) -> bool:
    """Often only a counter or a log has changed, and comparing is far cheaper than compiling."""
    codes = new().by_name.values()
    if any(code.calls_back for code in codes):  # the lowered text does not say to where
        return False
    if [*map(_outline, old().by_name.values())] != [*map(_outline, codes)]:
        return False
    texts = [code.run.lower(*code.jaxpr.in_avals).as_text() for code in codes]
    data = [np.asarray(as_data(c)) for code in codes for c in constants(code.jaxpr)]  # not in texts
    found = fingerprint((texts, data, [tuple(code.results) for code in codes]))
    new.digest = found and found.digest
    return new.digest is not None and new.digest == old.digest


def _outline(code: Code) -> Any:
    return code.jaxpr.in_avals, [equation.primitive for equation in code.equations]
