"""Zhydkov's experiment of section 6.1: fit y = 1 + 2 x, among outliers, with each loss.

There are 100 points with unit normal noise, and each outlier is 10 too high.
"""

from functools import partial

import jax
import numpy as np

import diffopt
from diffopt import losses

jax.config.update("jax_enable_x64", True)

SHARES, TRIALS = (0.0, 0.1, 0.2, 0.3), 50
x = np.linspace(0, 1, 100)
random = np.random.default_rng(0)
noise = random.normal(size=(len(SHARES), TRIALS, len(x)))
is_outlier = random.random(noise.shape) < np.reshape(SHARES, (-1, 1, 1))
data = (1 + 2 * x + noise + 10 * is_outlier).reshape(-1, len(x))


def fit_lines(loss, starts):
    def fit_line(start, y):
        return diffopt.minimize(lambda line: loss(y - line[0] - line[1] * x), start).x

    return jax.vmap(fit_line)(starts, data)


lines = {"l2": fit_lines(losses.l2, np.zeros((len(data), 2)))}
lines["l1"] = fit_lines(losses.l1, lines["l2"])
# These three are not convex, so they start from the L1 line.
lines["trimmed"] = fit_lines(partial(losses.trimmed, outliers=0.4), lines["l1"])
lines["capped"] = fit_lines(losses.capped, lines["l1"])
lines["mixture"] = fit_lines(losses.mixture, lines["l1"])

print("Root mean square error of the line")
print("outliers", *(f"{share:6.0%}" for share in SHARES))
for name, line in lines.items():
    error = (np.asarray(line) - [1, 2]) @ [np.ones_like(x), x]
    by_share = np.sqrt(np.mean(error.reshape(len(SHARES), -1) ** 2, axis=1))
    print(f"{name:8}", *(f"{value:6.2f}" for value in by_share))
