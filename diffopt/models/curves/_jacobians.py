"""The Jacobians of the curve equations, derived by hand: (3.27)-(3.32) and (4.16)-(4.19).

They use NumPy alone and share no code with the model, so that `check_gradient` compares two
independent things. The misprints of the source are corrected.
"""

import numpy as np
from numpy.typing import ArrayLike

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(200)


def quadratic_jacobian(
    unknowns: ArrayLike, start: ArrayLike, end: ArrayLike, control: ArrayLike
) -> np.ndarray:
    """The 5 x 5 Jacobian of `quadratic_residuals`, which has the same arguments."""
    a, b, c, length, s_p = np.asarray(unknowns, float)
    angle = np.array([a / 3, b / 2, c, np.asarray(start, float)[2]])
    powers = np.array([3, 2, 1])
    jacobian = np.zeros((5, 5))
    jacobian[:3, :4] = _pose_rows(angle, powers, length)
    jacobian[3:, [0, 1, 2, 4]] = _pose_rows(angle, powers, s_p)[[0, 2]]
    return jacobian


def cubic_jacobian(unknowns: ArrayLike, start: ArrayLike, end: ArrayLike) -> np.ndarray:
    """The 4 x 4 Jacobian of `cubic_residuals`, which has the same arguments."""
    a, b, c, length = np.asarray(unknowns, float)
    _, _, start_angle, start_curvature = np.asarray(start, float)
    angle = np.array([a / 4, b / 3, c / 2, start_curvature, start_angle])
    curvature_row = [-(length**3), -(length**2), -length, -(3 * a * length**2 + 2 * b * length + c)]
    return np.vstack([_pose_rows(angle, np.array([4, 3, 2]), length), curvature_row])


def _pose_rows(angle: np.ndarray, powers: np.ndarray, length: float) -> np.ndarray:
    """How the misses in x, y and angle at `length` change with a, b, c and `length`.

    Each of a, b and c enters the angle times s^n / n, for its n in `powers`.
    """
    s, weights = length * (_NODES + 1) / 2, length * _WEIGHTS / 2
    terms = s[:, None] ** powers / powers
    along, last = np.polyval(angle, s), np.polyval(angle, length)
    return np.array(
        [
            [*(weights * np.sin(along)) @ terms, -np.cos(last)],
            [*-(weights * np.cos(along)) @ terms, -np.sin(last)],
            [*-(length**powers) / powers, -np.polyval(np.polyder(angle), length)],
        ]
    )
