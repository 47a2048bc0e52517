"""What samples that are known to be sound say of the next one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

_USUAL_SCATTER = 0.06
"""Of the logarithm of the highest score, between images of the same noise."""
_USUAL_FREEDOM = 8
"""For how many samples that counts, so that a few which happen to agree cannot narrow the law."""
_NOISE_LEVEL = 0.9999
"""The share of sound samples whose noise is taken for that of the references."""


class SoundSample(NamedTuple):
    score: float
    """The highest."""
    noise: float
    has_pattern: bool


@dataclass(frozen=True)
class Reference:
    samples: Sequence[SoundSample]

    def __post_init__(self) -> None:
        if not self.samples:
            raise ValueError("reference is empty; give sound samples, or None")

    def probability(self, score: np.ndarray) -> np.ndarray:
        """The chance that the next sound sample stays below each score everywhere."""
        centre, scatter, freedom = _predict([sample.score for sample in self.samples])
        deviates = np.sinh(np.linspace(-4, 6, 1001))
        scores = np.exp(np.minimum(centre + scatter * deviates, 80))
        return np.interp(score, scores, stdtr(freedom, deviates)).astype(np.float32)

    def unlike(self, noise: float, has_pattern: bool) -> str:
        """How an image differs as a whole. Damage all over it passes for its own texture."""
        if not has_pattern and all(sample.has_pattern for sample in self.samples):
            return "it has no pattern, and the reference samples have one"
        noises = [sample.noise for sample in self.samples]
        if min(noises) > 0:
            centre, scatter, freedom = _predict(noises)
            if noise > np.exp(centre + scatter * stdtrit(freedom, _NOISE_LEVEL)):
                return f"it is {noise / np.exp(centre):.1f} times as noisy as the reference samples"
        return ""


def _predict(values: Sequence[float]) -> tuple[float, float, int]:
    """Student's law of the next value's logarithm: its centre, scale and degrees of freedom."""
    logarithms = np.log(values)
    count, centre = len(values), float(logarithms.mean())
    freedom = count - 1 + _USUAL_FREEDOM
    squares = np.sum((logarithms - centre) ** 2) + _USUAL_FREEDOM * _USUAL_SCATTER**2
    return centre, float(np.sqrt(squares / freedom * (1 + 1 / count))), freedom
