"""`fit_within` on seeded outlines of lines, arcs and spirals, tessellated as CAD does it.

python -m benchmarks.outlines [COUNT [FIRST SEED]]

A side has only its ends. An arc has equal chords, and a spiral chords of equal sag, which is from a
tenth of the tolerance to one and a half. A third of the outlines have corners too.
"""

import sys
import time

import jax
import numpy as np
from scipy.spatial import KDTree

from benchmarks.limits import Limits
from diffopt.models import curves

_SAMPLES = 2000


def drawn(elements, sag, digits=9):
    """From rows of (corner before it, length, first and last curvature): the vertices, and the true
    outline as a fine polyline."""
    vertices, fine, angle = [np.zeros(1, complex)], [np.zeros(1, complex)], 0.3
    for corner, length, first, last in elements:
        s = np.linspace(0, length, 2 * _SAMPLES + 1)
        angles = angle + corner + first * s + (last - first) * s**2 / (2 * length)
        weights = np.sqrt(abs(first + (last - first) * s / length) / (8 * sag))
        chords = np.r_[0, np.cumsum(weights[1:] + weights[:-1])] * s[1] / 2
        count = max(int(np.ceil(chords[-1])), 1)
        ends = (
            np.interp(np.arange(1, count + 1) / count * chords[-1], chords, s)
            if count > 1
            else s[-1:]
        )
        nodes, gauss = np.polynomial.legendre.leggauss(20)
        at = np.r_[ends, s[2::2]][:, None] * (nodes + 1) / 2
        turned = angle + corner + first * at + (last - first) * at**2 / (2 * length)
        points = fine[-1][-1] + np.r_[ends, s[2::2]] * (np.exp(1j * turned) @ gauss) / 2
        vertices.append(points[:count])
        fine.append(points[count:])
        angle = angles[-1]
    vertices, fine = (np.concatenate(parts) for parts in (vertices, fine))
    return np.c_[vertices.real, vertices.imag].round(digits), np.c_[fine.real, fine.imag]


def outline(seed):
    """The vertices, the true outline, the tolerance, and whether it is closed."""
    random = np.random.default_rng(seed)
    size, has_corners, closed = 10 ** random.uniform(-1, 3), seed % 3 == 0, seed % 2 == 0
    tolerance, elements = size * 10 ** random.uniform(-4.3, -3), []
    turns = random.choice([-1, 1], 6) * random.uniform(0.25, 1.8, 6)
    turns = (
        np.pi * random.dirichlet([4] * random.integers(2, 4))
        if closed
        else turns[: random.integers(2, 7)]
    )
    for turn in turns:
        if random.random() < 0.8:
            elements.append((0, size * random.uniform(0.1, 2), 0, 0))
        k = np.sign(turn) / (size * 10 ** random.uniform(-1.5, 0))
        if has_corners and random.random() < 0.4:
            elements.append((turn, size * random.uniform(0.1, 1), 0, 0))
        elif random.random() < 0.65:
            elements.append((0, turn / k, k, k))
        else:
            elements += [(0, turn / k / 2, *ends) for ends in ((0, k), (k, k), (k, 0))]
    # Twice half a turn closes a loop.
    digits = int(np.ceil(-np.log10(tolerance))) + random.choice([2, 6])
    points, fine = drawn(elements * (1 + closed), tolerance * random.uniform(0.1, 1.5), digits)
    return points[: len(points) - closed], fine, tolerance, closed


def distances(points, line):
    """From a polyline."""
    nearest, found = KDTree(line).query(points, k=3)[1].T, []
    for first in *np.maximum(nearest - 1, 0), *np.minimum(nearest, len(line) - 2):
        edge, offset = line[first + 1] - line[first], points - line[first]
        share = np.clip(np.sum(offset * edge, 1) / np.maximum(np.sum(edge**2, 1), 1e-300), 0, 1)
        found.append(np.hypot(*(offset - share[:, None] * edge).T))
    return np.min(found, axis=0)


def traced(contour, samples=_SAMPLES):
    """Points and curvatures from the pieces' coefficients alone, by Simpson's rule."""
    stack, lines, curvatures = jax.device_get(contour._stack), [], []
    for (x, y, angle), k, length in zip(stack.start, stack.coefficients, stack.length, strict=True):
        s = np.linspace(0, length, 2 * samples + 1)
        tangent = np.exp(1j * (angle + np.polyval(np.polyint(k), s)))
        steps = (tangent[:-1:2] + 4 * tangent[1::2] + tangent[2::2]) * s[1] / 3
        lines.append(x + 1j * y + np.cumsum(steps))
        curvatures.append(np.polyval(k, s))
    line = np.r_[complex(*stack.start[0, :2]), *lines]
    return np.c_[line.real, line.imag], np.array(curvatures)


def apart(contour, truth):
    line = traced(contour)[0]
    return max(distances(line[::10], truth).max(), distances(truth[::10], line).max())


def main(count=200, first=0):
    jax.config.update("jax_enable_x64", True)
    errors, seconds = [], []
    for seed in range(first, first + count):
        points, truth, tolerance, closed = outline(seed)
        began = time.perf_counter()
        fit = curves.fit_within(points, tolerance, closed)
        seconds.append(time.perf_counter() - began)
        error = apart(fit.contour, truth) / tolerance
        errors += [error] * bool(fit.success)
        if not fit.success or error > 5:
            print(f"seed {seed}: {error:.3g} tolerances off; {fit.message[:70]}")
    print(f"Median: {np.median(errors):.2f} tolerances off, in {np.median(seconds):.2f} s")
    limits = Limits()
    limits.at_least("share of successes", len(errors) / count, 0.98)
    limits.at_most("tolerances between a success and the true outline", max(errors), 5)
    limits.enforce()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
