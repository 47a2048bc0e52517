"""The verdict on an image of a regular structure."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from diffopt.models._images.detection import Criterion, Detection, compare
from diffopt.models._images.grey import standardise
from diffopt.models.regular._fit import fit


def detect(
    image: ArrayLike,
    *,
    ignore: ArrayLike | None = None,
    threshold: float = 0.99,
    reference: Iterable[Detection] | None = None,
) -> Detection:
    """Find the defects in an image whose ideal is a row profile plus a column profile.

    The profiles need not be periodic, but must lie along the image's sides. The fit is that of
    p = 1. The arguments and the result are those of `periodic.detect`.
    """
    criterion = Criterion.of(threshold, reference)
    standard = standardise(image, ignore)
    found = fit(np.where(standard.valid, standard.image, np.nan))
    return compare(standard, found.ideal, criterion, "regular")
