"""Patterns, and matrices recovered by colouring, against dense Jacobians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from diffopt._optimality.kkt_matrix import SparseForm
from diffopt._tracing.sparsity import pattern_of, trace_product

RNG = np.random.default_rng(0)
X, INDEX = RNG.uniform(1, 2, 24), RNG.integers(0, 24, 24)
SMALL, STACKED = RNG.normal(size=(4, 4)), RNG.normal(size=(2, 3, 3))
# Each keeps the length, and has no entry that is 0 by cancellation.
OPERATIONS = {
    "entrywise": lambda x: jnp.sin(x) * jnp.exp(-x) + 1 / (1 + x**2),
    "roll": lambda x: x * jnp.roll(x, 5),
    "pad": lambda x: jnp.pad(jnp.diff(x), (0, 1)) + x[::-1] / 3,
    "gather": lambda x: x[INDEX],
    "fill": lambda x: x.at[INDEX + 9].get(mode="fill", fill_value=7.0),
    "scatter": lambda x: x.at[INDEX[:9]].add(x[9:18]).at[3].set(x[20]).at[::7].set(1.0),
    "segments": lambda x: jax.ops.segment_sum(x, INDEX + 2, 24),
    "transpose": lambda x: x.reshape(2, 3, 4).transpose(2, 0, 1).ravel(),
    "sum": lambda x: (x.reshape(4, 6) * x.reshape(4, 6).sum(axis=0, keepdims=True)).ravel(),
    "stack": lambda x: jnp.stack(jnp.split(x, 3), axis=1).ravel() + jnp.tile(x[:4], 6),
    "left": lambda x: (SMALL @ x.reshape(4, 6)).ravel(),
    "right": lambda x: (x.reshape(6, 4) @ SMALL).ravel(),
    "batch": lambda x: jnp.einsum("bij,kjb->kbi", STACKED, x.reshape(4, 3, 2)).ravel(),
    "index": lambda x: x.at[-1].add(x[0]) * x[-2],
}


def pattern(function, x=X):
    return pattern_of(trace_product(function, x)).toarray()


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
def test_the_pattern_of_an_operation_and_of_its_hessian_is_exact(operation):
    assert_array_equal(pattern(operation), jax.jit(jax.jacfwd(operation))(X) != 0)
    gradient = jax.grad(lambda x: jnp.sum(jnp.exp(operation(x) / 50)))
    assert_array_equal(pattern(gradient), jax.jit(jax.jacfwd(gradient))(X) != 0)


@pytest.mark.parametrize(
    "operation",
    [
        jnp.cumsum,
        jnp.sort,
        lambda x: jnp.where(x > 1.5, x, x[::-1]),
        lambda x: x[jnp.argmax(x)] * x,
        lambda x: jax.lax.scan(lambda a, b: (a * b, a), 1.0, x)[1],
        lambda x: jnp.fft.irfft(jnp.fft.rfft(x) ** 2),
    ],
)
def test_a_pattern_holds_wherever_x_is(operation):
    found, jacobian = pattern(operation), jax.jit(jax.jacfwd(operation))
    for x in RNG.uniform(1, 2, (5, 24)):
        assert not np.asarray(jacobian(x))[~found].any()


@pytest.mark.parametrize("seed", range(4))
def test_colouring_recovers_a_matrix_with_dense_rows_and_columns(seed):
    rng, size, unknowns = np.random.default_rng(seed), 300, 120
    half = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.005)
    half[[5, 200][: seed % 3]] = rng.normal(size=size)
    matrix = half + half.T
    matrix[unknowns:, unknowns:] = 0
    form = SparseForm(sparse.csr_array((matrix != 0) | np.eye(size, dtype=bool)), unknowns)
    assert form.colouring.colours.max() < 20
    found = form.matrix(lambda x: matrix @ x, jnp.zeros(size), batch=3)[1]
    assert_allclose(jax.vmap(found.times)(np.eye(size)), matrix, atol=1e-14)
