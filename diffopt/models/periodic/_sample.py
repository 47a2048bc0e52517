"""The pixels that the fit sees: all of a small image, a fixed number of a large one."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from diffopt.models._images.pixels import choose_pixels
from diffopt.models.periodic._basis import Basis
from diffopt.models.periodic._regions import Regions

_SAMPLE_SIZE = 32768
_BLOCK = 36864
"""Room for a sample, whose size is not exact. A trimmed loss must see all of it at once."""


@dataclass(frozen=True)
class Sample:
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    terms: np.ndarray
    """The basis at these pixels."""
    single: np.ndarray
    """The same in single precision, which is enough for a step but not for a phase."""
    regions: Regions

    def of(self, image: np.ndarray) -> "Sample":
        return replace(self, values=image[self.rows, self.columns])


def draw_sample(image: np.ndarray, valid: np.ndarray, basis: Basis) -> Sample:
    rows, columns = choose_pixels(valid, _SAMPLE_SIZE)
    terms, regions = basis.at(rows, columns), Regions.of(rows, columns, image.shape)
    return Sample(rows, columns, image[rows, columns], terms, terms.astype(np.float32), regions)


def padded(values: np.ndarray, mode: Literal["constant", "wrap"] = "constant") -> np.ndarray:
    """To whole blocks of pixels, so that all images share one compilation."""
    widths = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % _BLOCK)]
    return np.pad(values.astype(np.float32), widths, mode)
