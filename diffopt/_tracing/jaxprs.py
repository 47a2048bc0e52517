"""The one way of walking a traced program: to list, to rewrite or to run its equations.

A program is a `Jaxpr`, or on JAX 0.10 a `ClosedJaxpr` around one; both have `eqns`.
"""

import contextlib
import copy
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from diffopt._tracing.core import Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, user_context

Replacement = Callable[[str, dict[str, Any]], Callable[..., Any] | None]

CALLS = "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "jit", "remat2"
_ROOTS = {m.__name__: f"{Path(m.__path__[0])}{os.sep}" for m in (jax, diffopt)}
_SATURATING = "atan atan2 erf erfc exp exp2 expm1 logistic pow rsqrt tanh".split()  # noqa: SIM905
_AS_PRIMITIVES = {
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
    "RematTraced": "remat2",
}


class Part(NamedTuple):
    """Equations with their inputs and outputs. A literal may be among the inputs."""

    invars: list[Any]
    eqns: list[JaxprEqn]
    outvars: list[Any]
    constvars: tuple[Any, ...] = ()


def is_program(param: Any) -> bool:
    return hasattr(param, "eqns") and isinstance(getattr(param, "jaxpr", param), Jaxpr)


def name_of(equation: JaxprEqn) -> str:
    """That of its operation, whether JAX states this as a primitive or, lately, as an object."""
    if (operation := equation.params.get("_prim")) is None:
        return equation.primitive.name
    return _AS_PRIMITIVES.get(type(operation).__name__, type(operation).__name__)


def programs_in(equation: JaxprEqn) -> list[Any]:
    params = getattr(equation.params.get("_prim"), "params", equation.params)
    parts = (
        part.jaxpr if isinstance(part, jax.stages.Traced) else part
        for param in params.values()
        for part in (param if type(param) is tuple else [param])
    )
    return list(filter(is_program, parts))


def origin_of(program: Any) -> tuple[str, str]:
    """The name of the function behind a program, and whose it is: "jax", "diffopt" or "user"."""
    name, _, place = getattr(program, "jaxpr", program).debug_info.func_src_info.partition(" at ")
    return name, next((owner for owner, root in _ROOTS.items() if place.startswith(root)), "user")


def has_a_rule(equation: JaxprEqn) -> bool:
    return name_of(equation).startswith(("custom_jvp", "custom_vjp"))


def is_users_rule(equation: JaxprEqn) -> bool:
    return has_a_rule(equation) and origin_of(programs_in(equation)[0])[1] == "user"


def source_of(calls: Sequence[JaxprEqn]) -> str:
    """The user's line behind an equation, given with the calls that it stands in."""
    for equation in reversed(calls):
        for frame in getattr(equation.source_info.traceback, "frames", ()):
            if not frame.file_name.startswith(tuple(_ROOTS.values())):
                return f"{Path(frame.file_name).name}:{frame.line_num}"
            if frame.function_name.endswith("on_arrays"):  # beyond it is the call of the solve
                break
    return ""


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many operands are not scanned, and how many of those, the last, are carried.

    What is scanned has one axis more outside the body. Versions of JAX count it differently.
    """
    body = equation.params["jaxpr"]
    whole, carried = (
        sum(name.aval.shape == inner.shape for name, inner in zip(names, types, strict=True))
        for names, types in [(equation.invars, body.in_avals), (equation.outvars, body.out_avals)]
    )
    return whole, carried


def equations(program: Any) -> list[JaxprEqn]:
    """Every equation, those inside calls, loops and branches included."""
    found = []
    for equation in program.eqns:
        found.append(equation)
        for inner in programs_in(equation):
            found += equations(inner)
    return found


def largest_array(program: Any) -> int:
    """The most entries that any operation gives."""
    results = (variable.aval for equation in equations(program) for variable in equation.outvars)
    return max((getattr(result, "size", 0) for result in results), default=0)


def interpret(program: Any, inputs: Any, apply: Callable[..., Any], constant: Any) -> list[Any]:
    """Run `apply(equation, inputs)` for the equations that are needed, on values of its own kind,
    which `constant(value, type)` makes."""
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    known |= {id(v): constant(c, v.aval) for v, c in zip(jaxpr.constvars, consts, strict=True)}

    def read(name: Any) -> Any:
        return known[id(name)] if id(name) in known else constant(name.val, name.aval)

    for equation in needed(jaxpr):
        outputs = apply(equation, [*map(read, equation.invars)])
        for name, output in zip(equation.outvars, outputs, strict=True):
            known.setdefault(id(name), output)
    return [*map(read, jaxpr.outvars)]


def run(program: Any, inputs: Any, apply: Callable[..., Any] | None = None) -> list[Any]:
    """In JAX."""
    return interpret(program, inputs, apply or bind, lambda value, _: value)


def bind(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """The results of an equation's own operation."""
    primitive: Any = equation.primitive
    with user_context(equation.source_info.traceback), equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def substitute(function: Callable[..., Any], replacement: Replacement) -> Callable[..., Any]:
    """`function` with some operations on floats replaced, at any depth.

    `replacement(primitive name, params)` gives None, or a function that traces to one equation,
    as one under `jax.custom_jvp` or `jax.jit` does.
    """

    def rewrite(node: Any) -> Any:
        if isinstance(node, Jaxpr):
            return node.replace(eqns=[rewrite_equation(equation) for equation in needed(node)])
        if is_program(node):
            return node.replace(jaxpr=rewrite(node.jaxpr))
        if hasattr(node, "expand") and hasattr(node, "params"):  # an operation as an object
            node, params = copy.copy(node), {k: rewrite(v) for k, v in node.params.items()}
            vars(node).update(params, params=params)
        return tuple(map(rewrite, node)) if type(node) is tuple else node

    def rewrite_equation(equation: JaxprEqn) -> JaxprEqn:
        stand_in = replacement(equation.primitive.name, equation.params)
        inputs: list[Any] = [variable.aval for variable in equation.invars]
        if stand_in is not None and jnp.issubdtype(inputs[0].dtype, jnp.floating):
            (traced,) = jax.make_jaxpr(stand_in)(*inputs).eqns
            return equation.replace(primitive=traced.primitive, params=traced.params)
        if name_of(equation).startswith("custom_"):
            return equation  # it brings its own derivative
        params: dict[str, Any] = {}

        def rewrite_params() -> None:
            params.update({name: rewrite(param) for name, param in equation.params.items()})

        _in_scope_of(equation, rewrite_params)
        return equation.replace(params=params)

    def rewritten(*arguments: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        # A program that cannot be rewritten still runs as it is.
        with contextlib.suppress(Exception):
            program = rewrite(program)
        outputs = jaxpr_as_fun(program)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return rewritten


def needed(jaxpr: Any) -> list[JaxprEqn]:
    """The equations that lead to a result or have an effect."""
    given, needed = {*map(id, jaxpr.invars)}, []
    live = {*map(id, jaxpr.outvars)} - given
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not live.isdisjoint(map(id, equation.outvars)):
            live.update({*map(id, equation.invars)} - given)
            needed.append(equation)
    return needed[::-1]


def is_used(name: Any, program: Any) -> bool:
    jaxpr = getattr(program, "jaxpr", program)
    readers = jaxpr.outvars, *(equation.invars for equation in needed(jaxpr))
    return any(name is other for names in readers for other in names)


def _in_scope_of(equation: JaxprEqn, action: Callable[[], None]) -> None:
    """What is traced for the body of a `shard_map` must know the mesh and which axes vary."""
    if equation.primitive.name != "shard_map":
        return action()
    params = equation.params
    scope = {"mesh": params["mesh"], "axis_names": params["newly_manual_axes"]}
    return jax.eval_shape(
        jax.shard_map(action, in_specs=(), out_specs=None, check_vma=params["check_vma"], **scope)
    )


def indices_out_of_range(program: Any) -> Iterator[tuple[int, int]]:
    """Each constant index that is outside its axis, with the length of that.

    JAX moves such an index to the nearest entry without a word. Before that it wraps a negative
    one, as `select(index < 0, index, index + length)`.
    """
    sums = {}
    for equation in equations(program):
        constants = [v.val for v in equation.invars if isinstance(v, Literal)]
        is_whole = all(jnp.issubdtype(jnp.result_type(c), jnp.integer) for c in constants)
        if equation.primitive.name == "add" and len(constants) == 2 and is_whole:
            sums[equation.outvars[0]] = int(constants[0]), int(constants[1])
        elif equation.primitive.name == "select_n" and len(constants) == 1:
            wrapped = equation.invars[-1]
            index, length = (0, 1) if isinstance(wrapped, Literal) else sums.get(wrapped, (0, 1))
            if np.all(constants[0] == index) and not -length <= index < length:
                yield index, length


def may_saturate(program: Any) -> bool:
    """Whether it has an operation whose slope dies away, as that of exp or of 1 / x does."""

    def saturates(equation: JaxprEqn) -> bool:
        name = equation.primitive.name
        if name == "div":
            return not isinstance(equation.invars[1], Literal)
        return name in _SATURATING or (name == "integer_pow" and equation.params["y"] < 0)

    return any(map(saturates, equations(program)))
