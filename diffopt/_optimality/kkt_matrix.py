"""The matrix K = [[H, J'], [J, 0]] of a Lagrangian's second derivatives, dense or sparse.

Both forms solve systems with K + diag(p, -d), for positive p and d. The dense one eliminates the
multipliers and stays in JAX. The sparse one calls QDLDL on the host.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from diffopt._base.host import on_host
from diffopt._base.linalg import dot, padded
from diffopt._base.tolerances import FINE
from diffopt._optimality.colouring import Colouring

Gradient = Callable[[Array], Array]
"""Of the Lagrangian, as a function of the unknowns followed by the multipliers."""

_REFINEMENTS = 2
_KRYLOV_STEPS = 30


class DenseMatrix(NamedTuple):
    """The methods under `jit` are traced once for each size, not once for each call."""

    columns: Array
    """H above J."""

    @classmethod
    def of(
        cls, gradient: Gradient, point: Array, unknowns: int, batch: int
    ) -> tuple[Array, "DenseMatrix"]:
        value, rows = _products(gradient, point, jnp.arange(point.size), unknowns, batch)
        return value, cls(rows.T)

    def mapped(self, function: Callable[[Array], Array]) -> "DenseMatrix":
        return DenseMatrix(function(self.columns))

    @jax.jit
    def times(self, vector: Array) -> Array:
        size = self.columns.shape[1]
        transposed = dot(vector[size:], self.columns[size:])
        return dot(self.columns, vector[:size]) + padded(transposed, vector.size)

    def blank_factors(self) -> Array:
        return jnp.zeros_like(self.columns[: self.columns.shape[1]])

    @jax.jit
    def factor(self, diagonal: Array) -> tuple[Array, Array]:
        """Factors of K + diag(p, -d), and whether H + diag(p) + J' J / d is positive definite."""
        size = self.columns.shape[1]
        scaled = self.columns[size:] * lax.rsqrt(-diagonal[size:, None])
        added = jnp.where(jnp.eye(size, dtype=bool), diagonal[:size, None], 0)
        reduced = self.columns[:size] + added + dot(scaled.T, scaled)
        lower = lax.linalg.cholesky(reduced, symmetrize_input=False)
        return lower, jnp.all(jnp.isfinite(lower))

    @jax.jit
    def solve(self, lower: Array, diagonal: Array, wanted: Array, right: Array) -> Array:
        """With the `wanted` diagonal, by refinement from the factors for another."""
        size = self.columns.shape[1]
        jacobian, d = self.columns[size:], -diagonal[size:]
        divided = functools.partial(lax.linalg.triangular_solve, lower, left_side=True, lower=True)

        def refine(_: int, solution: Array) -> Array:
            top, bottom = jnp.split(right - self.times(solution) - wanted * solution, [size])
            step = divided(divided(top + dot(bottom / d, jacobian)), transpose_a=True)
            return solution + jnp.concatenate([step, (dot(jacobian, step) - bottom) / d])

        return lax.fori_loop(0, 1 + _REFINEMENTS, refine, jnp.zeros_like(right))


class SparseForm:
    """What the sparse matrices of one problem share: their pattern, and the latest factors."""

    def __init__(self, pattern: sparse.csr_array, unknowns: int) -> None:
        upper = sparse.triu(pattern, format="csc")
        upper.sort_indices()
        self.unknowns, self.size, self.starts = unknowns, upper.shape[0], upper.indptr
        self.rows = upper.indices.astype(np.int32)
        self.columns = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(upper.indptr))
        self.colouring = Colouring.of(pattern, unknowns)
        self.products = int(self.colouring.colours.max()) + 1
        places = self.colouring.places(self.rows, self.columns)
        self._places = (places[0] * self.size + places[1]).astype(np.int32)
        self._lock = threading.Lock()
        self._factored: np.ndarray | None = None
        self._solver: Any = None

    def matrix(self, gradient: Gradient, point: Array, batch: int) -> tuple[Array, "SparseMatrix"]:
        # Without the barrier XLA folds each use of these into one more constant.
        colours, places, rows, columns = lax.optimization_barrier(
            (self.colouring.colours, self._places, self.rows, self.columns)
        )
        value, products = _products(gradient, point, colours, self.products, batch)
        entries = jnp.where(rows < self.unknowns, _take(products.ravel(), places), 0)
        return value, SparseMatrix(self, rows, columns, entries)

    def is_definite(self, entries: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """By Sylvester's law, if as many pivots are positive as there are unknowns."""
        with self._lock:
            if not self._factor(entries, diagonal):
                return np.zeros(1)
            pivots = self._solver.factors()[1]
        return np.array([np.all(np.abs(pivots) > 0) & (np.sum(pivots > 0) == self.unknowns)])

    def solve(
        self, entries: np.ndarray, diagonal: np.ndarray, wanted: np.ndarray, right: np.ndarray
    ) -> np.ndarray:
        with self._lock:
            if not self._factor(entries, diagonal):
                return np.full_like(right, np.nan)
            solution, upper = self._solver.solve(right), self._upper(entries)
            lower, rest = upper.T, wanted - entries[self.starts[1:] - 1]
            for _ in range(_REFINEMENTS):
                product = upper @ solution + lower @ solution + rest * solution
                solution += self._solver.solve(right - product)
        return solution

    def solve_fully(
        self, entries: np.ndarray, added: np.ndarray, wanted: np.ndarray, *sides: np.ndarray
    ) -> np.ndarray:
        """By GMRES, with the factors for `wanted + added` as the preconditioner. The matrix may
        be singular. `sides` are the right side, and the residual that is as good as 0."""
        upper, scale = self._upper(entries), np.abs(added) ** -0.5
        matrix = upper + upper.T + sparse.diags_array(wanted - upper.diagonal())
        right, floor = (scale * side for side in sides)
        with self._lock:
            if not (self._factor(entries, wanted + added) and np.isfinite(right).all()):
                return np.full_like(right, np.nan)
            solve = self._solver.solve
            operator = LinearOperator(
                matrix.shape, lambda v: scale * (matrix @ solve(v / scale)), dtype=float
            )
            tolerances = {"rtol": np.finfo(float).eps ** FINE, "atol": np.linalg.norm(floor)}
            found = gmres(operator, right, restart=_KRYLOV_STEPS, maxiter=2, **tolerances)[0]
            return solve(found / scale)

    def _upper(self, entries: np.ndarray) -> sparse.csc_matrix:
        return sparse.csc_matrix((entries, self.rows, self.starts), shape=(self.size,) * 2)

    def _factor(self, entries: np.ndarray, diagonal: np.ndarray) -> bool:
        import qdldl

        entries = entries.astype(float)
        entries[self.starts[1:] - 1] += diagonal
        if self._factored is not None and np.array_equal(entries, self._factored):
            return True
        self._factored = None
        if not np.isfinite(entries).all():
            return False
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper(entries), upper=True)
            else:
                self._solver.update(self._upper(entries), upper=True)
        except RuntimeError:  # a pivot is 0
            return False
        self._factored = entries
        return True


@dataclasses.dataclass(frozen=True)
class SparseMatrix:
    """With the methods of `DenseMatrix`. Its factors stay on the host."""

    form: SparseForm
    rows: Array
    columns: Array
    entries: Array

    def mapped(self, function: Callable[[Array], Array]) -> "SparseMatrix":
        return dataclasses.replace(self, entries=function(self.entries))

    def times(self, vector: Array) -> Array:
        rows, columns, size = self.rows, self.columns, self.form.size
        below = jax.ops.segment_sum(self.entries * _take(vector, rows), columns, size, True)
        return below.at[rows].add(
            jnp.where(rows < columns, self.entries * _take(vector, columns), 0)
        )

    def blank_factors(self) -> None:
        return None

    def factor(self, diagonal: Array) -> tuple[None, Array]:
        return None, _on_host(self.form.is_definite, diagonal[:1], self.entries, diagonal)[0] > 0

    def solve(self, _: None, diagonal: Array, wanted: Array, right: Array) -> Array:
        return _on_host(self.form.solve, right, self.entries, diagonal, wanted, right)

    def solve_fully(self, added: Array, wanted: Array, right: Array, floor: Array) -> Array:
        return _on_host(self.form.solve_fully, right, self.entries, added, wanted, right, floor)


Matrix = DenseMatrix | SparseMatrix


def _take(vector: Array, places: Array) -> Array:
    return jnp.take_along_axis(vector, places, 0, mode="promise_in_bounds")


def _products(
    gradient: Gradient, point: Array, colours: Array, count: int, batch: int
) -> tuple[Array, Array]:
    """The gradient, and for each of `count` colours the sum of the Hessian's columns with it."""
    batches = -(-count // batch)
    numbers = jnp.arange(count + -count % batches, dtype=colours.dtype).reshape(batches, -1)

    def seeds(numbers: Array) -> Array:
        return (numbers[:, None] == colours[None]).astype(point.dtype)

    if batches == 1:  # this is traced in fewer passes
        with_product = jax.vmap(
            lambda seed: jax.jvp(gradient, (point,), (seed,)), out_axes=(None, 0)
        )
        return with_product(seeds(numbers[0]))
    value, product = jax.linearize(gradient, point)
    sums = lax.map(lambda numbers: jax.vmap(product)(seeds(numbers)), numbers)
    return value, sums.reshape(-1, point.size)[:count]


def _on_host(function: Callable[..., np.ndarray], like: Array, *vectors: Array) -> Array:
    return on_host(np.errstate(all="ignore")(function), like, *lax.stop_gradient(vectors))
