"""A user's function as it is now: traced in every call, so that it can never be stale.

Traces that are the same but for their numbers are equal, and share what is compiled for them.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffopt._base.control import as_data, is_array, is_real, is_traced
from diffopt._tracing.cache import Itself, Recent, key_of, settings
from diffopt._tracing.core import JaxprEqn, Literal
from diffopt._tracing.jaxprs import Part, bind, is_program, is_users_rule, name_of, run
from diffopt._tracing.program import Rest, split

_structures = Recent(64)


class _Shared:
    """What equal traces have in common."""

    def __init__(self, part: Part, literals: list[Any], varying: frozenset[int]) -> None:
        self.literals, self.varying = literals, varying
        """A literal is compiled in, until a trace comes in which it has another value."""
        self.run = jax.jit(lambda *arguments: run(part, with_references(part, arguments)))


@dataclasses.dataclass(frozen=True)
class Trace:
    part: Part = dataclasses.field(compare=False)
    """It takes the numbers, and then the inputs."""
    results: Rest = dataclasses.field(compare=False)
    shared: _Shared


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure:
    """A pytree of the numbers that the function was given or closes over."""

    numbers: list[Any]
    trace: Trace = dataclasses.field(metadata={"static": True})

    def __call__(self, *inputs: Any) -> Any:
        arguments = *self.numbers, *jax.tree.leaves(inputs)
        return self.trace.results.around(self.trace.shared.run(*arguments))

    def shapes(self) -> Any:
        return self.trace.results.around([name.aval for name in self.trace.part.outvars])


class _RuleClosesOverArgsError(Exception):
    """JAX traces a custom rule only when it differentiates, and by then those are gone."""


def closure(function: Callable[..., Any], given: Any, *inputs: Any) -> Closure:
    """`function(given, *inputs)` as a function of the inputs, which are pytrees of arrays.

    `given` may be any Python value. Its arrays and floats are traced, and the rest stays as it is:
    a traced integer would overflow, and could not be a size.
    """
    try:
        return _traced(function, *split(given, _is_traced_number), inputs)
    except _RuleClosesOverArgsError:
        given = jax.tree.map(lambda a: jnp.asarray(a) if _is_traced_number(a) else a, given)
        return _traced(function, *split(given, lambda _: False), inputs, may_share=False)


def _is_traced_number(leaf: Any) -> bool:
    return is_array(leaf) and type(leaf) is not int


def _traced(
    function: Any, numbers: list[Any], rest: Rest, inputs: Any, may_share: bool = True
) -> Closure:
    results = []

    def on_arrays(numbers: list[Any], inputs: Any) -> list[Any]:
        outputs, remainder = split(function(rest.around(numbers), *inputs))
        results.append(remainder)
        return outputs

    program = jax.make_jaxpr(on_arrays)(numbers, inputs)
    jaxpr, literals = program.jaxpr, list[Any]()
    key = (
        (settings(), _structure(jaxpr, literals), key_of(tuple(results[0])))
        if may_share
        else object()
    )
    values = [np.array(literal.val, literal.aval.dtype) for literal in literals]
    old, keys = _structures.get(key), [value.tobytes() for value in values]
    varying = frozenset(
        k for k, own in enumerate(keys) if old and (k in old.varying or own != old.literals[k])
    )
    hoisted = [literals[k] for k in sorted(varying)]
    part = Part([*jaxpr.constvars, *hoisted, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)
    if not (shared := old) or old.varying != varying:
        _structures.put(key, shared := _Shared(part, keys, varying))
    constants = [*map(_as_number, program.consts), *(values[k] for k in sorted(varying))]
    return Closure([*constants, *numbers], Trace(part, results[0], shared))


def _as_number(constant: Any) -> Any:
    if isinstance(constant, jax.ref.Ref):
        return constant[...]
    return constant if isinstance(constant, jax.Array) else np.asarray(constant)


def with_references(part: Part, arguments: Any) -> list[Any]:
    """What the function read through a reference is kept as its value."""
    pairs = zip(part.invars, arguments, strict=True)
    return [
        jax.new_ref(a) if isinstance(name.aval, jax.ref.AbstractRef) else a for name, a in pairs
    ]


def _structure(jaxpr: Any, literals: list[Any] | None = None, in_a_rule: bool = False) -> Hashable:
    """All but the values of the constants. Those of the literals too, if these are collected."""
    places = {id(name): k for k, name in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    parts: list[Any] = [name.aval for name in (*jaxpr.constvars, *jaxpr.invars)]

    def operand(name: Any) -> Hashable:
        if id(name) in places:
            return places[id(name)]
        assert isinstance(name, Literal)
        if literals is None:
            return name.aval, key_of(np.asarray(name.val))
        places[id(name)] = len(places)
        literals.append(name)
        return name.aval

    for equation in jaxpr.eqns:
        parts.append(
            (equation.primitive, _parameters(equation, in_a_rule), *map(operand, equation.invars))
        )
        for name in equation.outvars:
            places[id(name)] = len(places)
            parts.append(name.aval)
    return *parts, *map(operand, jaxpr.outvars)


def _parameters(equation: JaxprEqn, in_a_rule: bool) -> Hashable:
    if equation.primitive.name == "jit":  # JAX has cached this trace
        return Itself(equation.params["jaxpr"]), key_of(equation.params | {"jaxpr": None})
    if is_users_rule(equation) and not in_a_rule:
        return _with_derivative(equation)
    # JAX makes the parts of a rule anew in each trace, and its own rules do not change.
    has_rule = name_of(equation).startswith("custom_")

    def parameter(value: Any) -> Hashable:
        if isinstance(value, jax.stages.Traced):
            value = value.jaxpr
        if is_program(value):
            return _structure(getattr(value, "jaxpr", value), None, in_a_rule), *map(
                Itself, getattr(value, "consts", ())
            )
        if isinstance(value, tuple):
            return tuple(map(parameter, value))
        if hasattr(value, "expand") and hasattr(value, "params"):  # an operation as an object
            return type(value), *map(parameter, value.params.values())
        return (
            None
            if has_rule and (callable(value) or hasattr(value, "call_wrapped"))
            else key_of(value)
        )

    return *equation.params, *map(parameter, equation.params.values())


def _with_derivative(equation: JaxprEqn) -> Hashable:
    """A rule of the user's is known by what it gives now."""
    types: list[Any] = [name.aval for name in equation.invars]

    def derivative(*operands: Any) -> Any:
        def of_reals(*reals: Any) -> list[Any]:
            given = iter(reals)
            outputs = bind(equation, [next(given) if is_real(a) else a for a in operands])
            return [*filter(is_real, outputs)]

        reals = tuple(filter(is_real, operands))
        if name_of(equation).startswith("custom_jvp"):
            return jax.jvp(of_reals, reals, reals)
        outputs, pull_back = jax.vjp(of_reals, *reals)
        return outputs, pull_back(outputs)

    try:
        program = jax.make_jaxpr(derivative)(*types)
    except (
        Exception
    ) as error:  # of many kinds; one that is the rule's own comes again when it is used
        raise _RuleClosesOverArgsError from error
    if is_traced(program.consts):
        raise _RuleClosesOverArgsError
    data = (key_of(np.asarray(as_data(constant))) for constant in program.consts)
    return _structure(program.jaxpr, in_a_rule=True), *data
