"""From the residual to a score at each pixel, by a scan over the sizes and shapes of defects.

A stain shifts the residual, and a broken pattern changes its size. Both are seen through bells of
doubling width and through lines. Each such channel has an equal share of the false alarms, and
scores `ALARM` at the height that its noise passes that seldom. The score is the highest of them.
"""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from diffopt.models._images import filters
from diffopt.models._images.channels import Level, outlined, pyramid
from diffopt.models._images.evening import (
    even_field,
    even_frame,
    even_pattern,
    follow_jagged_edges,
    follow_wavering,
    kinds_of_place,
    leverage,
    mend_rim,
)
from diffopt.models._images.pixels import NOISE_FLOOR, centre_and_spread

ALARM = 2.5
FALSE_ALARMS = 0.01
"""The share of the images without a defect that score above `ALARM` somewhere."""

_DEVIATE = 5.6
"""About how many standard deviations a channel's response has at the alarm."""
_LINE_LEVELS = 3
_LEAST_SHARE = 0.04
"""Of the pixels' noise. A wide bell would otherwise see the fit's own slight errors."""
_LINE_ERRORS = 0.07, 0.25
"""The fit's errors run along the pattern's lines and grow with its contrast. They raise the alarm
of a line by a share between these."""
_CREST = 0.5
"""Of the pixels' noise. The local mean of a fine noise stays below it."""
_WILD = 5.0
"""A pixel beyond this belongs to a defect, and to no cloud."""
_LARGEST = 15.0
_ROOT_SPREAD = 0.35
"""Of the root of the size of normal noise."""
_EDGY = 2.5
"""What a tenth of the fine detail exceeds if it is mostly edges; of normal noise, 1.64."""
_CERTAIN = 3.0
"""A score that leaves no doubt. Above it, the size of the residual ranks the defects."""


class Scan(NamedTuple):
    score: np.ndarray
    """0 where the image is not valid."""
    outlying: np.ndarray
    """Where normal noise would not reach, whatever this image's own noise does."""
    grains: float
    """How many independent values the residual has."""
    is_patchy: bool
    """Whether it has edges all over, or falls into two kinds of value, as noise does not."""


class _Tails(NamedTuple):
    least_weight: float
    """Under bells no wider than the noise's grain, which take too few values to be normal."""
    learnt: bool


# The size has light tails at any one place, so heavier ones are the very thing to be found.
_SIZE = _Tails(0.1, learnt=False)
_SHIFT = _Tails(0.2, learnt=True)
_DETAIL = _Tails(0.4, learnt=True)


class _View(NamedTuple):
    """One level's channels, over the height at which they raise the alarm."""

    outlined: np.ndarray
    strength: np.ndarray
    """With what finer levels found left in. It spreads, so it only raises what is marked."""
    is_patchy: bool


class _Plan(NamedTuple):
    levels: list[Level]
    lined: int
    """How many of the levels are searched for lines."""
    cloudy: int
    """How many of them are finer than the noise's grain."""
    share: float
    """Of the false alarms, for each channel."""
    outlying_share: float
    line_excess: float


def scan(
    residual: np.ndarray,
    ideal: np.ndarray,
    valid: np.ndarray,
    periods: tuple[float, ...],
    false_alarms: float,
) -> Scan:
    """Both images are in standard grey levels. The residual is overwritten. `false_alarms` is the
    share of sound images that may have something outlying."""
    levels = list(pyramid(valid))
    finest, helper = levels[0], _helper(os.getpid())
    kinds = helper.submit(kinds_of_place, ideal, finest.pixels)
    ringing = follow_jagged_edges(residual, ideal, finest.pixels) if periods else 0
    mend_rim(residual, ideal, valid)
    if periods:
        follow_wavering(residual, ideal, valid, finest.pixels, periods[-1])
    quiet = even_pattern(residual, kinds.result(), finest.pixels)
    even_field(residual, finest.pixels)
    # With few grey levels the densest cluster is one of them; a blur fills the gaps.
    least = centre_and_spread(filters.blurred(residual)[finest.pixels])[1]
    floor = max(NOISE_FLOOR, ringing)
    floor /= finest.standardise(residual, max(least, floor / 2))
    noise = finest.field(residual)
    rim = int(min(2 * noise.grain, min(valid.shape) / 30))
    even_frame(residual, valid, rim)

    lined = sum(min(level.valid.shape) >= filters.LINE_LENGTH for level in levels[:_LINE_LEVELS])
    cloudy = min(max(int(np.log2(noise.grain / 1.5)), 0), len(levels))
    channels = 2 * len(levels) - 1 + max(2 * lined - 1, 0) + max(cloudy, 1)
    shares = FALSE_ALARMS / channels, false_alarms / channels
    plan = _Plan(levels, lined, cloudy, *shares, 1 + float(np.clip(2 * floor, *_LINE_ERRORS)))

    def scan_sizes() -> list[_View]:
        # The holes of a plate have less noise than the rest, and have lost no texture.
        roots = _roots_of_size(np.divide(residual, quiet, out=quiet), finest, floor, not cloudy)
        # One pixel's size says no more than its shift, so that pyramid starts a level up.
        above = plan._replace(levels=levels[1:], lined=lined - 1)
        return _scan_pyramid(roots, above, _LEAST_SHARE, _SIZE)

    details = helper.submit(_scan_detail, residual, plan, max(_LEAST_SHARE, floor) / 2, rim)
    sizes = helper.submit(scan_sizes)
    views = _scan_pyramid(residual, plan, max(_LEAST_SHARE, 0.4 * floor), _SHIFT) + details.result()
    is_patchy = any(view.is_patchy for view in views)
    views += sizes.result()
    del details, sizes

    score = _highest([view.outlined for view in views])
    if periods:
        score = score / leverage(score.shape, periods[-1])
    if score.max() > 1:
        strength = 1 + np.log(np.maximum(_highest([view.strength for view in views]), 1))
        np.maximum(score, strength, out=score, where=score > 1)
        # A flat patch shows only on the strokes that it hides, and those beside them have its tone.
        filters.fill_gaps(score, int(np.ceil(max(periods, default=2) / 2)))
    del views
    score *= ALARM
    _add_severity(score, residual)
    outlying = _highest([level.outlying for level in levels]) > 0.5
    return Scan(np.maximum(score, 0.01) * valid, outlying & valid, noise.grains, is_patchy)


@functools.cache
def _helper(process: int) -> ThreadPoolExecutor:
    """One thread for good, as each new one would keep a heap of its own. A fork needs another."""
    return ThreadPoolExecutor(1)


def by_own_noise(score: np.ndarray) -> np.ndarray:
    """The chance that noise stays below each score everywhere, by Poisson's law for its peaks."""
    exponent = np.clip(_DEVIATE**2 / 2 * (1 - np.square(score / ALARM)), -30, 8.5)
    return np.exp(np.log1p(-FALSE_ALARMS).item() * np.exp(exponent))


def _highest(maps: list[np.ndarray]) -> np.ndarray:
    """The highest of maps from all levels, at each of the finest one's pixels."""
    highest = np.zeros((1, 1), np.float32)
    for values in sorted(maps, key=np.size):
        highest = np.maximum(filters.resized(highest, values.shape), values)
    return highest


def _scan_pyramid(values: np.ndarray, plan: _Plan, least: float, tails: _Tails) -> list[_View]:
    """What the bells and the lines see at each level. No spread is less than `least`."""
    views = []
    whole, taken = values, np.zeros(values.shape, bool)
    for index, level in enumerate(plan.levels):
        shape = level.valid.shape
        if taken.any():
            values, whole, taken = (
                filters.blurred(filters.resized(image, shape)) for image in (values, whole, taken)
            )
            whole /= filters.blurred(np.ones_like(whole))  # a flaw does not fade towards the frame
            level = level.without(taken > 0.2)
            least /= level.standardise(values, least, whole)
        else:
            values = whole = filters.blurred(filters.resized(values, shape))
            least /= level.standardise(values, least)
        weight = tails.least_weight if index <= plan.cloudy else 0
        alarm = level.alarm(values, plan.share, plan.outlying_share, weight, tails.learnt)
        seen = outlined(np.abs(values), alarm)
        is_split = index > 0 and level.field(values).is_split(values[level.pixels])
        if index < plan.lined:
            lined = replace(level, excess=plan.line_excess)
            np.maximum(seen, lined.lines(values, seen > 1, least, plan.share), out=seen)
        if seen.max() > 1:
            filters.fill_gaps(seen, 2)
            # What is found is taken out, or it would light up every wider bell that grazes it.
            found = filters.widened(seen > 1)
            values = values * ~found
            taken = np.maximum(filters.resized(taken, shape), found)
        views.append(_View(seen, np.abs(whole) / np.float32(alarm) if index else seen, is_split))
    return views


def _roots_of_size(residual: np.ndarray, level: Level, floor: float, is_fine: bool) -> np.ndarray:
    """At half the resolution. Unlike the sizes, their roots are nearly normal."""
    roots = np.abs(residual)
    if is_fine:
        # On a cloud's crest a fine noise is large too, but the other pyramid judges that shift.
        cloud = filters.blurred(filters.halved(filters.halved(residual * (roots < _WILD))))
        crests = cloud - np.clip(cloud, -_CREST, _CREST)
        np.minimum(roots, np.abs(residual - filters.resized(crests, residual.shape)), out=roots)
    np.sqrt(np.clip(roots, 2 * floor, _LARGEST, out=roots), out=roots)
    level.standardise(roots, _ROOT_SPREAD)
    return filters.halved(filters.blurred(roots))


def _scan_detail(values: np.ndarray, plan: _Plan, least: float, rim: int) -> list[_View]:
    """Cloudy noise hides what is finer than its grain from a bell, but not from two of them."""
    views = []
    for index, level in enumerate(plan.levels[: max(plan.cloudy, 1)]):
        values = filters.blurred(filters.resized(values, level.valid.shape))
        detail = values - filters.blurred(filters.blurred(values))
        margin = (rim >> index) + 1
        inside = np.zeros_like(level.valid)
        inside[margin:-margin, margin:-margin] = level.valid[margin:-margin, margin:-margin]
        cut_off = filters.widened(~inside, 3)
        level = level.without(cut_off)
        level.standardise(detail, least)
        is_patchy = np.quantile(np.abs(detail[level.pixels]), 0.9) > _EDGY
        detail[cut_off] = 0
        alarm = level.alarm(
            detail, plan.share, plan.outlying_share, _DETAIL.least_weight, _DETAIL.learnt
        )
        seen = outlined(np.abs(detail), alarm)
        views.append(_View(seen, seen, bool(is_patchy)))
    return views


def _add_severity(score: np.ndarray, residual: np.ndarray) -> None:
    """Add, in place, the size of the residual in the core of each certain defect."""
    if score.max() > _CERTAIN:
        window = filters.around(score > _CERTAIN, 2)
        score, sizes = score[window], np.abs(residual[window])
        excess = np.maximum(score - _CERTAIN, 1e-6)
        np.minimum(score, _CERTAIN, out=score)
        excess += np.minimum(excess, 1) * np.maximum(filters.blurred(filters.blurred(sizes)) - 2, 0)
        # With the flanks drawn in, one level of the score outlines the core of any defect.
        score += excess * np.square(np.square(excess / filters.widened(excess, 6)))
