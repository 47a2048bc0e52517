"""diffopt's own functions as traced programs, each of which is traced and compiled once.

What a call is `given` may be any Python value. Its numbers and arrays are traced, and so are
arguments of the compiled code. The rest is compiled in, and is the key by which the program is
found again. So a function of the user's must come as a `Closure`.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from diffopt._base.control import is_array, is_traced
from diffopt._tracing.cache import Recent, key_of, settings
from diffopt._tracing.core import jaxpr_as_fun
from diffopt._tracing.jaxprs import equations

Found = TypeVar("Found")
_built = Recent(192)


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


def split(tree: Any, is_number: Callable[[Any], bool] = is_array) -> tuple[list[Any], Rest]:
    leaves, structure = jax.tree.flatten(tree)
    rest = Rest(structure, [None if is_number(leaf) else leaf for leaf in leaves])
    return list(filter(is_number, leaves)), rest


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


@dataclasses.dataclass(frozen=True, eq=False)
class _Codes:
    by_name: dict[str, Code]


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
    """The programs that `build(given, *inputs)` traces; it runs only for what is new."""
    (numbers, rest), (leaves, structure) = split(given), jax.tree.flatten(inputs)
    types = map(jax.typeof, numbers + leaves)
    key = build, settings(), rest.structure, key_of(rest.constants), structure, *types
    if (codes := _built.get(key)) is not None:
        return Programs(numbers, {}, codes)
    programs = build(given, *inputs)
    captured = {name: program.captured for name, program in programs.items() if program.captured}
    codes = _Codes({name: program.code for name, program in programs.items()})
    if not captured:
        _built.put(key, codes)
    return Programs(numbers, captured, codes)


def programs_of_call(function: Callable[..., Any]) -> Callable[..., Programs]:
    """From the arguments of `function` to its program, which is named "call"."""

    def build(given: Any) -> dict[str, Program]:
        return {"call": trace(lambda given: function(*given), given)}

    return lambda *given: programs_of(build, given)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `jax.jit`, with all but the numbers in the arguments as static ones."""
    programs_for = programs_of_call(function)
    return functools.wraps(function)(lambda *given: programs_for(*given)("call"))
