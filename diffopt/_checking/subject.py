"""The function under test, as a map between flat vectors with its derivatives."""

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._base.inputs import explain_tracing_errors, lists_as_arrays
from diffopt._base.layout import Layout, flatten
from diffopt._base.linalg import dot
from diffopt._base.unknowns import combined
from diffopt._tracing.closure import Closure, closure
from diffopt._tracing.derivatives import trace_derivative
from diffopt._tracing.program import Program, Programs, programs_of, programs_of_call, trace
from diffopt._tracing.tapes.playing import played, work_of

_MAX_ROWS = 256
_MIXED_ROWS = 16
_SMALL_WORK = 3000
"""Of a function whose few thousand values are quicker to play than to compile."""
_NO_SUCH_MODE = TypeError, ValueError, NotImplementedError


class Call(NamedTuple):
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    fixed: Any
    has_aux: bool


def _output(inputs: Layout, call: Call, x: Array) -> Any:
    with explain_tracing_errors("The function"):
        value = call.fun(combined(inputs.unravel(x), call.fixed), *call.args)
    if call.has_aux and not (isinstance(value, tuple | list) and len(value) == 2):
        raise TypeError("With has_aux=True the function must return a pair (value, aux)")
    return jax.tree.map(jnp.asarray, value[0] if call.has_aux else value)


def _rows(output: Any, mixing: Array | None, dtype: Any) -> Array:
    """Many outputs are checked through a few random combinations of them."""
    rows = flatten(output, dtype)
    return rows if mixing is None else dot(mixing, rows)


def _tangent(function: Callable[[Array], Any], x: Array, direction: Array) -> Any:
    return jax.jvp(function, (x,), (direction,))[1]


def _jacobian(function: Callable[[Array], Any], x: Array, mixing: Array | None) -> Array:
    rows, pull_back = jax.vjp(lambda x: _rows(function(x), mixing, x.dtype), x)
    # Row by row, as a callback may not allow vmap.
    return lax.map(pull_back, jnp.eye(rows.size, dtype=x.dtype))[0]


def _trace_modes(output: Closure, x: Any) -> dict[str, Program]:
    """`custom_vjp` has no forward mode, `while_loop` no reverse mode, and a callback neither."""
    programs = {"output": trace(operator.call, output, x)}
    size = Layout.of(output.shapes()).size
    mixing = jax.ShapeDtypeStruct((_MIXED_ROWS, size), x.dtype) if size > _MAX_ROWS else None
    for name, mode, second in [("forward", _tangent, x), ("reverse", _jacobian, mixing)]:
        with contextlib.suppress(*_NO_SUCH_MODE):
            programs[name] = trace_derivative([mode], operator.call, output, x, second)
    return programs


@programs_of_call
def _values(programs: Programs, mixing: Any, x: Array, directions: Array, steps: Array) -> Array:
    def at(x: Array) -> Array:
        return _rows(programs("output", x), mixing, x.dtype)

    def along(direction: Array, own_steps: Array) -> Array:
        return lax.map(lambda step: at(x + step * direction), own_steps)

    return lax.map(lambda pair: along(*pair), (directions, steps))


@programs_of_call
def _slopes(programs: Programs, mixing: Any, x: Array, directions: Array) -> Array:
    return lax.map(lambda way: _rows(programs("forward", x, way), mixing, x.dtype), directions)


class Subject:
    """Evaluates in the dtype of x, and answers in NumPy float64 with the outputs as rows."""

    def __init__(self, call: Call, point: Any, rng: np.random.Generator) -> None:
        self.inputs = Layout.of(point)
        self.x = np.asarray(self.inputs.ravel(point), float)
        x = jax.ShapeDtypeStruct(self.x.shape, self.inputs.dtype)
        output = closure(functools.partial(_output, self.inputs), call, x)
        self._call, self._programs = call, programs_of(_trace_modes, output, x)
        self.outputs = Layout.of(self._programs.code("output").shapes())
        if not self.outputs.size or any(dtype.kind != "f" for dtype in self.outputs.dtypes):
            raise TypeError("The function must return real floating-point numbers")
        self.eps = max(float(jnp.finfo(t).eps) for t in self.inputs.dtypes + self.outputs.dtypes)
        self._is_played = work_of(self._programs.code("output")) <= _SMALL_WORK
        self._mixing = None
        if self.outputs.size > _MAX_ROWS:
            weights = rng.normal(size=(_MIXED_ROWS, self.outputs.size))
            self._mixing = jnp.asarray(self._cast(weights))

    def _cast(self, array: np.ndarray) -> np.ndarray:
        return array.astype(self.inputs.dtype)

    def _run(self, programs: Programs, name: str, *inputs: Any) -> np.ndarray:
        found = played(programs, name, *inputs) if self._is_played else None
        return np.asarray(programs(name, *inputs) if found is None else found, float)

    def values(self, directions: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """f(x + steps[i, j] directions[i]), indexed [j, row, i]."""
        arguments = map(self._cast, (self.x, directions, steps))
        values = self._run(_values(self._programs, self._mixing, *arguments), "call")
        return values.transpose(1, 2, 0)

    def forward(self, directions: np.ndarray) -> np.ndarray | None:
        """Slopes along the directions, or None if the function has no forward mode."""
        if "forward" in self._programs:
            with contextlib.suppress(*_NO_SUCH_MODE):  # some say so only when compiled
                arguments = map(self._cast, (self.x, directions))
                return self._run(_slopes(self._programs, self._mixing, *arguments), "call").T
        return None

    def reverse(self, x: np.ndarray) -> np.ndarray | None:
        """The Jacobian, or None if the function has no reverse mode."""
        if "reverse" not in self._programs:
            return None
        return self._run(self._programs, "reverse", self._cast(x), self._mixing)

    def analytic(self, formula: Callable[..., Any], x: np.ndarray) -> np.ndarray:
        """The user's Jacobian, laid out as `jax.jacobian` does. It may be plain NumPy."""
        point = combined(self.inputs.unravel(jnp.asarray(self._cast(x))), self._call.fixed)
        given = formula(point, *self._call.args)
        pieces = functools.partial(zip, strict=True)
        try:
            if self.inputs.structure.num_nodes == self.outputs.structure.num_nodes == 1:
                given = np.asarray(given, float)
            blocks = [
                [
                    _block(leaf, out, shape)
                    for leaf, shape in pieces(self._leaves(row), self.inputs.shapes)
                ]
                for row, out in pieces(
                    self.outputs.structure.flatten_up_to(given), self.outputs.shapes
                )
            ]
        except (ValueError, TypeError) as error:
            wanted = [
                self.inputs.structure.unflatten([out + shape for shape in self.inputs.shapes])
                for out in self.outputs.shapes
            ]
            raise ValueError(
                f"analytic must return shapes {self.outputs.structure.unflatten(wanted)}, as "
                f"jax.jacobian does, but returns {jax.tree.map(np.shape, lists_as_arrays(given))}"
            ) from error
        jacobian = np.block(blocks)
        return jacobian if self._mixing is None else np.asarray(self._mixing) @ jacobian

    def _leaves(self, tree: Any) -> list[Any]:
        return self.inputs.structure.flatten_up_to(tree)

    def row_name(self, row: int) -> str:
        return "f" if self._mixing is not None else self.outputs.path_of(row, "f")


def _block(leaf: Any, output_shape: tuple[int, ...], input_shape: tuple[int, ...]) -> np.ndarray:
    if np.shape(leaf) != output_shape + input_shape:
        raise ValueError("wrong shape")
    return np.asarray(leaf, float).reshape(np.prod(output_shape, dtype=int), -1)
