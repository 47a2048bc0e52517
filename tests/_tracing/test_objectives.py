"""Whatever JAX can differentiate is an objective."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, PartitionSpec
from numpy.testing import assert_allclose

from diffopt import Status, check_gradient, minimize
from diffopt.solvers import FixedStep


@pytest.fixture
def standard_promotion():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
@pytest.mark.slow
def test_random_numbers(make_key):
    def distance(x, key):
        return jnp.sum(jnp.abs(x - jax.random.normal(key, (3,))))

    noise = jax.random.normal(make_key(7), (3,))
    assert_allclose(minimize(distance, np.zeros(3), args=(make_key(7),)).x, noise)
    assert_allclose(minimize(lambda x: distance(x, make_key(7)), np.zeros(3)).x, noise)
    assert check_gradient(distance, np.zeros(3), args=(make_key(7),)).ok


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_maximum_inside_shard_map(kind):
    mesh = jax.make_mesh((1,), ("rows",), (kind,))
    rows = PartitionSpec("rows")
    data = jax.device_put(jnp.array([1.0, 2.0, 7.0]), jax.NamedSharding(mesh, rows))

    @jax.shard_map(mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=PartitionSpec())
    def distances(x, data):
        return lax.psum(jnp.sum(jnp.maximum(x - data, data - x)), "rows")

    assert minimize(distances, 0.0, args=(data,)).x == pytest.approx(2)
    assert check_gradient(distances, 0.0, args=(data,)).ok


def heron_root(a):
    return lax.while_loop(lambda r: jnp.abs(r * r - a) > 1e-15 * a, lambda r: (r + a / r) / 2, a)


def test_a_loop_that_has_only_forward_mode():
    def fun(a):
        return (heron_root(jnp.abs(a)) - 1.5) ** 2

    result = minimize(fun, 3.0, bounds=(0.1, None))
    assert result.success
    assert result.x == pytest.approx(2.25)
    assert check_gradient(fun, 3.0).ok


def test_a_constraint_that_has_only_forward_mode():
    result = minimize(lambda a: -a, 1.0, ineq=lambda a: heron_root(a) - 1.5, bounds=(0.1, 9))
    assert result.success
    assert result.x == pytest.approx(2.25)


def test_many_constraints_that_have_only_reverse_mode():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, weight: (3 * x**2 * weight,))
    limits = np.arange(2.0, 22.0)
    result = minimize(lambda x: -x, 1.0, ineq=lambda x: cube(x) - limits)
    assert result.x == pytest.approx(2 ** (1 / 3))


def test_a_callback_with_its_own_derivative():
    def on_host(function, x):
        return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    @jax.custom_jvp
    def cosh(x):
        return on_host(np.cosh, x)

    cosh.defjvp(lambda x, change: (cosh(*x), on_host(np.sinh, *x) * change[0]))
    assert minimize(lambda x: cosh(x - 2), 0.0).x == pytest.approx(2)
    assert check_gradient(cosh, 1.0, np.sinh).ok


def test_a_custom_rule_that_closes_over_args():
    def fun(x, centre):
        @jax.custom_jvp
        def shifted(x):
            return x - centre

        shifted.defjvp(lambda x, change: (x[0] - centre, change[0]))
        return jnp.abs(shifted(x))

    assert minimize(fun, 0.0, args=(3.0,)).x == pytest.approx(3)


@pytest.mark.usefixtures("standard_promotion")
def test_an_equinox_model_as_x0():
    model = eqx.nn.MLP(1, "scalar", 2, depth=1, activation=jnp.tanh, key=jax.random.key(0))
    inputs = jnp.array([[-1.0], [0.5]])

    def loss(model):
        return jnp.sum((jax.vmap(model)(inputs) - jnp.array([0.2, -0.3])) ** 2)

    result = minimize(loss, model, history=True, bounds=(-5, 5))
    assert result.x.activation is jnp.tanh
    assert_allclose(jax.vmap(result.x)(inputs), [0.2, -0.3], atol=1e-7)
    assert "converged" in repr(result)
    assert check_gradient(loss, model, eqx.filter_grad(loss)).ok


def test_leaves_that_are_no_numbers_stay():
    def fun(p):
        return jnp.abs(p["shape"](p["w"]) - 0.5), {"name": p["name"]}

    start = {"w": 0.0, "shape": jnp.tanh, "name": "gain"}
    result = minimize(fun, start, has_aux=True)
    assert result.x == start | {"w": pytest.approx(np.arctanh(0.5))}
    assert result.aux == {"name": "gain"}


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.slow
def test_an_exception_at_a_trial_point_keeps_the_best_point():
    def oscillator(rate):
        term = diffrax.ODETerm(lambda t, y, _: rate * jnp.stack([y[1], -y[0]]))
        control = diffrax.PIDController(rtol=1e-6, atol=1e-6)
        start = jnp.array([1.0, 0.0])
        solved = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 1, 0.1, start, stepsize_controller=control, max_steps=32
        )
        return jnp.sum(solved.ys**2) - rate

    result = minimize(oscillator, 1.0, FixedStep(1.0))
    assert (result.status, result.success) == (Status.ERROR, False)
    assert result.x > 2
    assert result.fun == pytest.approx(1 - float(result.x), abs=1e-4)
    assert "maximum number of solver steps" in result.message
    assert "throw=False" in result.message


def test_an_exception_at_the_start_is_raised():
    with pytest.raises(Exception, match="out of range"):
        minimize(lambda x: eqx.error_if(x, x < 1, "out of range") ** 2, 0.0)


def test_a_key_that_is_left_out_of_the_bounds_is_free():
    def fun(p):
        return (p["w"] + 1) ** 2 + jnp.sum((p["inner"]["a"] + 2) ** 2) + (p["inner"]["b"] - 3) ** 2

    start = {"w": 1.0, "inner": {"a": [1.0, 1.0], "b": 0.0}}
    found = minimize(fun, start, bounds=({"w": 0}, {"inner": {"b": 1}})).x
    assert_allclose(
        [found["w"], *found["inner"]["a"], found["inner"]["b"]], [0, -2, -2, 1], 0, 1e-7
    )
    with pytest.raises(ValueError, match="lower side"):
        minimize(fun, start, bounds=({"misspelt": 0}, None))


MATRIX = np.random.default_rng(0).normal(size=(4, 4))
OPERATIONS = [
    jnp.abs,
    jnp.tanh,
    jnp.sort,
    jnp.cumsum,
    jax.nn.relu,
    jax.nn.softmax,
    jax.nn.gelu,
    lambda v: MATRIX @ v,
    lambda v: jnp.maximum(v, v[::-1] / 2),
    lambda v: jnp.clip(v, -0.7, 0.8) + v / 3,
    lambda v: v - jnp.max(v) / 2 + jnp.min(jnp.outer(v, v), axis=0),
    lambda v: jnp.where(v > 0.1, v**2, -v),
    lambda v: v.at[jnp.array([0, 2])].add(v[1]),
    lambda v: v / jnp.linalg.norm(v + 1),
    lambda v: v + lax.top_k(v, 2)[0][1] + jnp.median(v),
    lambda v: jnp.linalg.solve(jnp.eye(4) + jnp.outer(v, v), v + 1),
    lambda v: jnp.linalg.eigvalsh(MATRIX + MATRIX.T + jnp.diag(v)),
    lambda v: jnp.fft.irfft(jnp.fft.rfft(v) ** 2),
    lambda v: jnp.interp(v, jnp.arange(-9.0, 9), jnp.sin(jnp.arange(18.0))),
    lambda v: v * jax.random.uniform(jax.random.key(1), (4,)),
    lambda v: lax.scan(lambda top, entry: (jnp.maximum(top, entry),) * 2, v[0] - 1, v)[1],
    lambda v: lax.cond(v[0] > 0, lambda: jnp.minimum(v, 0.3), lambda: jnp.sin(v)),
    lambda v: lax.fori_loop(0, 3, lambda _, v: jnp.maximum(jnp.cos(v), v / 2), v),
    lambda v: jax.vmap(heron_root)(1 + v**2),
    jax.checkpoint(lambda v: jnp.maximum(v, 0.2) * v),
    jax.jit(lambda v: v * jax.nn.logsumexp(v)),
]


@pytest.mark.parametrize("seed", range(13))
@pytest.mark.slow
def test_value_and_gradient_are_those_of_plain_jax(seed):
    rng = np.random.default_rng(seed)
    chosen = rng.permutation([2 * seed, 2 * seed + 1, *rng.integers(len(OPERATIONS), size=2)])
    x, weights = rng.normal(size=(2, 4))

    def fun(v):
        for index in chosen:
            v = OPERATIONS[index](v) + v / 7
        return weights @ v

    history = minimize(fun, x, FixedStep(1e-3), max_steps=1, history=True).history
    assert history.fun[0] == pytest.approx(float(jax.jit(fun)(x)), rel=1e-12)
    assert_allclose((x - history.x[1]) / 1e-3, jax.jit(jax.jacfwd(fun))(x), rtol=1e-8, atol=1e-10)
