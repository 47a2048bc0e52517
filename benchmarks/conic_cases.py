"""Large convex problems and matrix kinks, each beside its statement in CVXPY."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy.linalg import eigvalsh, norm, slogdet

from benchmarks.spellings import Case, variation


def _denoising(rng, size, ours, theirs):
    image = np.kron(rng.integers(0, 3, (8, 8)), np.ones((size // 8,) * 2)) / 2
    image += 0.2 * rng.normal(size=image.shape)
    return Case(
        lambda x: jnp.sum((x - image) ** 2) / 2 + 0.2 * ours(jnp, x),
        image,
        lambda cp, x: cp.sum_squares(x - image) / 2 + 0.2 * theirs(cp, x),
    )


def _isotropic(_, x):
    return jnp.sum(jnp.hypot(x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]))


def large():
    """The name, the case, and the largest share of CVXPY's time that it may take."""
    rng = np.random.default_rng(0)
    yield "total variation, 128 x 128", _denoising(rng, 128, variation, variation), 1
    yield "the same, isotropic", _denoising(rng, 128, _isotropic, lambda cp, x: cp.tv(x)), 1
    wide = rng.normal(size=(300, 600))
    signal = wide @ (rng.normal(size=600) * (rng.random(600) < 0.05)) + rng.normal(size=300)
    lasso = Case(
        lambda x: jnp.sum((wide @ x - signal) ** 2) / 2 + 30 * jnp.sum(jnp.abs(x)),
        np.zeros(600),
        lambda cp, x: cp.sum_squares(wide @ x - signal) / 2 + 30 * cp.norm1(x),
    )
    yield "lasso, 300 x 600", lasso, 1 / 3
    tall = rng.normal(size=(2000, 100))
    y = tall @ rng.normal(size=100) / 3 + rng.standard_t(2, 2000)
    quantile = Case(
        lambda x: jnp.sum(jnp.maximum(0.7 * (y - tall @ x), 0.3 * (tall @ x - y))),
        np.zeros(100),
        lambda cp, x: cp.sum(cp.maximum(0.7 * (y - tall @ x), 0.3 * (tall @ x - y))),
    )
    yield "quantile regression, 2000 x 100", quantile, 1 / 3
    labelled = np.sign(y)[:, None] * tall
    machine = Case(
        lambda x: jnp.sum(jax.nn.relu(1 - labelled @ x)) + x @ x / 2,
        np.zeros(100),
        lambda cp, x: cp.sum(cp.pos(1 - labelled @ x)) + cp.sum_squares(x) / 2,
    )
    yield "support vector machine, 2000 x 100", machine, 1 / 3
    yield "total variation, 512 x 512", _denoising(rng, 512, variation, variation), 1 / 2


def with_matrix_kinks():
    rng = np.random.default_rng(0)
    table, seen = rng.normal(size=(20, 3)) @ rng.normal(size=(3, 20)), rng.random((20, 20)) < 0.6
    completion = Case(
        lambda x: jnp.sum((seen * (x - table)) ** 2) / 2 + norm(x, "nuc"),
        0 * table,
        lambda cp, x: cp.sum_squares(cp.multiply(seen, x - table)) / 2 + cp.normNuc(x),
    )
    yield "a nuclear norm, 20 x 20", completion
    family = rng.normal(size=(30, 30, 11))
    family += family.swapaxes(0, 1).copy()
    fixed, moved = family[..., 0], family[..., 1:]
    largest = Case(
        lambda x: eigvalsh(fixed + moved @ x)[-1],
        np.zeros(10),
        lambda cp, x: cp.lambda_max(fixed + cp.reshape(moved.reshape(-1, 10) @ x, (30, 30), "C")),
    )
    yield "a largest eigenvalue, 30 x 30", largest
    covariance = np.cov(rng.normal(size=(20, 60)))

    def loss(xp, x, log_det):
        return xp.trace(covariance @ x) - log_det + 0.1 * xp.sum(xp.abs(x))

    graphical = Case(
        lambda z: loss(jnp, x := (z + z.T) / 2, slogdet(x)[1]),
        np.eye(20),
        lambda cp, _: loss(cp, x := cp.Variable((20, 20), symmetric=True), cp.log_det(x)),
        {"ineq": lambda z: -eigvalsh(z)},
    )
    yield "a graphical lasso, 20 x 20", graphical
