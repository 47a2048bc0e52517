"""Curve fits: speed beside pyclothoids, success rates, and Zhydkov's experiment on starts.

python -m benchmarks.curve_fits [speed] [success] [starts]
"""

import sys

import jax
import numpy as np

from benchmarks.curve_cases import QUADRATICS, end_error, quadratic_data, random_ends
from benchmarks.timing import measure
from diffopt.models import curves


def errors(curve, ends, intervals):
    """By the independent quadrature, in slices that fit in memory."""
    curve = jax.tree.map(np.asarray, curve)
    slices = np.array_split(np.arange(len(ends)), 1 + len(ends) // 500)
    parts = [(jax.tree.map(lambda a, rows=rows: a[rows], curve), ends[rows]) for rows in slices]
    return np.concatenate([end_error(*part, intervals) for part in parts])


def speed(count=20_000):
    from pyclothoids import SolveG2

    starts, ends = random_ends(count, angle=1, curvature=1)
    fit, rows = jax.jit(jax.vmap(curves.fit_cubic)), np.hstack([starts, ends]).tolist()

    def peer():
        for row in rows:
            SolveG2(*row)

    ours, theirs = measure(lambda: fit(starts, ends), 20), measure(peer, 3)
    single = measure(lambda: curves.fit_cubic(starts[0], ends[0]), 100)
    print(f"{count} cubic fits, angles and curvatures in [-1, 1]: {ours.value.message}")
    print(f"  largest error       {errors(ours.value.curve, ends, 256).max():.1e}")
    print(f"  jit and vmap        {ours.warm / count * 1e6:.2f} us, compile {ours.compile:.1f} s")
    print(f"  pyclothoids SolveG2 {theirs.warm / count * 1e6:.2f} us")
    print(f"  ratio               {theirs.warm / ours.warm:.1f}")
    print(f"  one plain call      {single.warm * 1e6:.0f} us, compile {single.compile:.1f} s")


def success(count=10_000):
    starts, ends = random_ends(count, angle=np.pi, curvature=10)
    report("cubic, any angles, curvatures up to 10", curves.fit_cubic, starts, ends)
    few = count // 10
    controls = np.random.default_rng(1).uniform([0, -np.pi], [1, np.pi], (few, 2))
    report(
        "quadratic, any angles", curves.fit_quadratic, starts[:few, :3], ends[:few, :3], controls
    )


def report(name, function, *data):
    fit = jax.jit(jax.vmap(function))
    timing = measure(lambda: fit(*data), 1)
    fits, count = timing.value, len(data[0])
    solved = np.asarray(fits.success)
    lengths = np.asarray(fits.curve.length)[solved]
    print(f"{name}: {fits.message}, {timing.warm / count * 1e3:.2f} ms each")
    print(f"  largest error of a success {errors(fits.curve, data[1], 8192)[solved].max():.1e}")
    print(f"  length in chords: median {np.median(lengths):.2f}, largest {lengths.max():.1f}")


def starts():
    """Table 3.2. A start counts only if it leads to the S-shaped solution."""
    rng = np.random.default_rng(2020)
    for scale, units in (1, 1), (100, 1), (100, np.array([1e-6, 1e-4, 1e-2])):
        data, chord = quadratic_data(QUADRATICS[0], scale), scale * np.hypot(1, 0.29)
        print(f"data times {scale}, starts times {units}; of 100 for q = 1.2, 1.5, 2, 3")
        for width in 5, 25, 50, 100:
            guesses = [curves.Curve(k, chord) for k in rng.uniform(-width, width, (100, 3)) * units]
            counts = []
            for q in 1.2, 1.5, 2, 3:
                fits = [curves.fit_quadratic(*data, max_length=q * chord, guess=g) for g in guesses]
                lengths = np.array([fit.curve.length if fit.success else 0 for fit in fits])
                counts.append(int(np.sum(np.abs(lengths / scale - QUADRATICS[0][-1][-1]) < 1e-7)))
            print(f"  [-{width}, {width}]^3: {counts}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {"speed": speed, "success": success, "starts": starts}
    for name in sys.argv[1:] or parts:
        parts[name]()
