"""Convex problems as a researcher first writes them, each beside its statement in CVXPY."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy import signal, special
from scipy import linalg, sparse


class Case(NamedTuple):
    fun: Callable[..., Any]
    x0: np.ndarray
    peer: Callable[[Any, Any], Any]
    """From the module cvxpy and a variable to the objective, or to that and the constraints."""
    options: dict[str, Any] = {}  # noqa: RUF012


CASES: dict[str, Callable[[np.random.Generator], Case]] = {}


def case(make):
    CASES[make.__name__.replace("_", " ")] = make
    return make


def stated(name, seed=0):
    return CASES[name](np.random.default_rng(seed))


def with_cvxpy(problem, **settings):
    import cvxpy as cp

    found = problem.peer(cp, cp.Variable(problem.x0.shape))
    objective, constraints = found if isinstance(found, tuple) else (found, [])
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL", **settings)


def regression(rng, rows=500, columns=20):
    matrix = rng.normal(size=(rows, columns))
    return matrix, matrix @ rng.normal(size=columns) + rng.standard_t(2, rows)


def blocks(rng, size, noise=0.02):
    image = np.kron(rng.integers(0, 3, (4, 4)), np.ones((size // 4,) * 2)) / 2
    return image + noise * rng.normal(size=image.shape)


def variation(xp, x):
    return xp.sum(xp.abs(x[1:] - x[:-1])) + xp.sum(xp.abs(x[:, 1:] - x[:, :-1]))


_SPRINGS = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, -0.1, 0], [1, -2, 0, -0.1]])
STEP, PUSH, TOP_SPEED = linalg.expm(0.2 * _SPRINGS), 0.2 * np.eye(4)[:, 2:], 1.0


def states(u, start):
    return lax.scan(lambda s, push: (STEP @ s + PUSH @ push,) * 2, start, u)[1]


def control_cost(u, start):
    return jnp.sum(jnp.max(jnp.abs(states(u, start)), axis=1)) + 0.1 * jnp.sum(jnp.abs(u))


def speeding(u, start):
    return jnp.abs(states(u, start)[:, 2:]) - TOP_SPEED


def control(start, steps=20):
    def peer(cp, u):
        s = cp.Variable((steps + 1, 4))
        limits = [s[0] == start, s[1:] == s[:-1] @ STEP.T + u @ PUSH.T, cp.abs(u) <= 0.5]
        cost = cp.sum(cp.max(cp.abs(s[1:]), axis=1)) + 0.1 * cp.sum(cp.abs(u))
        return cost, [*limits, cp.abs(s[1:, 2:]) <= TOP_SPEED]

    options = {"args": (start,), "bounds": (-0.5, 0.5), "ineq": speeding}
    return Case(control_cost, np.zeros((steps, 2)), peer, options)


@case
def control_by_scan(_):
    return control(np.array([0.8, 0.1, 0, 0]))


@case
def control_over_300_steps(_):
    return control(np.array([0.9, 0.2, 0, 0]), 300)


@case
def quantile_by_where(rng):
    a, y = regression(rng)

    def loss(x):
        r = y - a @ x
        return jnp.sum(jnp.where(r > 0, 0.7 * r, (0.7 - 1) * r))

    return Case(
        loss, np.zeros(20), lambda cp, x: cp.sum(cp.maximum(0.7 * (y - a @ x), 0.3 * (a @ x - y)))
    )


@case
def quantile_by_an_indicator(rng):
    a, y = regression(rng)
    return Case(
        lambda x: jnp.mean((0.9 - (y < a @ x).astype(x.dtype)) * (y - a @ x)),
        np.zeros(20),
        lambda cp, x: cp.mean(cp.maximum(0.9 * (y - a @ x), 0.1 * (a @ x - y))),
    )


def _huber(rng, loss, delta):
    a, y = regression(rng)
    return Case(
        lambda x: jnp.sum(loss(a @ x - y, delta)),
        np.zeros(20),
        lambda cp, x: cp.sum(cp.huber(a @ x - y, delta)) / 2,
    )


@case
def huber_by_where(rng):
    return _huber(
        rng, lambda r, d: jnp.where(jnp.abs(r) < d, r**2 / 2, d * (jnp.abs(r) - d / 2)), 1.345
    )


@case
def narrow_huber_by_optax(rng):
    return _huber(rng, lambda r, d: optax.huber_loss(r, delta=d), 0.01)


def _worst_tenth(rng, largest):
    returns = 0.01 * rng.standard_t(4, (500, 20)) + 0.002 * rng.random(20)
    return Case(
        lambda w: jnp.mean(largest(-returns @ w)),
        np.full(20, 0.05),
        lambda cp, w: (cp.sum_largest(-returns @ w, 50) / 50, [cp.sum(w) == 1, w >= 0]),
        {"bounds": (0, None), "eq": lambda w: jnp.sum(w) - 1},
    )


@case
def worst_tenth_by_sort(rng):
    return _worst_tenth(rng, lambda losses: jnp.sort(losses)[-50:])


@case
def worst_tenth_by_top_k(rng):
    return _worst_tenth(rng, lambda losses: lax.top_k(losses, 50)[0])


def _deblurring(rng, blurred, wraps):
    y, taps = blocks(rng, 32), np.array([1, 4, 6, 4, 1]) / 16
    line = sum(
        tap * np.eye(32, k=k - 2 + turn)
        for k, tap in enumerate(taps)
        for turn in (0, 32, -32)[: 1 + 2 * wraps]
    )
    matrix = sparse.csr_array(sparse.kron(sparse.csr_array(line), sparse.csr_array(line)))
    return Case(
        lambda x: (
            jnp.sum((blurred(x, np.outer(taps, taps)) - y) ** 2) / 2 + 0.01 * variation(jnp, x)
        ),
        y,
        lambda cp, x: (
            cp.sum_squares(matrix @ cp.vec(x, "C") - y.ravel()) / 2 + 0.01 * variation(cp, x)
        ),
    )


@case
def deblurring_by_convolve2d(rng):
    return _deblurring(rng, lambda x, kernel: signal.convolve2d(x, kernel, "same"), False)


@case
def deblurring_by_fft(rng):
    def blurred(x, kernel):
        centred = jnp.roll(jnp.pad(kernel, (0, 27)), (-2, -2), (0, 1))
        return jnp.fft.ifft2(jnp.fft.fft2(x) * jnp.fft.fft2(centred)).real

    return _deblurring(rng, blurred, True)


@case
def complex_minimax_filter(_):
    w = np.r_[np.linspace(0, 0.3, 100), np.linspace(0.4, 1, 200)] * np.pi
    z, d = np.exp(-1j * np.outer(w, np.arange(31))), np.exp(-10j * w) * (w < 1)
    return Case(
        lambda h: jnp.max(jnp.abs(z @ (h + 0j) - d)),
        np.zeros(31),
        lambda cp, h: cp.max(cp.abs(z @ h - d)),
    )


@case
def graph_with_edges_in_args(rng):
    y, (i, j) = rng.normal(size=1000), rng.integers(1000, size=(2, 1500))
    return Case(
        lambda x, i, j: jnp.sum((x - y) ** 2) / 2 + jnp.sum(jnp.abs(x[i] - x[j])) / 2,
        y,
        lambda cp, x: cp.sum_squares(x - y) / 2 + cp.norm1(x[i] - x[j]) / 2,
        {"args": (i, j)},
    )


@case
def norm_in_an_l1_ball(rng):
    g = rng.normal(size=3000)
    return Case(
        lambda w: 5 * jnp.linalg.norm(w) - g @ w,
        np.zeros(3000),
        lambda cp, w: (5 * cp.norm(w) - g @ w, [cp.norm1(w) <= 1, cp.abs(w) <= 1]),
        {"bounds": (-1, 1), "ineq": lambda w: jnp.sum(jnp.abs(w)) - 1},
    )


@case
def hybrid_car(rng):
    """The engine's, the motor's and the brake's power in each step, and the battery's charge."""
    need = np.repeat(rng.uniform(-8, 18, 24), 15) + rng.normal(size=360)
    low = np.r_[np.zeros(360), np.full(360, -6.0), np.zeros(721)]
    high = np.r_[np.full(360, 20.0), np.full(360, 6.0), np.full(360, 30.0), np.full(361, 100.0)]

    def fuel(xp, x):
        return xp.sum(x[:360] + 0.1 * x[:360] ** 2)

    def balance(x):
        return x[:360] + x[360:720] - x[720:1080] - need

    def drain(xp, x):
        return xp.diff(x[1080:]) + x[360:720] + 0.1 * xp.abs(x[360:720])

    return Case(
        lambda x: fuel(jnp, x),
        np.zeros(1441),
        lambda cp, x: (
            fuel(cp, x),
            [balance(x) == 0, x[1080] == x[-1], drain(cp, x) <= 0, x >= low, x <= high],
        ),
        {
            "bounds": (low, high),
            "eq": lambda x: [balance(x), x[1080] - x[-1]],
            "ineq": lambda x: drain(jnp, x),
        },
    )


@case
def dead_zone_by_clamp(rng):
    a, y = regression(rng, 200, 10)

    def loss(x):
        r = a @ x - y
        return jnp.sum(jnp.abs(r - lax.clamp(-0.5, r, 0.5)))

    return Case(loss, np.zeros(10), lambda cp, x: cp.sum(cp.pos(cp.abs(a @ x - y) - 0.5)))


@case
def norm_times_itself(_):
    return Case(
        lambda u: jnp.linalg.norm(u - 1) * jnp.linalg.norm(u - 1) + 1,
        np.zeros(5),
        lambda cp, u: cp.sum_squares(u - 1) + 1,
    )


@case
def tariff_by_nested_where(rng):
    demand = rng.uniform(0, 3, 48)
    return Case(
        lambda x: jnp.sum(jnp.where(x < 1, x, jnp.where(x < 2, 2 * x - 1, 5 * x - 7))),
        demand,
        lambda cp, x: (
            cp.sum(cp.maximum(x, 2 * x - 1, 5 * x - 7)),
            [cp.abs(cp.cumsum(x - demand)) <= 1, x >= 0],
        ),
        {"bounds": (0, None), "ineq": lambda x: jnp.abs(jnp.cumsum(x - demand)) - 1},
    )


@case
def stock_by_cumsum(rng):
    demand = rng.uniform(0, 2, 2000)

    def cost(xp, x):
        return xp.sum(x**2) + xp.sum(xp.maximum(xp.cumsum(x - demand), -4 * xp.cumsum(x - demand)))

    return Case(lambda x: cost(jnp, x), np.zeros(2000), lambda cp, x: cost(cp, x))


@case
def sparse_logistic_by_softplus(rng):
    a, y = regression(rng, 400, 50)
    a *= -np.sign(y)[:, None]
    return Case(
        lambda x: jnp.sum(jax.nn.softplus(a @ x)) + 5 * jnp.linalg.norm(x, 1),
        np.zeros(50),
        lambda cp, x: cp.sum(cp.logistic(a @ x)) + 5 * cp.norm1(x),
    )


@case
def softmax_regression_by_logsumexp(rng):
    a, labels = rng.normal(size=(200, 8)), np.eye(4)[rng.integers(4, size=200)]
    return Case(
        lambda w: (
            jnp.sum(jax.nn.logsumexp(a @ w, axis=1))
            - jnp.sum(labels * (a @ w))
            + 3 * jnp.sum(jnp.linalg.norm(w, axis=1))
        ),
        np.zeros((8, 4)),
        lambda cp, w: (
            cp.sum(cp.log_sum_exp(a @ w, axis=1))
            - cp.sum(cp.multiply(labels, a @ w))
            + 3 * cp.sum(cp.norm(w, axis=1))
        ),
    )


@case
def multiclass_hinge_by_vmap(rng):
    a, labels = rng.normal(size=(200, 8)), rng.integers(4, size=200)
    hot = np.eye(4)[labels]

    def margin(w, row, label):
        scores = row @ w
        return jnp.max((scores + 1).at[label].add(-1)) - scores[label]

    return Case(
        lambda w: jnp.sum(jax.vmap(margin, (None, 0, 0))(w, a, labels)) + jnp.vdot(w, w),
        np.zeros((8, 4)),
        lambda cp, w: (
            cp.sum(cp.max(a @ w + 1 - hot, axis=1))
            - cp.sum(cp.multiply(hot, a @ w))
            + cp.sum_squares(w)
        ),
    )


@case
def squared_hinge_by_relu(rng):
    a, y = regression(rng)
    a *= np.sign(y)[:, None]
    return Case(
        lambda x: jnp.sum(jax.nn.relu(1 - a @ x) ** 2) + jnp.sum(x * jnp.sign(x)),
        np.zeros(20),
        lambda cp, x: cp.sum_squares(cp.pos(1 - a @ x)) + cp.norm1(x),
    )


@case
def greatest_entropy_by_entr(rng):
    a = rng.normal(size=(5, 200))
    b = a @ rng.dirichlet(np.ones(200) / 5)
    return Case(
        lambda p: -jnp.sum(special.entr(p)),
        np.full(200, 1 / 200),
        lambda cp, p: (-cp.sum(cp.entr(p)), [a @ p == b, cp.sum(p) == 1]),
        {"bounds": (0, 1), "eq": lambda p: [a @ p - b, jnp.sum(p) - 1]},
    )


@case
def poisson_counts_by_xlogy(rng):
    a = rng.random((300, 30))
    counts = 1.0 * rng.poisson(a @ (rng.random(30) < 0.2))
    return Case(
        lambda x: jnp.sum(a @ x - special.xlogy(counts, a @ x)),
        np.ones(30),
        lambda cp, x: (cp.sum(a @ x) - counts @ cp.log(a @ x), [x >= 0]),
        {"bounds": (0, None)},
    )


@case
def portfolio_by_einsum(rng):
    factors, mean, held = rng.normal(size=(100, 120)) / 50, rng.random(100) / 10, np.full(100, 0.01)
    risk = factors @ factors.T
    return Case(
        lambda w: (
            5 * jnp.einsum("i,ij,j", w, risk, w) - mean @ w + 0.01 * jnp.sum(jnp.abs(w - held))
        ),
        held,
        lambda cp, w: (
            5 * cp.quad_form(w, risk) - mean @ w + 0.01 * cp.norm1(w - held),
            [cp.sum(w) == 1, w >= 0],
        ),
        {"bounds": (0, None), "eq": lambda w: w.sum() - 1},
    )


@case
def drawdown_by_cummax(rng):
    paths = np.cumsum(0.01 * rng.normal(size=(100, 10)) + 0.001, axis=0)

    def peer(cp, w):
        return cp.max(cp.cummax(paths @ w) - paths @ w), [cp.sum(w) == 1, w >= 0]

    options = {"bounds": (0, 1), "eq": lambda w: w.sum() - 1}
    return Case(
        lambda w: jnp.max(lax.cummax(paths @ w) - paths @ w), np.full(10, 0.1), peer, options
    )


@case
def sorted_l1_by_sort(rng):
    (a, y), weights = regression(rng, 100, 20), np.linspace(5, 100, 20)
    return Case(
        lambda x: jnp.sum((a @ x - y) ** 2) + weights @ jnp.sort(jnp.abs(x)),
        np.zeros(20),
        lambda cp, x: cp.sum_squares(a @ x - y) + cp.dotsort(cp.abs(x), weights),
    )


@case
def transport_by_segment_sum(rng):
    tails, heads = (
        np.tile(np.arange(200), 3),
        np.r_[np.arange(1, 201) % 200, rng.integers(200, size=400)],
    )
    costs, supply = rng.uniform(1, 2, 600), np.diff(rng.normal(size=200), append=0)
    supply -= supply.mean()
    incidence = sparse.csr_array(np.eye(200)[tails].T - np.eye(200)[heads].T)
    return Case(
        lambda flow: costs @ jnp.abs(flow),
        np.zeros(600),
        lambda cp, flow: (costs @ cp.abs(flow), [incidence @ flow == supply]),
        {"eq": lambda flow: jax.ops.segment_sum(flow, tails, 200).at[heads].add(-flow) - supply},
    )


@case
def heat_sources_by_solve(rng):
    stiffness, wanted = (
        2.1 * np.eye(80) - np.eye(80, k=1) - np.eye(80, k=-1),
        np.repeat(rng.random(8), 10),
    )
    return Case(
        lambda q: (
            jnp.linalg.norm(jnp.linalg.solve(stiffness, q) - wanted) + jnp.sum(jnp.abs(q)) / 5
        ),
        np.zeros(80),
        lambda cp, q: cp.norm(np.linalg.inv(stiffness) @ q - wanted) + cp.norm1(q) / 5,
    )


@case
def depots_by_fori_loop(rng):
    towns, served = rng.normal(size=(42, 2)), np.eye(3)[np.arange(42) % 3]

    def add_road(k, total, x):
        return total + jnp.hypot(*(x[k % 3] - jnp.asarray(towns)[k]))

    return Case(
        lambda x: lax.fori_loop(0, 42, lambda k, total: add_road(k, total, x), jnp.ptp(x[:, 0])),
        np.zeros((3, 2)),
        lambda cp, x: cp.sum(cp.norm(towns - served @ x, axis=1)) + cp.ptp(x[:, 0]),
    )


@case
def trend_by_interp(rng):
    t, knots = np.sort(rng.random(1000)), np.linspace(0, 1, 100)
    y = np.abs(t - 0.4) + 0.05 * rng.normal(size=1000)
    basis = sparse.csr_array(np.transpose([np.interp(t, knots, row) for row in np.eye(100)]))
    return Case(
        lambda x: (
            jnp.sum(jnp.square(jnp.interp(t, knots, x) - y)) + 3 * jnp.sum(jnp.abs(jnp.diff(x, 2)))
        ),
        np.zeros(100),
        lambda cp, x: cp.sum_squares(basis @ x - y) + 3 * cp.norm1(cp.diff(x, 2)),
    )


@case
def basis_pursuit_by_bcoo(rng):
    from jax.experimental.sparse import BCOO

    a = sparse.coo_array(rng.normal(size=(100, 400)) * (rng.random((100, 400)) < 0.05))
    b, matrix = a @ (rng.normal(size=400) * (rng.random(400) < 0.05)), BCOO.from_scipy_sparse(a)
    return Case(
        lambda x: jnp.abs(x).sum(),
        np.zeros(400),
        lambda cp, x: (cp.norm1(x), [cp.norm(a @ x - b) <= 0.1]),
        {"ineq": lambda x: jnp.sqrt(jnp.sum((matrix @ x - b) ** 2)) - 0.1},
    )


@case
def peak_load_by_reduce_window(rng):
    load = rng.random(96)

    def cost(x):
        return jnp.sum(lax.reduce_window(load + x, -np.inf, lax.max, (8,), (8,), "VALID")) + x @ x

    return Case(
        cost,
        np.zeros(96),
        lambda cp, x: (
            cp.sum(cp.max(cp.reshape(load + x, (12, 8), "C"), axis=1)) + cp.sum_squares(x),
            [cp.sum(x) == 0],
        ),
        {"eq": jnp.sum},
    )


@case
def fit_in_a_p_norm(rng):
    a, y = regression(rng, 200, 10)
    return Case(
        lambda x: jnp.linalg.norm(a @ x - y, 1.5),
        np.zeros(10),
        lambda cp, x: cp.pnorm(a @ x - y, 1.5),
    )
