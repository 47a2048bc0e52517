"""Find the kinks of a traced function, and evaluate one smooth piece of it.

Every abs, max and min is the largest of a few pieces. With the winning piece of each frozen the
function is smooth, and the gap between a piece and its winner is zero where that kink is active.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import is_real
from diffopt._tracing.core import JaxprEqn
from diffopt._tracing.jaxprs import bind, equations, interpret, name_of, programs_in
from diffopt._tracing.steady import steady

_KINKS = ("abs", "max", "min", "reduce_max", "reduce_min")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


class Traced(NamedTuple):
    outputs: Any
    winners: list[Array]
    gaps: list[Array]
    """For each kink, [piece, entry]: how far each piece lies above the winner."""
    switches: list[Array]
    """The difference of the two sides of each comparison that depends on x."""


def trace_pieces(
    function: Callable[[Array], Any],
    x: Array,
    winners: list[Array] | None = None,
    lifts: list[Array] | None = None,
) -> Traced:
    """`function(x)`, with the given winners or those at x, and `lifts` added to each maximum."""

    def run(x: Array) -> Traced:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(x)
        reader = _Reader(winners, lifts)
        outputs = [value for value, _ in reader.call(program, [(x, True)])]
        tree = jax.tree.unflatten(jax.tree.structure(shapes), outputs)
        return Traced(tree, reader.winners, reader.gaps, reader.switches)

    return steady(run)(x)


Value = tuple[Any, bool]
"""An array, and whether it depends on x."""


@dataclasses.dataclass
class _Reader:
    frozen: list[Array] | None
    lifts: list[Array] | None
    winners: list[Array] = dataclasses.field(default_factory=list)
    gaps: list[Array] = dataclasses.field(default_factory=list)
    switches: list[Array] = dataclasses.field(default_factory=list)

    def call(self, program: Any, inputs: list[Value]) -> list[Value]:
        return interpret(program, inputs, self._apply, lambda array: (array, False))

    def _apply(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        arrays, varies = [value for value, _ in inputs], any(flag for _, flag in inputs)
        if (inner := called_by(equation)) is not None:
            return self.call(inner, inputs)
        if varies and name in _KINKS + _COMPARISONS and is_real(jax.typeof(arrays[0])):
            if name in _COMPARISONS:
                self.switches.append(jnp.ravel(lax.sub(*arrays)))
            elif jnp.size(arrays[0]):
                return [(self._kink(name, arrays, params), True)]
        varies &= name != "stop_gradient"
        return [(value, varies) for value in bind(equation, arrays)]

    def _kink(self, name: str, arrays: list[Array], params: dict[str, Any]) -> Array:
        if name == "abs":
            pieces = jnp.stack([arrays[0], -arrays[0]])
        elif name in ("max", "min"):
            pieces = jnp.stack(jnp.broadcast_arrays(*arrays))
        else:
            axes = params["axes"]
            moved = jnp.moveaxis(arrays[0], axes, range(len(axes)))
            pieces = moved.reshape(-1, *moved.shape[len(axes) :])
        sign, shape, site = -1 if "min" in name else 1, pieces.shape[1:], len(self.gaps)
        pieces = sign * pieces.reshape(len(pieces), -1)
        winner = jnp.argmax(pieces, axis=0) if self.frozen is None else self.frozen[site]
        top = jnp.take_along_axis(pieces, winner[None], axis=0)
        self.winners.append(winner)
        self.gaps.append(pieces - top)
        return sign * (top[0] if self.lifts is None else top[0] + self.lifts[site]).reshape(shape)


def called_by(equation: JaxprEqn) -> Any:
    """The program that an equation only calls, so that its kinks can be read; else None."""
    name = name_of(equation)
    for inner in programs_in(equation):
        if name == "jit" or (name == "custom_jvp_call" and _is_only_kinks(inner)):
            return inner
    return None


def _is_only_kinks(program: Any) -> bool:
    """As `jax.nn.relu` and `safe.abs` are: their own rule only picks the slope at the kink."""
    return all(e.primitive.name in (*_KINKS, "jit") for e in equations(program))
