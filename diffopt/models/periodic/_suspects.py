"""Large parts of an image that are unlike the rest.

A defect over a quarter of the image bends the trend, the phases and the light towards itself
before any residual can give it away. These guesses only have to be worth a second fit.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import binary_dilation, binary_opening

from diffopt.models.periodic._basis import Basis
from diffopt.models.periodic._regions import Regions, weighted_fit
from diffopt.models.periodic._sample import Sample

_LEAST_SHARE = 0.06
"""Of the image, without the margin. One fit copes with less."""
_MOST_SHARE = 0.7
"""With the margin."""
_LEAST_REST = 2048
"""Pixels. A fit to fewer would seem better only because it follows their noise."""


def find_suspects(sample: Sample, pattern: np.ndarray, basis: Basis) -> Iterator[np.ndarray]:
    """Masks of the image: where it has no contrast, and where its brightness has stepped.

    `pattern` is that of the start, which no defect has bent yet, at the sample's pixels.
    """
    regions = sample.regions
    values = np.clip(sample.values, *np.quantile(sample.values, [0.02, 0.98]))
    variance = regions.local_mean(values**2) - regions.local_mean(values) ** 2
    contrast = np.sqrt(np.maximum(variance, 0))
    slight = 0.5 * float(np.median(contrast))
    light = np.array([*map(regions.local_mean, sample.terms[basis.terms(2)])])
    stepped = _stepped(regions.local_mean(values - pattern), light, regions, slight)
    # Margins are in cells. A bare part seems smaller than it is, because its rim has contrast.
    for suspect, margin in ((contrast < slight, 2), (stepped, 1)):
        cells = np.zeros(regions.grid, bool)
        cells.flat[regions.cells[suspect]] = True
        core = binary_opening(cells, np.ones((3, 3)))
        cells = binary_dilation(core, np.ones((3, 3)), margin)
        rest = ~cells.flat[regions.cells]
        is_large = core.flat[regions.cells].mean() >= _LEAST_SHARE
        if is_large and rest.mean() >= 1 - _MOST_SHARE and rest.sum() >= _LEAST_REST:
            rows, columns = np.indices(basis.shape, sparse=True)
            yield cells.flat[Regions.of(rows, columns, basis.shape).cells]


def _stepped(
    brightness: np.ndarray, light: np.ndarray, regions: Regions, least_step: float
) -> np.ndarray:
    """The smaller side of a step in brightness, if that explains what smooth light cannot."""
    _, first, counts = np.unique(regions.cells, return_index=True, return_counts=True)
    levels, light = brightness[first].astype(float), light[:, first]

    def fit(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coefficients = weighted_fit(terms, levels, counts)
        return coefficients, levels - coefficients @ terms

    trials = []
    for count in (1, 3, len(light)):  # level, sloping and curved light
        guess = fit(light[:count])[1]
        for share in (0.2, 0.4, 0.6, 0.8):
            above = guess > np.quantile(guess, share)
            for _ in range(8):
                coefficients, left = fit(np.vstack([light, above]))
                step = coefficients[-1]
                above = left + step * above > step / 2
            trials.append((np.median(np.abs(left)), step, above))
    misfit, step, above = min(trials, key=lambda trial: trial[0])
    if step < max(least_step, 6 * misfit) or misfit > 0.7 * np.median(np.abs(fit(light)[1])):
        return np.zeros(len(brightness), bool)
    smaller = above if np.average(above, weights=counts) < 0.5 else ~above
    return np.isin(regions.cells, regions.cells[first[smaller]])
