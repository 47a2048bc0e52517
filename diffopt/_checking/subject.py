"""The function under test, as a map between flat vectors with its derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._inputs import explain_tracing_errors, lists_as_arrays
from diffopt._layout import Layout, flatten
from diffopt._mixed import Mixed
from diffopt._steady import steady

_MAX_ROWS = 256
_MIXED_ROWS = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Flat:
    fun: Mixed
    args: Mixed
    mixing: Array | None
    """Many outputs are checked through a few random combinations of them."""
    inputs: Layout = dataclasses.field(metadata={"static": True})
    has_aux: bool = dataclasses.field(metadata={"static": True})

    def output(self, x: Array) -> Any:
        with explain_tracing_errors("The function"):
            value = self.fun.value(self.inputs.unravel(x), *self.args.value)
        if self.has_aux and not (isinstance(value, tuple | list) and len(value) == 2):
            raise TypeError("With has_aux=True the function must return a pair (value, aux)")
        return jax.tree.map(jnp.asarray, value[0] if self.has_aux else value)

    def __call__(self, x: Array) -> Array:
        rows = flatten(self.output(x), x.dtype)
        return rows if self.mixing is None else self.mixing @ rows


@jax.jit
def _values(flat: _Flat, x: Array, directions: Array, steps: Array) -> Array:
    def along(direction: Array, own_steps: Array) -> Array:
        return lax.map(lambda step: flat(x + step * direction), own_steps)

    return lax.map(lambda pair: along(*pair), (directions, steps))


@jax.jit
def _forward(flat: _Flat, x: Array, directions: Array) -> Array:
    return lax.map(
        lambda direction: jax.jvp(steady(flat.__call__), (x,), (direction,))[1], directions
    )


@jax.jit
def _reverse(flat: _Flat, x: Array) -> Array:
    return jax.jacrev(steady(flat.__call__))(x)


class Subject:
    """Evaluates in the dtype of x, and answers in NumPy float64 with the outputs as rows."""

    def __init__(
        self, fun: Mixed, point: Any, args: tuple[Any, ...], has_aux: bool, rng: np.random.Generator
    ) -> None:
        self.inputs = Layout.of(point)
        self.x = np.asarray(self.inputs.ravel(point), float)
        self._args = args
        self._flat = _Flat(fun, Mixed.of(args), None, self.inputs, has_aux)
        self.outputs = Layout.of(jax.eval_shape(self._flat.output, self._cast(self.x)))
        if not self.outputs.size or any(dtype.kind != "f" for dtype in self.outputs.dtypes):
            raise TypeError("The function must return real floating-point numbers")
        self.eps = max(float(jnp.finfo(t).eps) for t in self.inputs.dtypes + self.outputs.dtypes)
        if self.outputs.size > _MAX_ROWS:
            mixing = self._cast(rng.normal(size=(_MIXED_ROWS, self.outputs.size)))
            self._flat = dataclasses.replace(self._flat, mixing=mixing)

    def _cast(self, array: np.ndarray) -> Array:
        return jnp.asarray(array.astype(self.inputs.dtype))

    def values(self, directions: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """f(x + steps[i, j] directions[i]), indexed [j, row, i]."""
        arguments = map(self._cast, (self.x, directions, steps))
        return np.asarray(_values(self._flat, *arguments), float).transpose(1, 2, 0)

    def forward(self, directions: np.ndarray) -> np.ndarray | None:
        """Slopes along the directions, or None if the function has no forward mode."""
        slopes = _attempt(_forward, self._flat, self._cast(self.x), self._cast(directions))
        return None if slopes is None else slopes.T

    def reverse(self, x: np.ndarray) -> np.ndarray | None:
        """The Jacobian, or None if the function has no reverse mode."""
        return _attempt(_reverse, self._flat, self._cast(x))

    def analytic(self, formula: Callable[..., Any], x: np.ndarray) -> np.ndarray:
        """The user's Jacobian, laid out as `jax.jacobian` does. It may be plain NumPy."""
        given = formula(self.inputs.unravel(self._cast(x)), *self._args)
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
        return jacobian if self._flat.mixing is None else np.asarray(self._flat.mixing) @ jacobian

    def _leaves(self, tree: Any) -> list[Any]:
        return self.inputs.structure.flatten_up_to(tree)

    def row_name(self, row: int) -> str:
        return "f" if self._flat.mixing is not None else self.outputs.path_of(row, "f")


def _block(leaf: Any, output_shape: tuple[int, ...], input_shape: tuple[int, ...]) -> np.ndarray:
    if np.shape(leaf) != output_shape + input_shape:
        raise ValueError("wrong shape")
    return np.asarray(leaf, float).reshape(np.prod(output_shape, dtype=int), -1)


def _attempt(mode: Callable[..., Array], *arguments: Any) -> np.ndarray | None:
    """`custom_vjp` has no forward mode, `while_loop` no reverse mode, and a callback neither."""
    try:
        return np.asarray(mode(*arguments), float)
    except (TypeError, ValueError, NotImplementedError):
        return None
