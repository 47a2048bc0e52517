"""Standard convex models, each in plain JAX as its field writes it: how many are proved convex."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax, nn
from jax.numpy import abs as modulus
from jax.numpy import diff, exp, log, maximum, sqrt
from jax.numpy.linalg import eigvalsh, norm, slogdet
from jax.scipy import special, stats

import diffopt
from benchmarks import spellings
from benchmarks.limits import Limits

N = 6
_RNG = np.random.default_rng(0)
A, Y = _RNG.normal(size=(30, N)), _RNG.normal(size=30)
SIGNS, ONES, COUNTS = np.sign(Y), 1.0 * (Y > 0), 1.0 * _RNG.poisson(2, 30)
C, P, COVARIANCE = _RNG.normal(size=N), _RNG.dirichlet(np.ones(N)), np.cov(A.T)
LOW_RANK, HOT = A[:2].T @ A[:2], np.eye(3)[_RNG.integers(3, size=30)]
CHANNEL, FAMILY = _RNG.dirichlet(np.ones(4), N).T, _RNG.normal(size=(4, 4, N))
POSITIVE = {"bounds": (0, None)}
SIMPLEX = POSITIVE | {"eq": lambda x: x.sum() - 1}


def r(x):
    return A @ x - Y


def scores(x):
    return A[:, :2] @ x.reshape(2, 3)


def risk(w):
    return w @ COVARIANCE @ w


def lqr(u):
    def step(state, push):
        state = spellings.STEP @ state + spellings.PUSH @ push
        return state, state @ COVARIANCE[:4, :4] @ state + 0.1 * push @ push

    return lax.scan(step, jnp.ones(4), u.reshape(3, 2))[1].sum()


def symmetric(x):
    return FAMILY @ x + (FAMILY @ x).T + 40 * np.eye(4)


def by_hand_logsumexp(z):
    return z.max() + log(exp(z - z.max()).sum())


def bernoulli(p):
    return -jnp.mean(ONES * log(p) + (1 - ONES) * log(1 - p))


MODELS = {
    # Statistics and learning
    "ridge": lambda x: r(x) @ r(x) + 0.1 * x @ x,
    "elastic net": lambda x: jnp.mean(r(x) ** 2) + norm(x, 1) + norm(x) ** 2,
    "square-root lasso": lambda x: sqrt(jnp.mean(jnp.square(r(x)))) + modulus(x).sum(),
    "group lasso": lambda x: norm(r(x)) ** 2 + norm(x.reshape(2, 3), axis=1).sum(),
    "generalised least squares": lambda x: (x - C) @ jnp.linalg.solve(COVARIANCE, x - C),
    "logistic, by log and exp": lambda x: log(1 + exp(-SIGNS * (A @ x))).sum(),
    "logistic, by log1p": lambda x: (jnp.log1p(exp(A @ x)) - ONES * (A @ x)).sum(),
    "logistic, by a sigmoid": lambda x: bernoulli(nn.sigmoid(A @ x)),
    "logistic, by Optax": lambda x: optax.sigmoid_binary_cross_entropy(A @ x, ONES).mean(),
    "softmax, by log_softmax": lambda x: -jnp.sum(HOT * nn.log_softmax(scores(x))),
    "softmax, by its log": lambda x: -jnp.sum(HOT * log(nn.softmax(scores(x)))),
    "Poisson regression": lambda x: jnp.sum(exp(A @ x) - COUNTS * (A @ x)),
    "gamma regression": lambda x: jnp.sum(A @ x + (1 + COUNTS) / exp(A @ x)),
    "probit": lambda x: -stats.norm.logcdf(SIGNS * (A @ x)).sum(),
    "Cox's model": lambda x: jnp.sum(log(jnp.cumsum(exp(A @ x))) - A @ x),
    "normal likelihood": lambda x: -stats.norm.logpdf(Y, A @ x, 2.0).sum(),
    "support vectors": lambda x: maximum(0, 1 - SIGNS * (A @ x)).mean() + x @ x,
    "their dual": (lambda x: x @ LOW_RANK @ x / 2 - x.sum(), {"bounds": (0, 1)}),
    "Huber": lambda x: optax.huber_loss(r(x)).sum(),
    "pseudo-Huber": lambda x: jnp.sum(sqrt(1 + r(x) ** 2) - 1),
    "log cosh": lambda x: log(jnp.cosh(r(x))).sum(),
    "expectiles": lambda x: jnp.sum(jnp.where(r(x) > 0, 0.8, 0.2) * r(x) ** 2),
    "a 3-norm": lambda x: jnp.sum(modulus(r(x)) ** 3) ** (1 / 3),
    "scaled lasso": (lambda x: r(x) @ r(x) / x[0] + x[0] + x[1:].sum(), POSITIVE),
    "mixture weights": (lambda x: -log(exp(A) @ x).sum(), SIMPLEX),
    "greatest entropy": (lambda x: jnp.sum(x * log(x)) + C @ x, SIMPLEX),
    "divergence from a prior": (lambda x: x @ log(x / P) + C @ x, SIMPLEX),
    "D-optimal design": (lambda x: -slogdet((A[:N, :3].T * x) @ A[:N, :3])[1], SIMPLEX),
    # Finance
    "Markowitz": (lambda w: risk(w) - C @ w, SIMPLEX),
    "a limit on volatility": (lambda w: -C @ w, {"ineq": lambda w: sqrt(risk(w)) - 1}),
    "tracking error": lambda w: sqrt((w - P).T @ COVARIANCE @ (w - P)) + norm(w, 1),
    "the variance of scenarios": (lambda w: jnp.var(A @ w) + jnp.std(A @ w), SIMPLEX),
    "variance by moments": lambda w: jnp.mean((A @ w) ** 2) - jnp.mean(A @ w) ** 2,
    "semivariance": lambda w: jnp.mean(jnp.minimum(A @ w, 0) ** 2) - C @ w,
    "value at risk, conditional": lambda w: w[0] + nn.relu(-A[:, 1:] @ w[1:] - w[0]).mean() / 0.05,
    "value at risk, entropic": lambda w: by_hand_logsumexp(-A @ w),
    "Kelly's bets": (lambda w: -jnp.mean(jnp.log1p(A @ w / 9)), SIMPLEX),
    "risk parity": (lambda w: risk(w) / 2 - P @ log(w), POSITIVE),
    "market impact": lambda w: jnp.sum(modulus(w - P) ** 1.5) - C @ w,
    "power utility": (lambda c: -jnp.sum(c ** (1 - 3) / (1 - 3)) - sqrt(c[0]), SIMPLEX),
    "Cobb and Douglas": (lambda c: -(c[0] ** 0.3) * c[1] ** 0.7, SIMPLEX),
    "a geometric mean": (lambda c: -(jnp.prod(c) ** (1 / N)), SIMPLEX),
    # Control and networks
    "a linear-quadratic regulator": lqr,
    "an ellipsoid at the end": (lambda u: norm(u, 1), {"ineq": lambda u: risk(u - C) - 1}),
    "least peak effort": (lambda u: norm(u, jnp.inf), {"eq": lambda u: A[:2] @ u - 1}),
    "queueing delay": (lambda f: jnp.sum(1 / (2 - f)), {"bounds": (0, 2)}),
    "traffic assignment": (lambda f: jnp.sum(f + 0.03 * f**5), SIMPLEX),
    "a robust linear program": (lambda x: C @ x, {"ineq": lambda x: A @ x + norm(x) - 1}),
    "the analytic centre": lambda x: -log(9 - A @ x).sum(),
    "a geometric program": lambda x: special.logsumexp(r(x)),
    "the least largest eigenvalue": lambda x: eigvalsh(symmetric(x))[-1],
    "a matrix inequality": (lambda x: C @ x, {"ineq": lambda x: -eigvalsh(symmetric(x))}),
    # Signals
    "trend filtering": lambda x: norm(x - C) ** 2 + norm(diff(x, 2), 1),
    "smoothed total variation": lambda x: jnp.sum((x - C) ** 2) + sqrt(diff(x) ** 2 + 1e-3).sum(),
    "a filter's stop band": lambda h: modulus(jnp.fft.rfft(h, 32)[6:]).max() - h.sum(),
    "its energy": lambda h: jnp.sum(modulus(jnp.fft.rfft(h, 32)[6:]) ** 2) - h.sum(),
    "water filling": (lambda p: -jnp.log2(1 + p / P).sum(), SIMPLEX),
    "a channel's capacity": (lambda p: C @ p - special.entr(CHANNEL @ p).sum(), SIMPLEX),
    "Richardson and Lucy": (lambda x: special.kl_div(COUNTS, exp(A) @ x).sum(), POSITIVE),
    "matrix completion": lambda x: norm(x.reshape(2, 3), "nuc") + norm((x - C)[::2]) ** 2,
}

NOT_CONVEX = {
    "an indefinite form": lambda x: x @ (COVARIANCE - np.eye(N)) @ x,
    "barely so": lambda x: x @ (LOW_RANK - 1e-9 * np.eye(N)) @ x,
    "a product": (lambda x: x[0] * x[1], POSITIVE),
    "its negative": (lambda x: -x[0] * x[1], POSITIVE),
    "the root of a shifted form": lambda x: sqrt(risk(x) + C @ x),
    "a reciprocal across 0": lambda x: jnp.sum(1 / x),
    "a cube across 0": lambda x: jnp.sum(x**3),
    "a half norm": lambda x: jnp.sum(sqrt(modulus(x))) ** 2,
    "a root too deep": lambda x: jnp.sum(x**4) ** 0.2,
    "a square over a square": (lambda x: x[0] ** 2 / x[1] ** 2, POSITIVE),
    "a ratio": (lambda x: x[0] / x[1], POSITIVE),
    "the square of a shifted norm": lambda x: (norm(x) - 1) ** 2,
    "the square of a maximum": lambda x: maximum(x[0], -2 * x[1]) ** 2,
    "a fixed charge": (lambda x: jnp.where(x > 0, 5 + x, 0).sum(), POSITIVE),
    "a cap": lambda x: jnp.minimum(x**2, 1).sum(),
    "Cauchy's loss": lambda x: jnp.log1p(r(x) ** 2).sum(),
    "squared error of a sigmoid": lambda x: jnp.sum((nn.sigmoid(A @ x) - ONES) ** 2),
    "a mixture's means": lambda x: -special.logsumexp(-((x - C) ** 2)),
    "the wrong entropy": (lambda x: -jnp.sum(x * log(x)), SIMPLEX),
    "a cross entropy in both": (lambda x: x[:3] @ log(x[3:]), SIMPLEX),
    "the middle of a sort": lambda x: jnp.median(x),
    "a held term": lambda x: jnp.sum((x - 2 * lax.stop_gradient(x)) ** 2),
    "outside a ball": (lambda x: C @ x, {"ineq": lambda x: 1 - risk(x)}),
    "on a sphere": (lambda x: C @ x, {"eq": lambda x: norm(x) - 1}),
    "the least eigenvalue": lambda x: eigvalsh(symmetric(x))[0],
    "the least singular value": lambda x: jnp.linalg.svdvals(x.reshape(2, 3))[-1],
}


def explained(model):
    fun, options = model if isinstance(model, tuple) else (model, {})
    return diffopt.explain(fun, P, **options)


def main():
    jax.config.update("jax_enable_x64", True)
    missed = {name: seen for name in MODELS if not (seen := explained(MODELS[name])).convex}
    for name, seen in missed.items():
        print(f"{name}: {seen.not_convex_at or seen.reason}")
    wrong = [name for name, model in NOT_CONVEX.items() if explained(model).convex]
    limits = Limits()
    limits.at_least(f"proved, of {len(MODELS)}", len(MODELS) - len(missed), 0.95 * len(MODELS))
    limits.at_most(f"wrongly proved {wrong}", len(wrong), 0)
    limits.enforce()


if __name__ == "__main__":
    main()
