"""Programs drawn from what the reader takes: the lifted problem must have JAX's derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import signal, special
from numpy.testing import assert_allclose

from diffopt import safe
from diffopt._lifted.lifted import Lifted
from diffopt._solve.members import Members
from diffopt._solve.minimize import prepare
from diffopt._tracing.reading.blocks import Block
from diffopt._tracing.steady import steady

N = 6
_RNG = np.random.default_rng(0)
MATRIX, DATA, PLACES = _RNG.normal(size=(N, N)) / 2, _RNG.normal(size=N), _RNG.integers(N, size=N)


def positive(a):
    return 0.5 + a**2


def table(a):
    return a.reshape(2, 3)


def twice(a):
    return jnp.resize(a, N)


# Each makes one vector of two. Those that would give ties, which JAX splits, add to the first.
STEPS = [
    *(
        lambda a, _, f=f: f(a / 2)
        for f in (
            *(jnp.sin, jnp.cos, jnp.tanh, jnp.exp, jnp.expm1, jnp.exp2, jnp.sinh, jnp.cosh),
            *(jnp.arctan, jnp.arcsinh, jnp.abs, safe.abs, jnp.square, special.erf, special.erfc),
            *(jax.nn.sigmoid, jax.nn.softplus, jax.nn.softmax, jax.nn.elu, jax.nn.leaky_relu),
            *(jnp.cumsum, jnp.cumprod, jnp.sort, jnp.flip),
        )
    ),
    *(
        lambda a, _, f=f: f(positive(a))
        for f in (jnp.log, jnp.log1p, jnp.log2, jnp.sqrt, lax.rsqrt, jnp.cbrt, special.gammaln)
    ),
    *(lambda a, _, f=f: f(jnp.tanh(a) / 2) for f in (jnp.arcsin, jnp.arccos, jnp.arctanh, jnp.tan)),
    *(
        lambda a, b, f=f: f(a, b + DATA)
        for f in (jnp.multiply, jnp.subtract, jnp.maximum, jnp.minimum, jnp.hypot, jnp.arctan2)
    ),
    lambda a, b: a / positive(b),
    lambda a, b: jnp.log(jax.nn.softmax(a)) + jnp.log(2 + jnp.exp(a) + 3 * jnp.exp(b)) / jnp.exp(b),
    lambda a, b: jnp.log(jax.nn.sigmoid(a)) - jnp.log(1 - jax.nn.sigmoid(b)) + jnp.log(jnp.cosh(a)),
    lambda a, b: special.rel_entr(positive(a), positive(b + 1)) + jnp.log1p(jnp.exp(a)),
    lambda a, b: special.kl_div(positive(a), positive(b + 1)) + special.kl_div(DATA**2, 1 + b**2),
    lambda a, b: special.xlog1py(PLACES % 2 * 1.0, -jax.nn.sigmoid(a)) + special.xlog1py(b, a**2),
    lambda a, b: special.xlogy(PLACES % 2 * 1.0, jnp.exp(a)) + jnp.log(special.ndtr(jnp.sin(b))),
    lambda a, b: (
        a + jax.nn.logsumexp(b, b=DATA**2) + jax.nn.logsumexp(a, b=DATA, return_sign=True)[0]
    ),
    lambda a, b: special.ndtr(a) + special.log_ndtr(b),
    lambda a, b: a + jnp.where(b != 0, DATA, 1) + jnp.where(b @ b > 0.1, DATA, -DATA),
    lambda a, b: positive(a) ** jnp.sin(b) + positive(b) ** -1.5 + a**3 / 9,
    lambda a, b: jnp.logaddexp(a, 2 * b) + special.xlogy(a, positive(b)),
    lambda a, b: special.entr(positive(a)) + jax.nn.logsumexp(b),
    lambda a, b: a + jnp.clip(b, -0.3, 0.4) + lax.clamp(-0.2, a, 0.1) + jax.nn.relu(b) ** 2,
    lambda a, b: jnp.where(a > DATA, jnp.sin(b), a * b),
    lambda a, b: jnp.where((a > 0.1) & (b < 0.2) | (a < -1), a, -2 * b),
    lambda a, _: jnp.where(a > 0, 0.7 * a, -0.3 * a),
    lambda a, _: jnp.where(jnp.abs(a) < 0.6, a**2 / 2, 0.6 * (jnp.abs(a) - 0.3)),
    lambda a, b: a * jnp.sign(b) + jnp.floor(b) + b % 0.7,
    lambda a, b: a + jnp.max(b) - jnp.min(a * DATA) + jnp.linalg.norm(b) + jnp.prod(jnp.cos(b)),
    lambda a, b: a + twice(jnp.linalg.norm(table(b), axis=0)) + twice(table(a).max(axis=1)),
    lambda a, b: a + twice(lax.top_k(b, 3)[0]) + jnp.median(a) + jnp.std(b),
    lambda a, b: (
        a + lax.cummax(b) + twice(lax.reduce_window(b, -np.inf, lax.max, (2,), (2,), "VALID"))
    ),
    lambda a, b: MATRIX @ a + jnp.linalg.solve(MATRIX + 3 * np.eye(N), b),
    lambda a, b: (table(a).T @ table(b))[:2].ravel() + jnp.einsum("i,ij,j", a, MATRIX, b),
    lambda a, b: a.at[PLACES].add(b) + b[PLACES] + jnp.roll(a, 2).at[1].set(b[0]),
    lambda a, b: jnp.concatenate([jnp.diff(a)[:4], jnp.pad(b, 1)[::4]]) + table(b).T.ravel(),
    lambda a, b: (
        jnp.convolve(a, DATA[:3], "same")
        + signal.convolve2d(table(b), MATRIX[:2, :2], "same").ravel()
    ),
    lambda a, b: jnp.fft.irfft(jnp.fft.rfft(a) * np.fft.rfft(DATA)) + jnp.abs(a + 1j * (b + 1)),
    lambda a, b: (jnp.exp(1j * a) * (b + 2j).conj()).imag,
    lambda a, b: abs((a + 1j) / (2 + 1j * b)) + (DATA / (b - 1j) ** 3 + (a + 1j) ** -2).real,
    lambda a, b: (
        (jnp.sqrt(a + 1j * positive(b)) + jnp.log(b - 1j) + (1j * DATA) ** jnp.sin(a)).imag
    ),
    lambda a, b: (
        sum(
            k * f(jnp.sin(a) + 0.7j * jnp.cos(b)) * (1 + 2j)
            for k, f in enumerate([jnp.sin, jnp.cos, jnp.tan, jnp.sinh, jnp.cosh, jnp.tanh], 1)
        ).real
        / 20
    ),
    lambda a, b: (
        jnp.interp(a, np.sort(DATA), DATA) + jnp.interp(b, np.sort(DATA), DATA, "extrapolate")
    ),
    lambda a, b: lax.cumlogsumexp(a) + a.at[PLACES].min(b + DATA),
    lambda a, b: a + twice(jax.ops.segment_max(b, np.arange(N) % 4, 4)),
    lambda a, b: lax.scan(lambda s, u: (jnp.sin(s) + u, s * u + u), b[0], a)[1],
    lambda a, b: lax.scan(lambda s, u: (s / 2 + u,) * 2, b[1], a, reverse=True)[1],
    lambda a, b: lax.fori_loop(0, 3, lambda k, s: s.at[k].add(s[k + 1] * b[k]), a),
    lambda a, b: lax.cond(DATA[0] > 0, jnp.add, jnp.subtract, a, 2 * b),
    lambda a, b: jax.vmap(jax.checkpoint(jnp.outer))(table(a), table(b))[:, 1].ravel(),
    lambda a, b: (
        jnp.interp(np.linspace(0.1, 4.9, N), np.arange(1.0 * N), a)
        + jnp.cross(table(a), table(b) + 1).ravel()
    ),
]
LENGTH = 6


def program(seed):
    """The first seeds use up all the steps between them."""
    rng = np.random.default_rng(seed)
    chosen = np.arange(LENGTH) * -(-len(STEPS) // LENGTH) + seed
    chosen = (
        rng.permutation(chosen) if LENGTH * seed < len(STEPS) else rng.integers(1000, size=LENGTH)
    )
    seconds, weights = [rng.integers(k + 1) for k in range(LENGTH)], rng.normal(size=N)

    def fun(x):
        values = [x]
        for step, second in zip(chosen, seconds, strict=True):
            values.append(STEPS[step % len(STEPS)](values[-1], values[second]))
        return weights @ (values[-1] + values[LENGTH // 2])

    return fun, rng.uniform(-1, 1, N)


@pytest.mark.usefixtures("as_a_user")
@pytest.mark.parametrize("seed", range(36))
@np.errstate(all="ignore")
def test_value_gradient_and_hessian(seed):
    fun, x = program(seed)
    problem = Members.of(prepare(fun, x, None, sign=1).task).read()
    assert not [node.operation for node in problem.graph.nodes if isinstance(node.operation, Block)]

    lifted = Lifted(problem, np.zeros(problem.graph.width, bool))
    expansion = lifted.expansion(point := lifted.at(x), np.zeros(0))
    hessian = [lifted.hessian_times(expansion.curvatures, row) for row in np.eye(N)]
    fun = steady(fun)  # compiled, the gradient of a plain max can lose its winner
    expected = jax.jit(lambda x: (fun(x), jax.grad(fun)(x), jax.jacfwd(jax.grad(fun))(x)))(x)
    for found, right in zip((point.fun[0], expansion.residual, hessian), expected, strict=True):
        assert_allclose(found, right, rtol=0, atol=1e-10 * (1 + np.abs(right).max()))


@pytest.mark.usefixtures("as_a_user")
@pytest.mark.parametrize("function", [special.gamma, lambda x: jnp.copysign(DATA, x) * x])
@np.errstate(all="ignore")
def test_what_jax_computes_from_the_bits_of_a_float_keeps_its_derivative(function):
    def fun(x):
        return DATA @ function(x)

    x = np.linspace(-0.7, 2.3, N)
    problem = Members.of(prepare(fun, x, None, sign=1).task).read()
    values = problem.values(x[None])
    found = problem.objective(values.columns)[0], problem.adjoints(values).columns[:N]
    for one, right in zip(found, jax.jit(jax.value_and_grad(fun))(x), strict=True):
        assert_allclose(one, right, rtol=1e-10)


@pytest.mark.usefixtures("as_a_user")
@pytest.mark.parametrize("knots", [np.linspace(0, 1, 2000), np.array([0, 1e-6, 0.3, 0.6, 1])])
def test_a_table_with_close_knots_keeps_its_turns_in_float32(knots):
    knots, x = knots.astype(np.float32), np.float32([0.9])
    task = prepare(lambda x: jnp.interp(x, knots, knots**2).sum(), x, None, sign=1).task
    problem = Members.of(task).read()
    value = problem.objective(problem.values(x[None]).columns)[0]
    assert_allclose(value, np.interp(x, knots, knots**2)[0], rtol=1e-5)
