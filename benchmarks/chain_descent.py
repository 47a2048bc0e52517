"""Why `fit_within` has a loop of its own: its two stages beside the same problems for `minimize`.

python -m benchmarks.chain_descent

Both move the same pieces on the points of a wavy loop, and keep them joined. For `minimize` each
point's place on its piece is an unknown too. It is timed until it is within 1% of the loop's value.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from benchmarks.limits import Limits
from benchmarks.timing import measure
from diffopt.models.curves import _chain, _fewest_pieces
from diffopt.models.curves._chain_descent import Fitted, curvature_changes
from diffopt.models.curves._first_chain import first_chain
from diffopt.models.curves._quadrature import gauss
from diffopt.models.curves._stretches import Stretch

_TOLERANCE, _MAX_STEPS = 1e-4, 300
_NODES, _WEIGHTS = gauss(8)


def poses(rows, shares):
    """x, y and the angle of each row at its share."""
    lengths, at = jnp.exp(rows[:, _chain.LOG_LENGTH]), jnp.outer(shares, np.r_[_NODES, 1])
    terms = lengths[:, None] * (rows[:, _chain.CURVATURE] @ _chain._TURNS.T)
    angles = rows[:, _chain.ANGLE, None] + sum(terms[:, k, None] * at**k for k in range(1, 5))
    steps = jnp.stack([wave(angles[:, :-1]) @ _WEIGHTS for wave in (jnp.cos, jnp.sin)], 1)
    return jnp.c_[rows[:, :2] + (lengths * shares)[:, None] * steps, angles[:, -1]]


def minimize_until(value, stage, stretch, start):
    """The seconds that it takes, and whether it gets there."""
    piece, shares = _chain.located(start.chain, start.places)
    points, ends = np.c_[stretch.points.real, stretch.points.imag], np.ones(len(start.chain))

    def squared_ratios(x):
        return jnp.sum((poses(x[0][piece], x[1])[:, :2] - points) ** 2, axis=1) / _TOLERANCE**2

    def gaps(x):
        return jnp.c_[poses(x[0], ends), x[0][:, 6]] - jnp.roll(x[0][:, :4], -1, axis=0)

    turns = np.zeros((len(ends), 4))
    turns[:, 2] = 2 * np.pi * np.rint(gaps([start.chain])[:, 2] / (2 * np.pi))
    fun, ineq, goal = {
        "nearest": (lambda x: squared_ratios(x).max(), None, (1.01 * value) ** 2),
        "fairest": (
            lambda x: jnp.abs(curvature_changes(x[0])).sum(),
            lambda x: squared_ratios(x) - 1,
            1.01 * value,
        ),
    }[stage]
    began = time.perf_counter()
    result = diffopt.minimize(
        fun,
        (start.chain, shares),
        diffopt.solvers.InteriorPoint(),
        eq=lambda x: gaps(x) - turns,
        ineq=ineq,
        max_steps=_MAX_STEPS,
        callback=lambda step: step.fun <= goal and step.violation < _TOLERANCE / 100,
    )
    is_there = result.status is diffopt.Status.INTERRUPTED or result.fun <= goal
    return time.perf_counter() - began, bool(is_there)


@np.errstate(all="ignore")
def main():
    jax.config.update("jax_enable_x64", True)
    limits = Limits()
    for count, waves in (120, 3), (1200, 9):
        t = np.linspace(0, 2 * np.pi, count, endpoint=False)
        points = np.exp(1j * t) * (1 + 0.6 / waves * np.cos(waves * t) + 0.1 * np.sin(2 * t))
        stretch = Stretch(points, True, _TOLERANCE, np.inf, (None, None), (False, False))
        first = Fitted.of(stretch, *first_chain(stretch))
        nearest = measure(functools.partial(_fewest_pieces._closest, stretch, first), 2)
        grown = _fewest_pieces._grown(stretch, nearest.value, lambda: None)
        fairest = measure(functools.partial(_fewest_pieces._all_faired, stretch, grown), 2)
        for stage, start, own, value in [
            ("nearest", first, nearest, _fewest_pieces._worst(stretch, nearest.value).max()),
            ("fairest", grown, fairest, _fewest_pieces._variations(fairest.value).sum()),
        ]:
            seconds, is_there = minimize_until(value, stage, stretch, start)
            print(
                f"{count} points, {stage}: {own.warm:.2f} s; minimize {seconds:.2f} s",
                "" if is_there else "and not there",
            )
            limits.at_least(f"{count} points, {stage}: times as fast", seconds / own.warm, 5)
    limits.enforce()


if __name__ == "__main__":
    main()
