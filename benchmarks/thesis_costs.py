"""The costs of the r-algorithm in Zhydkov's tables 3.3, 3.4, 4.1 and 5.2 to 5.4, beside his.

    python -m benchmarks.thesis_costs [curves | matrices]

Each problem is stated in the thesis's own unknowns and units. A cost is steps / evaluations.
"""

import functools
import math
import sys

import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from diffopt._base.display import table
from diffopt.models import curves, regular
from diffopt.solvers import RAlgorithm, SwitchingField

_ANGLE_SAMPLES = np.arange(1, 201) / 200


def cost(result):
    return f"{int(result.nit)} / {int(result.nfev)}" + (
        "" if result.success else f", {result.status}"
    )


def misfit(x, start, end, control, longest):
    if control is None:
        return jnp.sum(jnp.abs(curves.cubic_residuals(x, start, end)))
    return jnp.sum(jnp.abs(curves.quadratic_residuals(x, start, end, control)))


def limits(x, start, end, control, longest):
    """(3.17) to (3.19), or (4.8) and (4.9)."""
    chord, curvature = jnp.linalg.norm(end[:2] - start[:2]), jnp.append(x[:3], start[3:])
    angles = start[2] + jnp.polyval(jnp.polyint(curvature), x[3] * _ANGLE_SAMPLES)
    own = [] if control is None else [jnp.abs(control[0] - start[0]) - x[4], x[4] - x[3]]
    return [chord - x[3], x[3] - longest * chord, *own, jnp.abs(angles) - math.pi / 2]


def curve_cost(solver, start, end, control=None, longest=1.2):
    """From a straight line. The count has the evaluations of the limits in it."""
    start, end = np.array(start, float), np.array(end, float)
    x0 = [0, 0, 0, np.linalg.norm(end[:2] - start[:2]), *([] if control is None else control[:1])]
    args = start, end, None if control is None else np.array(control), longest
    result = diffopt.minimize(misfit, x0, SwitchingField(solver), args=args, ineq=limits)
    return cost(result) if result.fun < 0.01 else "no solution"


def s_curve(scale):
    return (0, 2.46 * scale, 0), (scale, 2.75 * scale, 0), (0.7 * scale, math.radians(12))


def cubic_ends(scale, curvatures):
    return (0, 2 * scale, math.pi / 18, curvatures[0]), (
        3 * scale,
        4 * scale,
        math.pi / 36,
        curvatures[1],
    )


def curve_rows():
    slow, quick = (functools.partial(RAlgorithm.classic, a, 1, q) for a, q in [(1.5, 1), (2, 0.95)])
    plain = functools.partial(RAlgorithm.classic, 2, 1, 1)
    for name, case, solver, problem, published in [
        ("3.3", "dilation 1.5", slow, s_curve(1), {1e-4: (133, 172), 1e-12: (371, 477)}),
        ("3.3", "dilation 2", quick, s_curve(1), {1e-4: (79, 149), 1e-12: (190, 311)}),
        ("3.4", "chord near 1", quick, s_curve(1), {1e-5: (84, 158), 1e-9: (137, 231)}),
        ("3.4", "chord near 100", quick, s_curve(100), {1e-5: (204, 686), 1e-9: (258, 769)}),
        ("4.1", "(4.31)", plain, cubic_ends(10, (0, 0)), {1e-6: (163, 469), 1e-10: (242, 696)}),
        ("4.1", "(4.33)", plain, cubic_ends(1, (0, 0)), {1e-6: (103, 132), 1e-10: (154, 201)}),
        (
            "4.1",
            "(4.32)",
            plain,
            cubic_ends(10, (0.1, -0.05)),
            {1e-6: (254, 995), 1e-10: (314, 1107)},
        ),
        (
            "4.1",
            "(4.34)",
            plain,
            cubic_ends(1, (0.01, -0.005)),
            {1e-6: (102, 146), 1e-10: (151, 211)},
        ),
    ]:
        for xtol, (steps, evaluations) in published.items():
            found = curve_cost(solver(xtol=xtol), *problem)
            yield [name, f"{case}, xtol {xtol:g}", found, f"{steps} / {evaluations}"]


def matrix_misfit(x, matrix, p, is_balanced):
    """(5.21) to (5.24)."""
    rows, columns = x
    sizes = jnp.abs(matrix - rows[:, None] - columns) ** p
    return jnp.sum(sizes) + is_balanced * jnp.abs(regular.imbalance(x)) ** p


def matrix_rows():
    """The thesis's are the medians of five random matrices, and these of three."""
    for name, shape, scale, p, is_balanced, shrink, published in [
        ("5.2", (400, 600), 10, 2, True, 0.95, "457 / 702"),
        ("5.2", (400, 600), 10, 1, True, 0.95, "412 / 502"),
        ("5.3", (400, 600), 256, 2, False, 0.9, "299 / 595"),
        ("5.3", (400, 600), 256, 2, True, 0.9, "286 / 573"),
        ("5.4", (1000, 1500), 256, 2, False, 0.9, "301 / 612"),
        ("5.4", (1000, 1500), 256, 2, True, 0.9, "303 / 614"),
    ]:
        solver, results = RAlgorithm.classic(2, 1, shrink, xtol=1e-6), []
        for random in map(np.random.default_rng, range(3)):
            matrix = np.add.outer(*(scale * random.random(length) for length in shape))
            start, args = tuple(map(np.zeros, shape)), (matrix, p, is_balanced)
            results.append(diffopt.minimize(matrix_misfit, start, solver, args=args))
        case = f"{shape[0]} x {shape[1]}, p = {p}" + ", balanced" * is_balanced
        yield [name, case, cost(sorted(results, key=lambda result: int(result.nit))[1]), published]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {"curves": curve_rows, "matrices": matrix_rows}
    rows = [row for part in sys.argv[1:] or parts for row in parts[part]()]
    print(table(["table", "case", "RAlgorithm.classic", "the thesis"], rows))
