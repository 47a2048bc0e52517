"""From the mask to a list in which one flaw is one entry."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from diffopt.models._images.filters import widened

_TRACE = 0.75
"""Of the mask's lowest score. Noise seldom reaches it, so a trail of it joins two marks."""


class Box(NamedTuple):
    """The pixels `image[top:bottom, left:right]`."""

    top: int
    left: int
    bottom: int
    right: int


@dataclass(frozen=True)
class Defect:
    """One flaw: marks that are within half a period of each other, or that a faint trail joins."""

    box: Box
    area: int
    """Pixels of the mask."""
    probability: float
    """The highest in the flaw."""
    score: float
    """The highest in the flaw. It still ranks defects whose probability rounds to 1."""


def list_defects(
    mask: np.ndarray, probability: np.ndarray, score: np.ndarray, gap: float
) -> list[Defect]:
    """The flaws, highest score first. Marks that are `gap` pixels apart are still one."""
    if not mask.any():
        return []
    joined = widened(score > _TRACE * score[mask].min(), max(1, round(gap / 2)))
    labels = ndimage.label(joined, structure=np.ones((3, 3)))[0]
    labels *= mask
    defects = []
    for label, window in enumerate(ndimage.find_objects(labels), start=1):
        if window:
            (rows, columns), inside = window, labels[window] == label
            defects.append(
                Defect(
                    Box(rows.start, columns.start, rows.stop, columns.stop),
                    int(inside.sum()),
                    float(probability[window][inside].max()),
                    float(score[window][inside].max()),
                )
            )
    return sorted(defects, key=lambda defect: -defect.score)
