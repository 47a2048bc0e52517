"""An operation that the reader does not know, with the derivatives that JAX gives for it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Builder
from diffopt._lifted.operations import Inputs, Operation
from diffopt._lifted.patterns import Groups, TooLargeError, Vector, starts_of
from diffopt._tracing.core import JaxprEqn
from diffopt._tracing.jaxprs import bind, equations, name_of, programs_in
from diffopt._tracing.reading import numeric
from diffopt._tracing.reading.marks import BITS
from diffopt._tracing.steady import steady

_MAX_DERIVATIVES = 4e6
_ON_EACH_ENTRY = frozenset(
    """
    bessel_i0e bessel_i1e custom_jvp_call custom_vjp_call digamma erf_inv igamma igammac integer_pow
    jit polygamma regularized_incomplete_beta round select_n zeta
    bitcast_convert_type polynomial shift_left shift_right_arithmetic shift_right_logical sinpi
    """.split()  # noqa: SIM905
).union(numeric.ELEMENTWISE)


class UnreadableError(TypeError):
    """A function has no second derivative."""


@dataclasses.dataclass(frozen=True, eq=False)
class Block(Operation):
    """The first input of each output is its number, and the others are those that it `reads`."""

    name: str
    reads: np.ndarray
    """[output, input], as places in the flat vector of all inputs."""
    is_elementwise: bool
    call: Callable[..., Any]

    def _arguments(self, at: Inputs) -> tuple[Vector, Vector]:
        table, flat = at.values.reshape(at.groups.count, -1), np.ones(self.reads.max() + 1)
        outputs = table[:, 0].astype(int)
        flat[self.reads[outputs]] = table[:, 1:]
        return outputs, flat

    def value(self, at: Inputs) -> Vector:
        outputs, flat = self._arguments(at)
        return self.call(flat, None)[outputs]

    def derivatives(self, at: Inputs, value: Vector, adjoint: Vector) -> tuple[Vector, Vector]:
        (outputs, flat), weights = self._arguments(at), np.zeros(len(self.reads))
        weights[outputs] = adjoint
        jacobian, hessian = self.call(flat, weights)
        slopes = np.c_[np.zeros(outputs.size), jacobian[outputs]].ravel()
        return slopes, (hessian[outputs] if self.is_elementwise else hessian).ravel()

    def terms(self, groups: Groups) -> tuple[Vector, Vector]:
        firsts = starts_of(groups.sizes)[: groups.count if self.is_elementwise else 1]
        left, right = 1 + np.indices((self.reads.shape[1],) * 2)[:, None] + firsts[:, None, None]
        return left.ravel(), right.ravel()


def as_block(builder: Builder, equation: JaxprEqn, operands: list[Any]) -> list[Affine]:
    varying = tuple(isinstance(operand, Affine) for operand in operands)
    inputs = Affine.joined([a for a in operands if isinstance(a, Affine)])
    data = [None if isinstance(a, Affine) else a for a in operands]
    types: list[Any] = [variable.aval for variable in equation.outvars]
    if (
        not all(hasattr(one, "dtype") and one.dtype.kind in "biuf" for one in types)
        or inputs.is_complex
    ):
        raise UnreadableError(f"{name_of(equation)} of complex or other special values is not read")
    if name_of(equation) == BITS:
        raise UnreadableError("the bits of a number are not read")
    size = sum(one.size for one in types)
    is_elementwise = inputs.size == sum(varying) * size and _is_elementwise(equation)
    if is_elementwise:
        reads = np.arange(inputs.size).reshape(-1, size).T
    elif inputs.size * (inputs.size + size) > _MAX_DERIVATIVES:
        raise TooLargeError(f"{name_of(equation)} has dense derivatives by {inputs.size} inputs")
    else:
        reads = np.broadcast_to(np.arange(inputs.size), (size, inputs.size))
    compiled = _compiled(equation, varying, is_elementwise)
    is_wide = not programs_in(equation) or bool(jax.config.jax_enable_x64)

    def call(flat: Vector, weights: Vector | None) -> Any:
        try:
            with jax.enable_x64(is_wide):
                return jax.tree.map(lambda a: np.asarray(a, float), compiled(data, flat, weights))
        except (TypeError, ValueError, NotImplementedError) as error:
            raise UnreadableError(
                f"{name_of(equation)} has no jax.hessian. JAX says: {error}"
            ) from error

    numbers = Affine.joined([np.arange(size), inputs]).take(np.c_[np.arange(size), size + reads])
    operation = Block(name_of(equation), reads, is_elementwise, call)
    counts = np.full(size, 1 + reads.shape[1])
    flat = builder.node(operation, numbers, counts, size)
    firsts = starts_of(np.array([one.size for one in types]))
    return [
        flat.take(first + np.arange(one.size).reshape(one.shape))
        for first, one in zip(firsts, types, strict=False)
    ]


def _is_elementwise(equation: JaxprEqn) -> bool:
    inner = [one for program in programs_in(equation) for one in equations(program)]
    names = [name_of(one) for one in (equation, *inner) if not _spreads_a_number(one)]
    return len(equation.outvars) == 1 and _ON_EACH_ENTRY.issuperset(names)


def _spreads_a_number(equation: Any) -> bool:
    return name_of(equation) == "broadcast_in_dim" and not equation.invars[0].aval.shape


@functools.lru_cache(64)
def _compiled(equation: JaxprEqn, varying: tuple[bool, ...], is_elementwise: bool) -> Any:
    """From the data and the flat inputs to the outputs; with weights, to their derivatives.

    An operation that holds a program keeps its types. Any other is taken in float64.
    """
    types: list[Any] = [variable.aval for variable in equation.invars]

    def outputs(data: list[Any], flat: jax.Array) -> jax.Array:
        operands, first = [*data], 0
        for place, one in enumerate(types):
            if varying[place]:
                operands[place] = (
                    flat[first : (first := first + one.size)].reshape(one.shape).astype(one.dtype)
                )
            if not programs_in(equation) and jnp.issubdtype(one.dtype, jnp.floating):
                given = (
                    flat[first - one.size : first].reshape(one.shape)
                    if varying[place]
                    else data[place]
                )
                operands[place] = given.astype(flat.dtype)
        return jnp.concatenate([a.astype(flat.dtype).ravel() for a in bind(equation, operands)])

    def call(data: list[Any], flat: jax.Array, weights: jax.Array | None) -> Any:
        function = functools.partial(steady(outputs), data)
        if weights is None:
            return function(flat)
        slopes = jax.grad(lambda flat, weights: jnp.sum(weights * function(flat)))
        if not is_elementwise:
            return jax.jacrev(function)(flat), jax.jacfwd(slopes)(flat, weights)
        seeds = jnp.repeat(jnp.eye(sum(varying)), weights.size, axis=1)
        hessian = jax.vmap(
            lambda seed: jax.jvp(lambda flat: slopes(flat, weights), (flat,), (seed,))[1]
        )(seeds)
        return slopes(flat, jnp.ones_like(weights)).reshape(-1, weights.size).T, hessian.reshape(
            len(seeds), -1, weights.size
        ).T

    return jax.jit(call)
