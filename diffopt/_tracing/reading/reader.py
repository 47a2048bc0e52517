"""One walk over a traced program. What depends on x becomes a graph, and the rest is computed."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy import special

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Builder
from diffopt._lifted.piecewise import polyline
from diffopt._tracing import moves
from diffopt._tracing.core import JaxprEqn
from diffopt._tracing.jaxprs import (
    CALLS,
    Part,
    bind,
    equations,
    has_a_rule,
    interpret,
    is_used,
    name_of,
    origin_of,
    programs_in,
)
from diffopt._tracing.reading import arrays, complex_numbers, elementwise, numeric
from diffopt._tracing.reading.blocks import UnreadableError, as_block
from diffopt._tracing.reading.chains import Chains
from diffopt._tracing.reading.elementwise import varies
from diffopt._tracing.reading.loops import read_scan
from diffopt._tracing.reading.marks import WHOLE, known, marked
from diffopt._tracing.reading.survey import FAIR_WORK, chooses_a_case, survey

_MAX_ON_NUMBERS = 5_000
"""Operations of a loop on numbers. One with more is left to JAX."""
_ONLY_KINKS = "abs", "max", "min", "reduce_max", "reduce_min", "jit"
_IN_SCIPY = "betaln", "log_ndtr", "ndtr"
"""JAX takes a second to compile its own."""
_TRANSPARENT = "device_put", "name", "sharding_constraint"


class Reader:
    def __init__(self, builder: Builder) -> None:
        self._builder, self._chains = builder, Chains(builder)
        self.precision = float(np.finfo(float).eps)
        """That of the coarsest part that JAX computes for it."""
        self._callers: list[JaxprEqn] = []

    def call(self, program: Any, inputs: Sequence[Any]) -> list[Any]:
        """`inputs` are affine in the builder's columns, or numbers of any type."""
        names = getattr(program, "jaxpr", program).invars
        inputs = [_as_numbers(a, name.aval) for a, name in zip(inputs, names, strict=True)]
        return interpret(program, inputs, functools.partial(self._apply, program), _as_numbers)

    def _apply(self, program: Any, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        if not any(map(varies, inputs)):
            return self._on_numbers(equation, inputs)
        self._builder.source = *self._callers, equation
        found = self._read(equation, inputs)
        results = found if isinstance(found, list) else [found] * len(equation.outvars)
        unread = [name for a, name in zip(results, equation.outvars, strict=True) if a is None]
        if any(is_used(name, program) for name in unread):  # the indices of top_k seldom are
            block = self._block(equation, inputs)
            results = [own or other for own, other in zip(results, block, strict=True)]
        return [
            _settled(result, name.aval)
            for result, name in zip(results, equation.outvars, strict=True)
        ]

    def _block(self, equation: JaxprEqn, inputs: list[Any]) -> list[Affine]:
        if programs_in(equation):
            self.precision = self._builder.precision
        return as_block(self._builder, equation, inputs)

    def _on_numbers(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        if numeric.has_rule(equation):
            return numeric.computed(equation, inputs)
        if (name := known(equation)) in _IN_SCIPY:
            return [_as_numbers(getattr(special, name)(*inputs), equation.outvars[0].aval)]
        if name_of(equation) == "custom_linear_solve" and (
            found := self._linear_solve(equation, inputs)
        ):
            return found
        if _is_quick_in_numpy(equation):
            return self._inside(equation, inputs)
        return [*map(_as_numbers, bind(equation, inputs))]

    def _inside(self, equation: JaxprEqn, inputs: list[Any]) -> Any:
        """A call, a branch or a loop."""
        name, programs = name_of(equation), programs_in(equation)
        self._callers.append(equation)
        try:
            if name == "scan":
                return read_scan(self._builder, self.call, equation, inputs)
            if name != "cond":
                return self.call(programs[0], inputs)
            if not varies(inputs[0]):
                return self.call(
                    programs[int(np.clip(inputs[0], 0, len(programs) - 1))], inputs[1:]
                )
            results = zip(*(self.call(branch, inputs[1:]) for branch in programs), strict=True)
            return [
                self._chains.apply("select_n", inputs[0], *map(_widened, cases))
                for cases in results
            ]
        finally:
            self._callers.pop()

    def _read(self, equation: JaxprEqn, inputs: list[Any]) -> Any:
        """None for a result that is not read."""
        name, params = name_of(equation), equation.params
        if not all(value.size for value in inputs if varies(value)):
            inputs = [
                value.offset if varies(value) and not value.size else value for value in inputs
            ]
        if name in CALLS:
            return self._called(equation, inputs)
        if name == "polynomial":
            return self.call(_by_horner(equation), inputs)
        if name == "scan":
            alone = Part([*equation.invars], [equation], [*equation.outvars])
            is_fair = survey(alone, [*map(varies, inputs)]).work <= 2 * FAIR_WORK
            return self._inside(equation, inputs) if params["length"] and is_fair else None
        if name == "cond":
            return self._inside(equation, inputs)
        if chooses_a_case(equation):
            return self._chains.argmax(inputs[0], params["axes"][0])
        if name == "custom_linear_solve":
            return self._linear_solve(equation, inputs)
        if name in _TRANSPARENT:
            return inputs
        if name in arrays.RULES and (name not in numeric.RULES or numeric.has_rule(equation)):
            return arrays.RULES[name](self._builder, *inputs, **params)
        if name in moves.MOVES and numeric.has_rule(equation):
            found = arrays.moved(name, inputs, params)
            if found is not None or name != "select_n":
                return found
        return self._on_each(equation, name, [*map(_widened, inputs)])

    def _called(self, equation: JaxprEqn, inputs: list[Any]) -> Any:
        """The user's rule for a derivative is kept, unless it only picks a slope at a kink."""
        program = programs_in(equation)[0]
        if (name := marked(equation)) == "norm":
            axes = [k for k, length in enumerate(equation.outvars[0].aval.shape) if length == 1]  # type: ignore[attr-defined]
            rows = np.moveaxis(inputs[0].indices(), axes, range(-len(axes), 0))
            return self._builder.norm(
                inputs[0].take(rows.reshape(*rows.shape[: rows.ndim - len(axes)], -1))
            )
        if name == WHOLE:
            return None
        if name == "interp":
            return self._interpolated(equation, inputs)
        if name:
            found = self._chains.apply(name, *(operands := [*map(_widened, inputs)]))
            if name == "rel_entr" and self._is_a_divergence(equation):
                return found + self._chains.apply("sub", *operands[::-1])
            return found
        if origin_of(program)[1] != "jax" and has_a_rule(equation):
            names = {inner.primitive.name for inner in equations(program)}
            if not names or names.difference(_ONLY_KINKS):
                return None
        return self._inside(equation, inputs)

    def _interpolated(self, equation: JaxprEqn, inputs: list[Any]) -> Any:
        at, knots, heights, *options = inputs
        if not any(map(varies, [at, knots, *options])):
            return self._inside(equation, inputs)
        if options or varies(knots) or varies(heights) or not (np.diff(knots) > 0).all():
            raise UnreadableError("interp is read only in a fixed table that has no jump")
        # Whether it extrapolates shows only in its values.
        beyond = knots[[0, -1]] + np.array([-1, 1], knots.dtype) * (np.ptp(knots) + 1)
        probes = (np.full(at.shape, x, equation.invars[0].aval.dtype) for x in beyond)  # type: ignore[attr-defined]
        ends = [self._on_numbers(equation, [x, knots, heights])[0].flat[0] for x in probes]
        goes_on = np.not_equal(ends, heights[[0, -1]])
        return polyline(self._builder, at, _widened(knots), _widened(heights), goes_on)

    def _is_a_divergence(self, equation: Any) -> bool:
        """JAX gives `kl_div` the name of `rel_entr`. At (1, 2) only the one is positive."""
        pairs = enumerate(equation.invars[-2:], 1)
        probes = [np.full(name.aval.shape, k, name.aval.dtype) for k, name in pairs]
        return bool((self._on_numbers(equation, probes)[0] > 0).all())

    def _linear_solve(self, equation: JaxprEqn, inputs: list[Any]) -> Any:
        """With a constant matrix it is read as its solver is written."""
        lengths, solver = equation.params["const_lengths"], equation.params["jaxprs"].solve
        first = lengths.matvec + lengths.vecmat
        if any(map(varies, inputs[: sum(lengths)])) or any(
            name_of(e) == "while" for e in equations(solver)
        ):
            return None
        return self.call(solver, inputs[first : first + lengths.solve] + inputs[sum(lengths) :])

    def _on_each(self, equation: Any, name: str, inputs: list[Any]) -> Any:
        if not equation.outvars:
            return None
        given, kind = (v.aval.dtype.kind for v in (equation.invars[0], equation.outvars[0]))
        apply, (first, *_) = self._chains.apply, inputs
        if name == "convert_element_type":
            if kind == "b" or (kind in "iu" and given == "f"):
                return apply("ne" if kind == "b" else "trunc", first.real)
            return first.real if first.is_complex and kind != "c" else first
        if name == "integer_pow" or (
            name == "pow" and not varies(inputs[1]) and (inputs[1] == 2).all()
        ):
            power = equation.params.get("y", 2)
            name, inputs = ("square", [first]) if power == 2 else ("pow", [first, np.array(power)])
        if name in numeric.COMPARISONS and given != "c":
            if first is inputs[1]:  # a test for NaN
                return numeric.COMPARISONS[name](first.offset, first.offset)
            return apply(name, apply("sub", *inputs))
        if name == "clamp":
            return apply("min", apply("max", inputs[1], first), inputs[2])
        if name == "round":
            inputs = [first, equation.params["rounding_method"]]
        name = "add" if name == "add_any" else name
        if "c" in (given, kind) and name not in complex_numbers.AS_FOR_REALS:
            rule = complex_numbers.RULES.get(name)
            return rule and rule(self._builder, *inputs)
        is_odd = kind in "iu" and name in ("div", "and", "or", "xor", "not")
        return apply(name, *inputs) if name in elementwise.RULES and not is_odd else None


def _as_numbers(value: Any, like: Any = None) -> Any:
    """A key or a reference stays as it is."""
    if isinstance(value, Affine | jax.ref.Ref):
        return value
    dtype = getattr(like or value, "dtype", None)
    return np.asarray(value, dtype) if getattr(dtype, "kind", "V") in "biufc" else value


def _widened(value: Any) -> Any:
    return (
        value if varies(value) else np.asarray(value, complex if np.iscomplexobj(value) else float)
    )


def _settled(result: Any, like: Any) -> Any:
    """With its shape, and as numbers if it turns out not to depend on x."""
    if not varies(result):
        return result
    if result.shape != like.shape:
        result = (
            result.reshaped(like.shape)
            if result.size == like.size
            else result.broadcast(like.shape)
        )
    return (
        result
        if result.columns.size
        else np.asarray(result.offset if like.dtype.kind == "c" else result.offset.real, like.dtype)
    )


def _is_quick_in_numpy(equation: JaxprEqn) -> bool:
    if name_of(equation) not in (*CALLS, "scan", "cond"):
        return False
    inner = [one for program in programs_in(equation) for one in equations(program)]
    lengths = [one.params["length"] for one in (equation, *inner) if one.primitive.name == "scan"]
    is_known = all(
        numeric.has_rule(one) or name_of(one) in (*CALLS, "scan", "cond", "custom_linear_solve")
        for one in inner
    )
    return is_known and 0 < np.prod(lengths, dtype=float) * (len(inner) + 1) <= _MAX_ON_NUMBERS


def _by_horner(equation: JaxprEqn) -> Any:
    """The program of a polynomial, whose operands are its argument and then the constant term."""

    def polynomial(a: Any, *coefficients: Any) -> Any:
        last = coefficients[-1] + 0 * a if len(coefficients) == 1 else coefficients[-1]
        return functools.reduce(lambda total, c: total * a + c, coefficients[-2::-1], last)

    operands: list[Any] = [name.aval for name in equation.invars]
    return jax.make_jaxpr(polynomial)(*operands)
