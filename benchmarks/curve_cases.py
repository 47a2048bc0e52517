"""Reference curves, and a quadrature that shares nothing with the model.

The data are from chapters 3 and 4 of Zhydkov's thesis (2025). The solutions are exact to the
digits shown; the thesis has them to about 1e-4, from a trapezoid rule.
"""

import numpy as np

# start, end, control (x, degrees), and the solution (a, b, c, S). The end angles are 0.
QUADRATICS = [
    ((0, 2.46), (1, 2.75), (0.7, 12), (7.92784844, -11.40602952, 3.07545998, 1.05561567)),
    ((0, 2.46), (1, 2.75), (0.7, 16), (4.08983460, -7.36225318, 2.36306765, 1.05110064)),
    ((0, 2.46), (1, 2.75), (0.7, 8), (11.53009252, -15.25187288, 3.76347146, 1.06303045)),
    ((0, 2.95), (2.16, 2.46), (0.7, -12), (0.53977088, -0.66691609, -0.15171481, 2.23124469)),
    ((0, 2.95), (2.16, 2.46), (0.7, -8), (0.97380297, -1.65372740, 0.22100102, 2.24390657)),
    ((2.16, 2.46), (6.38, 2.75), (5, 4), (0.02142108, -0.13662371, 0.16121858, 4.23268328)),
    ((2.16, 2.46), (6.38, 2.75), (5, 2), (0.05718107, -0.28814645, 0.26825922, 4.23724742)),
]
LOOPED_LENGTHS = (2.42491638, 2.69810925, 2.89467791)
"""The first row's other solutions, table 3.1."""

CUBIC_ENDS = (0, 1, np.radians(10), 0), (3, 2, np.radians(5), 0)
CUBIC_SOLUTION = (0.22146443, -1.04307540, 1.07430059, 3.18855440)

CENTRAL_BODY = np.array(
    [
        [-216.680000, 78.840891],
        [-199.388394, 82.662538],
        [-182.333640, 92.146215],
        [-170.482179, 102.580692],
        [-147.849809, 117.679087],
        [-120.476549, 134.114910],
        [-114.176480, 140.646664],
        [-93.151429, 150.726455],
        [-81.003369, 156.694929],
        [-64.809795, 162.158593],
        [-48.383973, 166.193093],
        [-31.324910, 168.943913],
        [-14.712846, 170.439555],
        [0.000000, 170.830030],
    ]
)
"""The 14 measured points of section 4.4. The contour is level at both ends."""


def quadratic_data(row, scale=1.0):
    """The arguments of `fit_quadratic` for a row of QUADRATICS."""
    start, end, (x, degrees), _ = row
    poses = [(scale * point[0], scale * point[1], 0.0) for point in (start, end)]
    return *poses, (scale * x, np.radians(degrees))


def reached(curve, s=None, intervals=2048):
    """(x, y, angle, curvature) at s, or at the end, by Romberg's rule. `curve` may be a batch."""
    from scipy.integrate import romb

    s = np.asarray(curve.length if s is None else s, float)
    along = s[..., None] * np.linspace(0, 1, intervals + 1)
    start = np.asarray(curve.start, float)
    turn = curvature = 0
    coefficients = np.moveaxis(np.asarray(curve.coefficients, float), -1, 0)[..., None]
    for power, coefficient in zip(range(len(coefficients), 0, -1), coefficients, strict=True):
        turn = (turn + coefficient / power) * along
        curvature = curvature * along[..., -1:] + coefficient
    angle = start[..., 2:] + turn
    x, y = (s * romb(wave(angle), 1 / intervals) for wave in (np.cos, np.sin))
    return np.stack([start[..., 0] + x, start[..., 1] + y, angle[..., -1], curvature[..., 0]], -1)


def end_error(curve, end, intervals=2048):
    """The largest miss in the end's conditions. Angles count as directions."""
    end = np.asarray(end, float)
    miss = reached(curve, intervals=intervals)[..., : end.shape[-1]] - end
    miss[..., 2] = np.angle(np.exp(1j * miss[..., 2]))
    return np.abs(miss).max(axis=-1)


def random_ends(count, angle, curvature, seed=0):
    """Starts and ends a unit chord apart, with angles and curvatures up to the given sizes."""
    starts, ends = np.random.default_rng(seed).uniform(-1, 1, (2, count, 4))
    sizes = [0, 0, angle, curvature]
    return starts * sizes, ends * sizes + [1, 0, 0, 0]
