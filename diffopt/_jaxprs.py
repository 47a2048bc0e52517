"""Reading and rewriting traced programs."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

Replacement = Callable[[str, dict[str, Any]], Callable[..., Any] | None]


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, those inside calls, loops and branches included."""
    for equation in jaxpr.eqns:
        yield equation
        for param in jax.tree.leaves(equation.params):
            if isinstance(param, ClosedJaxpr | Jaxpr):
                yield from equations(param.jaxpr if isinstance(param, ClosedJaxpr) else param)


def substitute(function: Callable[..., Any], replacement: Replacement) -> Callable[..., Any]:
    """`function` with some operations on floats replaced, at any depth.

    `replacement(primitive name, params)` gives None, or a function that traces to one equation,
    as one under `jax.custom_jvp` or `jax.jit` does.
    """

    def rewrite(node: Any) -> Any:
        if isinstance(node, ClosedJaxpr):
            return ClosedJaxpr(rewrite(node.jaxpr), node.consts)
        if isinstance(node, Jaxpr):
            return node.replace(eqns=[rewrite_equation(equation) for equation in node.eqns])
        return tuple(map(rewrite, node)) if type(node) is tuple else node

    def rewrite_equation(equation: JaxprEqn) -> JaxprEqn:
        stand_in = replacement(equation.primitive.name, equation.params)
        inputs: list[Any] = [variable.aval for variable in equation.invars]
        if stand_in is not None and jnp.issubdtype(inputs[0].dtype, jnp.floating):
            (traced,) = jax.make_jaxpr(stand_in)(*inputs).eqns
            return equation.replace(primitive=traced.primitive, params=traced.params)
        if equation.primitive.name.startswith("custom_"):
            return equation  # it brings its own derivative
        return equation.replace(params={k: rewrite(v) for k, v in equation.params.items()})

    def rewritten(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = jaxpr_as_fun(rewrite(traced))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return rewritten


def indices_out_of_range(jaxpr: Jaxpr) -> Iterator[tuple[int, int]]:
    """Each constant index that is outside its axis, with the length of that.

    JAX moves such an index to the nearest entry without a word. Before that it wraps a negative
    one, as `select(index < 0, index, index + length)`.
    """
    sums = {}
    for equation in equations(jaxpr):
        constants = [v.val for v in equation.invars if isinstance(v, Literal)]
        is_whole = all(jnp.issubdtype(jnp.result_type(c), jnp.integer) for c in constants)
        if equation.primitive.name == "add" and len(constants) == 2 and is_whole:
            sums[equation.outvars[0]] = int(constants[0]), int(constants[1])
        elif equation.primitive.name == "select_n" and len(constants) == 1:
            wrapped = equation.invars[-1]
            index, length = (0, 1) if isinstance(wrapped, Literal) else sums.get(wrapped, (0, 1))
            if np.all(constants[0] == index) and not -length <= index < length:
                yield index, length
