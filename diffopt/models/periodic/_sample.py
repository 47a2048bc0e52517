"""The pixels that the fit sees: all of a small image, a fixed number of a large one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from diffopt.models._images.pixels import choose_pixels
from diffopt.models.periodic._basis import Basis
from diffopt.models.periodic._regions import Regions

SAMPLE_SIZE = 32768


@dataclass(frozen=True)
class Sample:
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    terms: np.ndarray
    """The basis at these pixels."""
    regions: Regions

    @cached_property
    def single(self) -> np.ndarray:
        """The terms in single precision, which is enough for a step but not for a phase."""
        return self.terms.astype(np.float32)


def draw_sample(image: np.ndarray, valid: np.ndarray, basis: Basis) -> Sample:
    rows, columns = choose_pixels(valid, SAMPLE_SIZE)
    regions = Regions.of(rows, columns, image.shape)
    return Sample(rows, columns, image[rows, columns], basis.at(rows, columns), regions)
