"""Verdicts of default `minimize` where a false success is most likely.

    python -m benchmarks.hard_verdicts [CONVEX [OTHERS [FIRST SEED]]]

Seven in ten of the convex problems are fits in bad bases, with offsets, in both dtypes. Their
minima come from an exact orthogonal basis of the same floating-point columns. The rest are those
of `convex_edges`. The others start where the gradient misleads, and a success is held against
points around it.
"""

import collections
import functools
import sys
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import diffopt
from benchmarks import convex_edges
from benchmarks.limits import Limits
from diffopt._base.display import table

_ROWS = 24
_CONDITIONS = {"condition under 1e10": 1e10, "up to 1e15": 1e15, "beyond": np.inf}
"""With each column scaled to 1. Beyond 1e15 the columns are dependent but for their rounding."""
LOSSES = {
    "squares": lambda r: jnp.sum(r**2),
    "moduli": lambda r: jnp.sum(jnp.abs(r)),
    "largest": lambda r: jnp.max(jnp.abs(r)),
}


def bad_basis(rng):
    u, size = np.sort(rng.random(_ROWS)), rng.integers(2, 6)
    match rng.integers(4):
        case 0:
            return np.vander(1990 + rng.uniform(5, 60) * u, size)
        case 1:
            return np.vander(10 ** rng.uniform(9, 12.3) + 10 ** rng.uniform(3, 8) * u, min(size, 3))
        case 2:
            return u[:, None] + 10 ** -rng.uniform(4, 14) * rng.normal(size=(_ROWS, size))
    left, right = (np.linalg.qr(rng.normal(size=(rows, size)))[0] for rows in (_ROWS, size))
    return (left * np.geomspace(1, 10 ** -rng.uniform(4, 16), size)) @ right


def least_value(loss, matrix, y):
    exact, basis = np.vectorize(Fraction, [object]), []
    for column in *exact(matrix.astype(float)).T, exact(y.astype(float)):
        for earlier in basis:
            column = column - earlier * (earlier @ column / (earlier @ earlier or 1))
        basis.append(column)
    *columns, rest = np.array(basis, float)
    if loss == "squares":
        return rest @ rest
    q, unit = np.array([c / abs(c).max() for c in columns if c.any()]), abs(rest).max() or 1
    if loss == "moduli":
        return -unit * linprog(-rest / unit, A_eq=q, b_eq=0 * q[:, 0], bounds=(-1, 1)).fun
    rows = np.c_[np.vstack([q.T, -q.T]), -np.ones(2 * _ROWS)]
    return (
        unit
        * linprog(np.eye(len(q) + 1)[-1], rows, np.r_[rest, -rest] / unit, bounds=(None, None)).fun
    )


def fit(x, loss, matrix, y):
    return LOSSES[loss](matrix @ x - y)


def fit_verdict(seed):
    """Its row of the table, and what was found."""
    rng, dtype = np.random.default_rng(seed), np.float32 if seed % 5 == 4 else np.float64
    matrix, loss = bad_basis(rng).astype(dtype), [*LOSSES][seed % 3]
    y = np.sin(rng.uniform(1, 6) * np.linspace(0, 1, _ROWS)) + 0.1 * rng.normal(size=_ROWS)
    y = (10 ** rng.uniform(-4, 4) * (y + rng.choice([0, 100]))).astype(dtype)
    start = np.full(matrix.shape[1], rng.integers(2), dtype)
    result = diffopt.minimize(fit, start, args=(loss, matrix, y))
    least, columns = least_value(loss, matrix, y), matrix.astype(float)
    error, condition = abs(float(result.fun) - least), np.linalg.cond(columns / abs(columns).max(0))
    is_near = error <= 3 * np.finfo(dtype).eps ** 0.25 * float(LOSSES[loss](y.astype(float)))
    row = next(name for name, most in _CONDITIONS.items() if condition <= most)
    row = "float32" if dtype is np.float32 else row
    return row, _verdict(result, is_near), error > float(result.gap) + 1e-12 * least


def edge_verdict(seed):
    rng, dtype = np.random.default_rng(seed), np.float32 if seed % 4 == 3 else np.float64
    row, make = [
        ("infeasible", convex_edges.infeasible),
        ("unbounded", convex_edges.unbounded),
        ("matrix kinks", functools.partial(convex_edges.matrix_kink, dtype=dtype)),
    ][seed % 3]
    case = make(rng)
    result = diffopt.minimize(case.fun, case.start, **case.options)
    if case.status is not diffopt.Status.CONVERGED:
        is_proved = result.status is case.status and result.nit < 100
        return row, "solved" if is_proved else _verdict(result, False), np.isfinite(result.gap)
    error = abs(float(result.fun) - case.least)
    is_near = error <= np.finfo(dtype).eps ** 0.25 * max(
        abs(case.least), float(case.fun(case.start))
    )
    return row, _verdict(result, is_near), error > float(result.gap)


def _verdict(result, is_right):
    return "no success" if not result.success else "solved" if is_right else "false success"


def stationary(u, signs, powers):
    """A saddle, a maximum or an inflection at 0, in a bowl."""
    return sum(
        s * (abs(v) if p == 1 else v**p) + v**6 for v, s, p in zip(u, signs, powers, strict=True)
    )


def pole(u, signs, powers):
    size = jnp.sum(u**2) if signs[0] > 0 else jnp.sum(abs(u))
    return jnp.log(size) if powers[0] % 2 else -1 / size


def wall(u, signs, powers):
    return jnp.where(u @ u > 1, 10.0 ** (3 * powers[0]), u @ (1.0 * np.multiply(signs, powers)))


def other_verdict(seed):
    rng, kind = (
        np.random.default_rng(seed),
        [stationary, stationary, stationary, pole, wall][seed % 5],
    )
    size, weight = 2 + seed % 2, 10 ** rng.uniform(-3, 3)
    shape = (-1, *rng.choice([-1, 1], size - 1).tolist()), rng.integers(1, 5, size).tolist()
    shape = (rng.permutation(shape[0]).tolist(), shape[1])
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0] if rng.random() < 0.5 else np.eye(size)
    turn, centre = (
        turn / (unit := 10 ** rng.uniform(-2, 2)),
        unit * rng.choice([0, 1]) * rng.normal(size=size),
    )
    start = centre + (kind is not stationary) * unit * rng.uniform(-0.5, 0.5, size)
    result = diffopt.minimize(lambda x: weight * kind(turn @ (x - centre), *shape), start)
    ways = np.vstack([np.eye(size), -np.eye(size), rng.normal(size=(200, size))])
    around = turn @ (np.asarray(result.x) - centre) + np.vstack(
        [0 * ways[:1], 1e-3 * ways, 3e-2 * ways]
    )
    values = np.asarray(jax.vmap(lambda u: kind(u, *shape))(around))
    is_right = kind is not pole and values.min() >= values[0] - 1e-6
    return kind.__name__, _verdict(result, is_right), np.isfinite(result.gap)


def main(convex=10_000, others=1000, first=0):
    jax.config.update("jax_enable_x64", True)
    counts, limits = collections.defaultdict(collections.Counter), Limits()
    counts_of = {fit_verdict: 7 * convex // 10, edge_verdict: 3 * convex // 10}
    for judge, count in (counts_of | {other_verdict: others}).items():
        for seed in range(first, first + count):
            row, verdict, is_gap_false = judge(seed)
            counts[row].update({verdict: 1, "false gap": int(is_gap_false)})
            if (
                is_gap_false
                or verdict == "false success"
                or (verdict != "solved" and "under" in row)
            ):
                print(
                    f"{row}, seed {seed}: {verdict}",
                    "and a false gap" * bool(is_gap_false),
                    flush=True,
                )
    header = ["solved", "no success", "false success", "false gap"]
    print(
        table(
            ["problems", *header],
            [[row, *(str(c[h]) for h in header)] for row, c in counts.items()],
        )
    )
    for name in header[2:]:
        limits.at_most(name, sum(count[name] for count in counts.values()), 0)
    if fair := counts["condition under 1e10"]:
        limits.at_least(
            "solved under 1e10", fair["solved"] / sum(fair[h] for h in header[:3]), 0.99
        )
    limits.enforce()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
