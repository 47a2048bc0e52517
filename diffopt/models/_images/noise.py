"""How high noise alone takes a filter's response."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf, ndtr

from diffopt.models._images.pixels import Pixels, neighbour_steps

_EFFICIENCY = 0.25
"""The degrees of freedom of `centre_and_spread`, for each independent value."""
_STEPS_KEPT, _VARIANCE_KEPT = 0.8, 0.6787
"""The share of a normal sample below a cap, and the share of the variance that the cap leaves."""
_SPLIT = 0.45
_SHOULDER, TAIL = 1.3, 2.8
"""The normal deviates at which the spread and the weight of the tails are measured."""
_TAIL_ERROR = 2.5
"""Half the standard error of the quantile at `TAIL`, times the root of the sample's size."""


@dataclass(frozen=True)
class Field:
    """A response as a random field, in units of its standard deviation."""

    area: int
    roughness: np.ndarray
    """The standard deviation of the difference between neighbours, down and across."""
    excess: float = 1.0
    """How many times as high as a random field's its peaks are."""

    @classmethod
    def of(cls, response: np.ndarray, pixels: Pixels, area: int, excess: float) -> "Field":
        sample = response[pixels]
        sound = np.abs(sample) < 3
        if not sound.any() or np.mean(sample[sound] ** 2) < 0.5:  # a noise floor sets the unit
            return cls(area, np.ones(2), excess)
        steps = np.abs(neighbour_steps(response, pixels)[:, sound])
        # Not the median, which is 0 in an image that was enlarged by repeating its pixels.
        steps = np.minimum(steps, np.quantile(steps, _STEPS_KEPT, axis=1, keepdims=True))
        return cls(area, np.sqrt(np.mean(steps**2, axis=1, dtype=float) / _VARIANCE_KEPT), excess)

    @property
    def grains(self) -> float:
        """How many independent values it has."""
        return max(self.area * float(np.prod(np.minimum(self.roughness / np.sqrt(np.pi), 1))), 1)

    @property
    def grain(self) -> float:
        """The side of a patch that holds one of them."""
        return float(np.sqrt(self.area / self.grains))

    def height(self, peaks: float, tail_weight: float = 0.0) -> float:
        """The height that noise passes, up or down, at this many peaks on average.

        Noise whose own spread varies from place to place has a `tail_weight` above 0: its
        tails fall off nearly exponentially.
        """

        def excess(height: float) -> float:
            is_peak = erf(height * self.roughness / np.sqrt(8))
            return float((1 + self.area * np.prod(is_peak)) * 2 * ndtr(-height) - peaks)

        normal = brentq(excess, 1, 12, xtol=1e-3)
        # The spread is only an estimate, so the law is Student's.
        freedom = max(_EFFICIENCY * self.grains, 4)
        student = np.sqrt(freedom * np.expm1(normal**2 / freedom))
        return float(self.excess * student * (1 + tail_weight * (normal - _SHOULDER)))

    def is_split(self, sample: np.ndarray) -> bool:
        """Whether the values fall into two kinds, as when damage is too dense to stand out.

        Pearson's measure, the skewness squared less the excess kurtosis, is 0 for normal noise,
        below 0 for heavy tails, and 2 for two separate values. A rarer kind shows as skewness.
        """
        deviations = sample - sample.mean(dtype=float)
        variance, third, fourth = (np.mean(deviations**power) for power in (2, 3, 4))
        if variance < 0.5:  # a noise floor sets the unit
            return False
        skewness, kurtosis = third / variance**1.5, fourth / variance**2 - 3
        return bool(max(skewness**2 - kurtosis, abs(skewness)) > _SPLIT + 4 / np.sqrt(self.grains))

    def tail_weight(self, sizes: np.ndarray) -> float:
        """The weight that a sample of the response's sizes shows, less some for chance."""
        if not sizes.size:
            return 0.0
        reach = float(np.quantile(sizes, 1 - 2 * ndtr(-TAIL)))
        error = _TAIL_ERROR / np.sqrt(min(self.grains, sizes.size))
        return max(reach - error - TAIL, 0) / (TAIL * (TAIL - _SHOULDER))
