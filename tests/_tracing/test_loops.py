"""Long loops are split, and their linear parts are read for all turns at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy import optimize

import diffopt
from diffopt._solve.members import Members
from diffopt._solve.minimize import prepare

pytestmark = pytest.mark.usefixtures("as_a_user")

STEP, PUSH = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1])

# Each gives the next value of a state a, from another state b, the turn's inputs and all of x.
UPDATES = [
    lambda a, b, u, d, x: a + u,
    lambda a, b, u, d, x: a + jnp.abs(b - d),
    lambda a, b, u, d, x: 0.9 * STEP @ a + b[::-1] / 10 + PUSH * u[0],
    lambda a, b, u, d, x: a * jnp.cos(d) - b / 4 + x[0, 0] ** 2,
    lambda a, b, u, d, x: a.at[(d[0] > 0).astype(int)].set(u[1] + a[0] / 2),
    lambda a, b, u, d, x: lax.cond(d[0] > 0, lambda: a / 2 + u, lambda: b / 3 - a / 2),
    lambda a, b, u, d, x: lax.fori_loop(0, 3, lambda i, s: s / 2 + u * i, a),
    lambda a, b, u, d, x: jnp.where(u > 0, a, a / 2) + d,
    lambda a, b, u, d, x: a / 2 * x[1] + d,
    lambda a, b, u, d, x: jnp.sin(a) + u,
    lambda a, b, u, d, x: a + 0.1,
    lambda a, b, u, d, x: b,
    lambda a, b, u, d, x: u,
    lambda a, b, u, d, x: jnp.ones(2, u.dtype),
]


def loop(seed):
    rng = np.random.default_rng(seed)
    turns, is_reversed, has_rows = rng.integers(25, 80), bool(seed % 2), bool(seed % 3)
    chosen, others = (
        [seed % len(UPDATES), *rng.integers(len(UPDATES), size=2)],
        rng.integers(0, 3, 3),
    )
    data, weights = rng.normal(size=(2, turns, 2))

    def fun(x):
        def turn(states, inputs):
            rules = (UPDATES[k] for k in chosen)
            following = [
                f(a, states[k], *inputs, x) for f, a, k in zip(rules, states, others, strict=True)
            ]
            return following, (states[0], jnp.tanh(following[1]), x[2]) * has_rows

        starts = [x[3], jnp.asarray(data[0]), jnp.zeros(2)]
        ends, rows = lax.scan(turn, starts, (x, data), reverse=is_reversed)
        return jnp.sum(weights[:3] * jnp.stack(ends)) + sum(jnp.sum(weights * a) for a in rows)

    return fun, rng.uniform(-1, 1, (turns, 2))


@pytest.mark.parametrize("seed", range(2 * len(UPDATES)))
@np.errstate(all="ignore")
def test_a_random_loop_has_the_value_and_gradient_of_jax(seed):
    fun, x = loop(seed)
    problem = Members.of(prepare(fun, x, None, sign=1).task).read()
    values = problem.values(x.reshape(1, -1))
    found = problem.objective(values.columns)[0], problem.adjoints(values).columns[: x.size]
    for one, right in zip(found, jax.jit(jax.value_and_grad(fun))(x), strict=True):
        assert_allclose(one, right.ravel(), rtol=0, atol=1e-11 * (1 + abs(right).max()))


def regulated(u, start, wrapped=lambda turn: turn):
    @wrapped
    def turn(carry, push):
        state, cost = carry
        state = STEP @ state + PUSH * push
        return (state, cost + state @ state + push**2), None

    return lax.scan(turn, (start, 0.0), u)[0][1]


def riccati(turns):
    """The least cost is this form of the start."""
    form = np.zeros((2, 2))
    for _ in range(turns):
        ahead = form + np.eye(2)
        gain = PUSH @ ahead @ STEP
        form = STEP.T @ ahead @ STEP - np.outer(gain, gain) / (1 + PUSH @ ahead @ PUSH)
    return form


@pytest.mark.parametrize("turns", [30, 3000])
@pytest.mark.parametrize("wrapped", [lambda turn: turn, jax.jit, jax.checkpoint])
def test_a_cost_that_is_added_up_in_the_loop(turns, wrapped):
    start = np.array([1.0, -0.5])
    result = diffopt.minimize(regulated, np.zeros(turns), args=(start, wrapped))
    assert result.certified
    assert result.gap < 1e-8
    assert result.fun == pytest.approx(start @ riccati(turns) @ start, rel=1e-10)


def test_such_a_loop_in_a_batch_and_under_grad():
    def least(start):
        return diffopt.minimize(regulated, np.zeros(100), args=(start,)).fun

    starts = np.random.default_rng(0).normal(size=(5, 2))
    assert_allclose(jax.vmap(jax.grad(least))(starts), 2 * starts @ riccati(100), rtol=1e-8)


def test_a_long_loop_within_a_long_loop():
    """The sum of the inputs moves the state from 1 to 0, so they are all equal."""

    def last_state(u):
        def turn(state, push):
            return lax.fori_loop(0, 20, lambda _, state: state + push / 20, state), None

        return lax.scan(turn, 1.0, u)[0]

    result = diffopt.minimize(lambda u: u @ u, np.zeros(4000), eq=last_state)
    assert result.certified
    assert_allclose(result.x, -1 / 4000, rtol=1e-9)


def test_a_trajectory_that_is_written_into_an_array():
    size = 600
    y = jnp.asarray(np.random.default_rng(0).normal(size=size))

    def fun(x):
        def turn(i, path):
            return path.at[i].set(x[i] - y[i] + path[i - 1] / 2)

        return jnp.abs(lax.fori_loop(0, size, turn, jnp.zeros(size))).sum() + x @ x

    # The dual is a least-squares problem in a box.
    paths = np.tril(0.5 ** abs(np.subtract.outer(*[np.arange(size)] * 2)))
    dual = optimize.lsq_linear(paths.T / 2, -np.array(y), (-1, 1), "bvls")
    result = diffopt.minimize(fun, np.zeros(size))
    assert (result.certified, result.solver) == (True, "InteriorPoint()")
    assert result.fun == pytest.approx(float(y @ y) - 2 * dual.cost, rel=1e-9)


@pytest.mark.parametrize("over", [lax.map, lambda function, y: jax.vmap(function)(y)])
def test_a_quantile_by_a_cond_for_each_datum(over):
    y = np.random.default_rng(0).normal(size=101)

    def fun(x):
        return over(
            lambda y: lax.cond(y > x, lambda r: 0.3 * r, lambda r: -0.7 * r, y - x), y
        ).sum()

    result = diffopt.minimize(fun, 0.0)
    assert (result.certified, result.x) == (True, pytest.approx(np.sort(y)[30]))
    assert result.gap < 1e-8


def test_a_kink_in_a_split_loop_keeps_its_source_line():
    def loss(row):
        return jnp.abs(row - 1)

    seen = diffopt.explain(lambda x: lax.map(loss, x).sum(), np.zeros(5000))
    assert seen.kinks == [("abs", 5000, f"test_loops.py:{loss.__code__.co_firstlineno + 1}")]
    assert seen.convex
