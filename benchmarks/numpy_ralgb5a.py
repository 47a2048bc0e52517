"""The peer: ralgb5a on NumPy, with every matrix operation as one BLAS call, in place."""

import numpy as np
from scipy.linalg.blas import dgemv, dger


def ralgb5a(evaluate, size, max_steps, dilation=4.0, step=10.0, shrink=1.0, xtol=1e-8, gtol=1e-12):
    """From zero, with `evaluate(x)` giving a value and a subgradient. Gives (best, steps)."""
    x, matrix = np.zeros(size), np.eye(size, order="F")
    best, old = evaluate(x)
    for nit in range(1, max_steps + 1):
        seen = dgemv(1.0, matrix, old, trans=1)
        direction = dgemv(1 / np.linalg.norm(seen), matrix, seen)
        distance = 0.0
        for trial in range(1, 502):
            x = x - step * direction
            distance += step
            value, new = evaluate(x)
            best = min(best, value)
            if np.linalg.norm(new) < gtol:
                return best, nit
            step *= 1.1 if trial % 3 == 0 else 1
            if direction @ new <= 0:
                break
        step *= shrink if trial == 1 else 1
        if distance * np.linalg.norm(direction) < xtol:
            break
        axis = dgemv(1.0, matrix, new - old, trans=1)
        axis /= np.linalg.norm(axis)
        matrix = dger(1 / dilation - 1, dgemv(1.0, matrix, axis), axis, a=matrix, overwrite_a=1)
        old = new
    return best, nit
