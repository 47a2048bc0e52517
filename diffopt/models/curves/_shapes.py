"""What the curvature along a contour may do, as conditions on its Bernstein coefficients.

A polynomial changes sign, or direction, no more often than these do.
"""

from typing import Any, Literal

import numpy as np

Shape = Literal["monotone", "convex", "s"]
_SHAPES = "monotone", "convex", "s"


def require_shape(shape: Any, closed: bool) -> None:
    if shape not in (None, *_SHAPES):
        raise ValueError(f'shape must be "monotone", "convex", "s" or None, not {shape!r}')
    if closed and shape in ("monotone", "s"):
        raise ValueError(f'A closed contour can be "convex", but not {shape!r}')


def wanted_signs(shape: Shape, curvatures: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Those nearest to a contour's own, which has a row of four coefficients for each piece: the
    signs of the coefficients, or for "monotone" those of the three changes between them."""
    turns = (curvatures * lengths[:, None]).ravel()
    if shape == "monotone":
        s = (np.cumsum(lengths)[:, None] + lengths[:, None] * np.linspace(-1, 0, 4)).ravel()
        return np.full((len(lengths), 3), np.copysign(1, turns @ (s - lengths.sum() / 2)))
    if shape == "convex":
        return np.full(curvatures.shape, np.copysign(1, turns.sum()))
    agreement = 2 * np.cumsum(turns) - turns.sum()
    last = np.argmax(abs(agreement[:-1]))
    signs = np.copysign(1, agreement[last]) * np.where(np.arange(turns.size) <= last, 1, -1)
    return signs.reshape(-1, 4)


def limited(shape: Shape, curvatures: Any) -> Any:
    """What those signs are of."""
    return curvatures[:, 1:] - curvatures[:, :-1] if shape == "monotone" else curvatures


def has_shape(shape: Shape, samples: np.ndarray, negligible: float) -> bool:
    """From the curvature in order along a contour."""
    if shape == "monotone":
        return min(np.ptp(k - np.maximum.accumulate(k)) for k in (samples, -samples)) <= negligible
    changes = np.count_nonzero(np.diff(np.sign(samples[abs(samples) > negligible])))
    return changes == (shape == "s")
