"""Whether the KKT matrix of a problem is better kept dense or sparse, and what a step costs."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from diffopt._optimality.colouring import dense_columns
from diffopt._optimality.cones import Cones
from diffopt._optimality.kkt_matrix import DenseMatrix, Gradient, Matrix, SparseForm
from diffopt._optimality.lifted import Lifted
from diffopt._problem.problem import Problem
from diffopt._tracing.jaxprs import largest_array
from diffopt._tracing.sparsity import pattern_of, trace_product

# Costs are in multiplications of a dense matrix product.
_ALWAYS_DENSE = 3e7
"""A step this small is over before a call to the host would be."""
_SPARSE_MULTIPLICATION = 20
_MAX_ENTRIES = 10**8
_ENTRIES_AT_ONCE = 2**21


class NoHessianError(TypeError):
    """One of the functions has no second derivative."""


class Structure(NamedTuple):
    form: SparseForm | None
    cost: float
    """Of one factorisation, roughly; inf if the matrix is too large for either form."""
    batch: int
    """How many products with the Hessian to take at once."""

    def derivatives(self, gradient: Gradient, point: Array, unknowns: int) -> tuple[Array, Matrix]:
        if self.form is not None:
            return self.form.matrix(gradient, point, self.batch)
        with _differentiating():
            return DenseMatrix.of(gradient, point, unknowns, self.batch)


def structure_of(problem: Problem, lifted: Lifted, dtype: Any) -> Structure:
    assert problem._source is not None
    codes = problem._source.codes

    def find() -> Structure:
        widest = max(*(largest_array(code.jaxpr) for code in codes), lifted.outline.equations)
        return Structure(*_cheaper_form(lifted, dtype), max(_ENTRIES_AT_ONCE // widest, 1))

    return codes[0].noted(("structure", lifted.bounds is None), find)


def _cheaper_form(lifted: Lifted, dtype: Any) -> tuple[SparseForm | None, float]:
    unknowns, size = lifted.outline.unknowns, lifted.outline.equations
    fits = unknowns * size <= _MAX_ENTRIES
    dense = unknowns**2 * (lifted.outline.rows + unknowns / 6) if fits else math.inf
    if dense <= _ALWAYS_DENSE or (found := pattern_of(_hessian_product(lifted, dtype))) is None:
        return None, dense
    # Either triangle may hold too much, but neither too little.
    pattern = sparse.csr_array(found.multiply(found.T) + sparse.eye_array(size, dtype=bool))
    is_dense = dense_columns(pattern)
    cost = _SPARSE_MULTIPLICATION * _factoring_cost(pattern, is_dense)
    if cost >= dense or is_dense.sum() * size > _MAX_ENTRIES:
        return None, dense
    form = SparseForm(pattern, unknowns)
    return (form, cost) if form.products * size <= _MAX_ENTRIES else (None, dense)


def _hessian_product(lifted: Lifted, dtype: Any) -> Any:
    def gradient(point: Array) -> Array:
        anything = lax.stop_gradient(point[lifted.outline.unknowns :])
        cones = Cones(lifted.outline, anything > 0, anything > 0, anything, anything)
        return lifted.lagrangian_gradient(cones.has_barrier, cones.view)(point)

    with _differentiating():
        return trace_product(gradient, jax.ShapeDtypeStruct((lifted.outline.equations,), dtype))


@contextlib.contextmanager
def _differentiating() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, NotImplementedError) as error:
        raise NoHessianError(
            "InteriorPoint needs the second derivatives of jax.hessian, which one of the functions "
            f"does not have; use another solver. JAX says: {error}"
        ) from error


def _factoring_cost(pattern: sparse.csr_array, is_dense: np.ndarray) -> float:
    """The dense columns and a separator of the rest, which a band's width bounds, fill up."""
    rest = pattern[~is_dense][:, ~is_dense]
    width = 0
    if rest.nnz:
        place = np.argsort(reverse_cuthill_mckee(rest, symmetric_mode=True))
        rows, columns = rest.nonzero()
        width = np.abs(place[rows] - place[columns]).max()
    counts = np.diff(pattern.indptr)[~is_dense].astype(float)
    return float(counts @ counts / 2 + float(is_dense.sum() + width) ** 3 / 6)
