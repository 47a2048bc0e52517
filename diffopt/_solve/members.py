"""A task as the interior-point method takes it: one problem or a batch of them, in NumPy."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Builder
from diffopt._lifted.problem import Problem
from diffopt._lifted.redundancy import without_redundant_equations
from diffopt._problem.task import Functions, Task
from diffopt._tracing.closure import Closure, closure, with_references
from diffopt._tracing.jaxprs import largest_array
from diffopt._tracing.reading.reader import Reader

_ENTRIES_AT_ONCE = 250_000
_MOST_UNKNOWNS = 200
"""A larger member gains nothing by company."""


class Members(NamedTuple):
    functions: Functions
    """In a batch they take and give a row for each member."""
    lower: np.ndarray
    upper: np.ndarray
    dtype: np.dtype
    is_batch: bool

    @classmethod
    def of(cls, task: Task, are_rows: Task | None = None, count: int = 1) -> "Members":
        """`are_rows` tells which arrays of the task have a row for each of `count` members."""
        shape, functions = (count, task.layout.size), task.functions
        sides = (
            np.broadcast_to(np.asarray(side, float), shape).copy()
            for side in task.bounds or (-np.inf, np.inf)
        )
        if are_rows is not None:
            pairs: Any = zip(functions[:2], are_rows.functions, strict=False)
            functions = Functions(*(f and _mapped(f, rows, count) for f, rows in pairs))
        return cls(functions, next(sides), next(sides), task.layout.dtype, are_rows is not None)

    def read(self, data: np.ndarray | None = None, reader_type: type[Reader] = Reader) -> Problem:
        """With `data`, the functions take that after x."""
        count, given, first = len(self.lower), [], 0
        for like in [self.lower] if data is None else [self.lower, data]:
            columns = np.arange(first, first := first + like.size).reshape(like.shape)
            given.append(Affine.of_columns(columns if self.is_batch else columns[0]))
        reader = reader_type(builder := Builder(first, float(np.finfo(self.dtype).eps)))
        (objective,) = _outputs(reader, self.functions.objective, given, 1)
        rest = (
            _outputs(reader, self.functions.constraints, given, 2)
            if self.functions.constraints
            else np.empty((2, 0))
        )
        ineq, eq = (part.reshaped((count, part.size // count)) for part in map(Affine.of, rest))
        graph = builder.finished(Affine.of(objective).reshaped(count), ineq, eq)
        graph = without_redundant_equations(graph)._replace(precision=reader.precision)
        return Problem(graph, self.lower, self.upper, data)

    def evaluated(self, x: np.ndarray, has_aux: bool = False) -> tuple[np.ndarray, np.ndarray, Any]:
        """The value, the violation and `aux` by the functions themselves, in their own dtype."""
        reader, (objective, constraints) = Reader(Builder(0)), self.functions[:2]
        given = [np.asarray(x if self.is_batch else x[0], self.dtype)]
        outputs = _outputs(reader, objective, given, None if has_aux else 1)
        ineq, eq = (
            _outputs(reader, constraints, given, 2)
            if constraints
            else np.empty((2, *given[0].shape[:-1], 0))
        )
        violation = np.concatenate([ineq, abs(eq)], -1).max(axis=-1, initial=0)
        aux = objective.trace.results.around(outputs)[1] if has_aux else None
        return np.ravel(outputs[0]), np.ravel(np.where(np.isnan(violation), np.inf, violation)), aux

    @np.errstate(all="ignore")
    def in_users_dtype(self, numbers: Any) -> np.ndarray:
        dtype = np.asarray(numbers).dtype
        is_real = dtype.kind == "f"
        return np.asarray(numbers, self.dtype if is_real else jax.dtypes.canonicalize_dtype(dtype))


def _outputs(reader: Reader, function: Closure, inputs: list[Any], count: int | None) -> list[Any]:
    part = function.trace.part
    return reader.call(
        part._replace(outvars=part.outvars[:count]),
        with_references(part, [*function.numbers, *inputs]),
    )


def _mapped(function: Closure, are_rows: Closure, count: int) -> Closure:
    types = [name.aval for name in function.trace.part.invars[len(function.numbers) :]]
    axes = jax.tree.map(lambda is_rows: 0 if is_rows else None, are_rows)
    call = jax.vmap(lambda function, inputs: function(*inputs), (axes, 0))
    return closure(
        call, function, [jax.ShapeDtypeStruct((count, *one.shape), one.dtype) for one in types]
    )


def chunks(task: Task, count: int) -> Iterator[slice]:
    """The members that are solved together: as many as suit a processor's cache."""
    largest = max(task.layout.size**2, *(largest_array(f.trace.part) for f in task.functions if f))
    size = max(_ENTRIES_AT_ONCE // largest, 1) if task.layout.size <= _MOST_UNKNOWNS else 1
    return (slice(first, min(first + size, count)) for first in range(0, count, size))


def chosen(tree: Any, are_rows: Any, members: Any) -> Any:
    return jax.tree.map(lambda leaf, is_rows: leaf[members] if is_rows else leaf, tree, are_rows)


def count_of(tree: Any, are_rows: Any) -> int:
    pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(are_rows), strict=True)
    return next((len(leaf) for leaf, is_rows in pairs if is_rows), 1)
