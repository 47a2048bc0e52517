"""Run a traced function with a value of the caller's choice in the place of each kink.

A kink is the largest of a few pieces, or their Euclidean norm. A minimum is minus the maximum of
minus its pieces.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.control import is_real
from diffopt._tracing.core import JaxprEqn, Literal
from diffopt._tracing.jaxprs import bind, equations, interpret, name_of, programs_in
from diffopt._tracing.kinks import called_by

Replace = Callable[[Array, bool], Array]
"""From the pieces, as [piece, entry], and whether the kink is a norm, to a value for each entry."""

_ROOT, _NORM = "diffopt_root", "diffopt_norm"
_PLAIN_WITH_A_PROGRAM = "jit", "custom_jvp_call", "scatter-add", "scatter-sub"
_UNREAD = tuple(
    """
    conv_general cummax cummin debug_ eig io_callback pure_callback reduce_window scatter-max
    scatter-min sort svd top_k
    """.split()  # noqa: SIM905
)


def as_root(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Mark `function` as a square root, however it computes that."""
    return _named(function, _ROOT)


def as_norm(function: Callable[..., Array]) -> Callable[..., Array]:
    """Mark `function(x, axes)` as a Euclidean norm that keeps its dimensions."""
    return _named(function, _NORM, static_argnums=1)


def _named(function: Callable[..., Array], name: str, **options: Any) -> Callable[..., Array]:
    def marked(*arguments: Any) -> Array:
        return function(*arguments)

    marked.__name__ = name
    return jax.jit(marked, **options)


def is_readable(program: Any) -> bool:
    """Whether no kink can hide in a loop, a branch or another operation, and none is dear."""
    return not any(
        equation.primitive.name.startswith(_UNREAD)
        or (programs_in(equation) and name_of(equation) not in _PLAIN_WITH_A_PROGRAM)
        for equation in equations(program)
    )


def with_kinks_replaced(function: Callable[[Array], Any], x: Array, replace: Replace) -> Any:
    """`function(x)`, with each kink that depends on x replaced."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(x)

    def in_any_shape(pieces: Array, is_norm: bool) -> Array:
        flat = replace(pieces.reshape(len(pieces), -1).astype(x.dtype), is_norm)
        return flat.reshape(pieces.shape[1:]).astype(pieces.dtype)

    lifter = _Lifter(in_any_shape, takes_roots=any(map(_is_root, equations(program))))
    outputs = lifter.call(program, [_Plain(x, varies=True)])
    return jax.tree.unflatten(jax.tree.structure(shapes), [output.array for output in outputs])


class _Plain(NamedTuple):
    array: Any
    varies: bool = False
    roots: Array | None = None
    """If the array is a sum of squares, what was squared, along a first axis."""


@dataclasses.dataclass
class _Maximum:
    """It is replaced only once it is used, so that an outer maximum can take over its pieces."""

    pieces: Array
    sign: int
    replace: Replace
    varies = True
    roots = None

    @functools.cached_property
    def array(self) -> Array:
        return _signed(self.sign, self.replace(self.pieces, False))


_Value = _Plain | _Maximum


@dataclasses.dataclass
class _Lifter:
    replace: Replace
    takes_roots: bool
    """Whether a sum of squares could become a norm. Following them all is slow to trace."""

    def call(self, program: Any, inputs: list[_Value]) -> list[_Value]:
        return interpret(program, inputs, self._apply, _Plain)

    def _apply(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        name = equation.primitive.name
        avals: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        varies = any(value.varies for value in inputs) and name != "stop_gradient"
        is_readable = varies and all(is_real(aval) and aval.size for aval in avals)
        if is_readable and (pieces := _pieces_of_norm(equation, inputs)) is not None:
            return [_Plain(self.replace(pieces, True), varies=True)]
        if is_readable and (pieces := _pieces_of_maximum(equation, inputs)) is not None:
            return [_Maximum(pieces, _sign(name), self.replace)]
        if (inner := called_by(equation)) is not None:
            return self.call(inner, inputs)
        roots = _roots(equation, inputs) if is_readable and self.takes_roots else None
        return [_Plain(out, varies, roots) for out in bind(equation, [v.array for v in inputs])]


def _sign(name: str) -> int:
    return -1 if "min" in name else 1


def _signed(sign: int, array: Array) -> Array:
    return array if sign > 0 else -array


def _shape(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def _literal(variable: Any) -> float:
    """Its value if the program spells it out, else NaN."""
    return float(variable.val) if isinstance(variable, Literal) and not _shape(variable) else np.nan


def _along(pieces: Array, axes: Sequence[int], shape: tuple[int, ...]) -> Array:
    """The pieces of a reduction over `axes`, from those of its operand."""
    if len(pieces) > 1 or tuple(axes) != tuple(range(len(axes))):
        pieces = jnp.moveaxis(pieces, [axis + 1 for axis in axes], range(len(axes)))
    return pieces.reshape(-1, *shape)


def _pieces_of_maximum(equation: JaxprEqn, inputs: list[_Value]) -> Array | None:
    name, sign = equation.primitive.name, _sign(equation.primitive.name)

    def pieces(value: _Value, like: Any) -> Array:
        if isinstance(value, _Maximum) and (value.sign, value.pieces.shape[1:]) == (
            sign,
            _shape(like),
        ):
            return value.pieces
        return _signed(sign, jnp.broadcast_to(value.array, (1, *_shape(like))))

    if name == "abs":
        return jnp.stack([inputs[0].array, -inputs[0].array])
    if name in ("max", "min"):
        return jnp.concatenate([pieces(value, equation.outvars[0]) for value in inputs])
    if name in ("reduce_max", "reduce_min"):
        whole = pieces(inputs[0], equation.invars[0])
        return _along(whole, equation.params["axes"], _shape(equation.outvars[0]))
    return None


def _name_called(equation: JaxprEqn) -> str | None:
    return equation.params["name"] if equation.primitive.name == "jit" else None


def _is_root(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "pow":
        return _literal(equation.invars[1]) == 0.5
    return name == "sqrt" or _name_called(equation) == _ROOT


def _pieces_of_norm(equation: JaxprEqn, inputs: list[_Value]) -> Array | None:
    call = _name_called(equation)
    if _is_root(equation):
        return inputs[0].roots
    if call == "hypot" and jax.__path__[0] in called_by(equation).jaxpr.debug_info.func_src_info:
        return jnp.stack(jnp.broadcast_arrays(*(value.array for value in inputs)))
    if call == _NORM:
        shape = _shape(equation.outvars[0])
        axes = [axis for axis, length in enumerate(shape) if length == 1]
        return _along(inputs[0].array[None], axes, shape)
    return None


def _roots(equation: JaxprEqn, inputs: list[_Value]) -> Array | None:
    """What the result is the sum of the squares of, if the program shows that."""
    name, params, first = equation.primitive.name, equation.params, inputs[0]
    if not equation.outvars:
        return None
    shape, literals = _shape(equation.outvars[0]), [*map(_literal, equation.invars)]
    is_twice = len(inputs) == 2 and first is inputs[1]
    exponent = params["y"] if name == "integer_pow" else literals[-1] if name == "pow" else None
    if name == "square" or exponent == 2 or (name == "mul" and is_twice):
        return first.array[None]
    if name == "dot_general" and is_twice and (first.array.ndim, shape) == (1, ()):
        return first.array
    roots = [value.roots for value in inputs if value.roots is not None]
    if not roots or any(part.shape[1:] != roots[0].shape[1:] for part in roots):
        return None
    constant = next((literal for literal in literals if literal >= 0), None)
    if name == "reduce_sum":
        return _along(roots[0], params["axes"], shape)
    if name in ("squeeze", "broadcast_in_dim") and roots[0][0].size == np.prod(shape):
        return roots[0].reshape(-1, *shape)
    if name == "add" and len(roots) == 2:
        return jnp.concatenate(roots)
    if name == "add" and constant is not None:
        return jnp.concatenate([roots[0], jnp.full((1, *shape), constant**0.5, roots[0].dtype)])
    if constant and (name == "mul" or (name == "div" and first.roots is not None)):
        return roots[0] * constant ** (0.5 if name == "mul" else -0.5)
    return None
