"""The paper's 1000 x 1500 experiment (table 5.6): `regular.fit` against ralgb5a on NumPy.

python -m benchmarks.regular [paper | noisy | general]
"""

import sys
import time
from functools import partial

import jax
import numpy as np

import diffopt
from benchmarks.numpy_ralgb5a import ralgb5a
from benchmarks.timing import measure
from diffopt.models import regular


def matrix_with_defect(height: int = 1000, width: int = 1500) -> tuple[np.ndarray, np.ndarray]:
    """The matrix, with a 21 x 21 block raised by a fifth, and its ideal."""
    random = np.random.default_rng(2025)
    ideal = np.add.outer(256 * random.random(height), 256 * random.random(width))
    matrix = ideal.copy()
    matrix[height // 2 - 11 : height // 2 + 10, width // 2 - 11 : width // 2 + 10] *= 1.2
    return matrix, ideal


def numpy_r_algorithm(matrix: np.ndarray) -> tuple[float, int]:
    """The least sum of moduli and the iterations, with the paper's settings."""

    def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = matrix - x[: len(matrix), None] - x[len(matrix) :]
        signs = np.sign(residual)
        return np.vdot(signs, residual), -np.concatenate([signs.sum(1), signs.sum(0)])

    return ralgb5a(oracle, sum(matrix.shape), 1000, dilation=2, step=1, shrink=0.95, xtol=1e-6)


def paper() -> None:
    matrix, ideal = matrix_with_defect()
    ours = measure(partial(regular.fit, matrix))
    start = time.perf_counter()
    value, iterations = numpy_r_algorithm(matrix)
    seconds = time.perf_counter() - start
    error = np.abs(ours.value.ideal - ideal).max()
    print(f"regular.fit: {ours.warm:.3f} s, f = {ours.value.fun:.4f}, largest error {error:.0e}")
    print(f"r-algorithm on NumPy: {seconds:.1f} s, f = {value:.4f}, {iterations} iterations")
    print(f"ratio: {seconds / ours.warm:.0f}")


def noisy() -> None:
    matrix = matrix_with_defect()[0]
    matrix += np.random.default_rng(0).normal(0, 3, matrix.shape)
    cases = [
        ("whole numbers", matrix.round(), 1),
        *(("real numbers", matrix, p) for p in (1, 1.2, 2)),
    ]
    for name, values, p in cases:
        run = measure(partial(regular.fit, values, p), repeats=1)
        print(f"noise in {name}, p = {p}: {run.warm:.2f} s. {run.value.message}")


def general() -> None:
    """Why the fit has loops of its own: `minimize` on a matrix a hundredth of the size."""
    matrix = matrix_with_defect(100, 150)[0] + np.random.default_rng(0).normal(0, 3, (100, 150))
    start = tuple(map(np.zeros, matrix.shape))
    for p in 1, 1.2:
        own = measure(partial(regular.fit, matrix, p))
        with jax.enable_x64(True):
            solve = partial(diffopt.minimize, regular.objective, start, args=(matrix, p))
            other = measure(solve, repeats=1)
        excess = float(other.value.fun) / own.value.fun - 1
        print(f"p = {p}: fit {own.warm:.3f} s, minimize {other.warm:.2f} s and {excess:.0e} higher")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("paper", "noisy", "general"):
        {"paper": paper, "noisy": noisy, "general": general}[part]()
