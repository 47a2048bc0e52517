"""Default `minimize` beside CVXPY with Clarabel, on convex problems that both can state."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from benchmarks.timing import measure
from diffopt._base.display import table


def cases():
    """The name, the start, and the objective for JAX and for CVXPY."""
    rng = np.random.default_rng(0)
    image = np.kron(rng.integers(0, 3, (8, 8)), np.ones((16, 16))) / 2
    image += 0.2 * rng.normal(size=image.shape)

    def variation(xp, x):
        return xp.sum(xp.abs(x[1:] - x[:-1])) + xp.sum(xp.abs(x[:, 1:] - x[:, :-1]))

    def isotropic(x):
        return jnp.sum(jnp.hypot(x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]))

    yield (
        "total variation, 128 x 128",
        image,
        lambda x: jnp.sum((x - image) ** 2) / 2 + 0.2 * variation(jnp, x),
        lambda x: cp.sum_squares(x - image) / 2 + 0.2 * variation(cp, x),
    )
    yield (
        "the same, isotropic",
        image,
        lambda x: jnp.sum((x - image) ** 2) / 2 + 0.2 * isotropic(x),
        lambda x: cp.sum_squares(x - image) / 2 + 0.2 * cp.tv(x),
    )
    wide = rng.normal(size=(300, 600))
    signal = wide @ (rng.normal(size=600) * (rng.random(600) < 0.05)) + rng.normal(size=300)
    yield (
        "lasso, 300 x 600",
        np.zeros(600),
        lambda x: jnp.sum((wide @ x - signal) ** 2) / 2 + 30 * jnp.sum(jnp.abs(x)),
        lambda x: cp.sum_squares(wide @ x - signal) / 2 + 30 * cp.norm1(x),
    )
    tall = rng.normal(size=(2000, 100))
    y = tall @ rng.normal(size=100) / 3 + rng.standard_t(2, 2000)
    yield (
        "quantile regression, 2000 x 100",
        np.zeros(100),
        lambda x: jnp.sum(jnp.maximum(0.7 * (y - tall @ x), 0.3 * (tall @ x - y))),
        lambda x: cp.sum(cp.maximum(0.7 * (y - tall @ x), 0.3 * (tall @ x - y))),
    )
    labelled = np.sign(y)[:, None] * tall
    yield (
        "support vector machine, 2000 x 100",
        np.zeros(100),
        lambda x: jnp.sum(jax.nn.relu(1 - labelled @ x)) + x @ x / 2,
        lambda x: cp.sum(cp.pos(1 - labelled @ x)) + cp.sum_squares(x) / 2,
    )


def with_cvxpy(objective, shape):
    return cp.Problem(cp.Minimize(objective(cp.Variable(shape)))).solve(solver="CLARABEL")


def main():
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, start, ours, theirs in cases():
        own = measure(functools.partial(diffopt.minimize, ours, start), repeats=2)
        peer = measure(functools.partial(with_cvxpy, theirs, start.shape), repeats=1)
        outcome = "certified" if own.value.certified else str(own.value.status), str(own.value.nit)
        times = (f"{seconds:.2f}" for seconds in (own.warm, peer.warm, own.compile))
        rows.append([name, *outcome, f"{own.value.fun / peer.value - 1:.0e}", *times])
    print(table(["problem", "outcome", "steps", "above CVXPY", "s", "CVXPY s", "compile s"], rows))


if __name__ == "__main__":
    main()
