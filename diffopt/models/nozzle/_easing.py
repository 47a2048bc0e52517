"""From a wall that breaks the limits to a gentler one that meets them.

A coarse grid cannot see the ripples that break a limit on a fine one, so no gradient on it leads
back. But a wall that narrows everywhere keeps the water under pressure, and a little of that is
enough.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter1d

_BLUR = 1 / 32
"""In nozzle lengths."""
_SHARES = *4.0 ** np.arange(-4, 1), 1.5
_BISECTIONS = 3


def eased(slopes: np.ndarray, is_allowed: Callable[[np.ndarray], bool]) -> np.ndarray:
    """The first allowed wall on the way to an even taper, and then on towards a pipe. The wall
    itself, if there is none."""
    blurred = gaussian_filter1d(slopes, max(_BLUR * slopes.size, 0.5))

    def at(share: float) -> np.ndarray:
        rounded = slopes + min(10 * share, 0.5) * (blurred - slopes)
        return max(1 - share, 0) * rounded + min(share, 2 - share) * slopes.mean()

    near = 0.0
    for far in () if is_allowed(slopes) else _SHARES:
        if is_allowed(at(far)):
            for _ in range(_BISECTIONS):
                middle = (near + far) / 2
                near, far = (near, middle) if is_allowed(at(middle)) else (middle, far)
            return at(far)
        near = far
    return slopes
