"""One size of pixel in the pyramid, and the channels that look at it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from diffopt.models._images import filters
from diffopt.models._images.noise import TAIL, Field
from diffopt.models._images.pixels import Pixels, centre_and_spread, choose_pixels, regional_means

_SAMPLE = 1 << 15
_LEAST_AREA, _LEAST_SIDE = 100, 4
"""Of the coarsest level, in its own pixels."""
_EXCESSES = 1.14, 1.1
"""On the finest levels a photograph's noise is less even than a random field's. With these factors
the share of false alarms is the stated one in `benchmarks.detect_photographs`."""
_OUTLINE = 0.55
"""Of a peak's height. A blurred step passes half its height at the step itself."""
_FAINTEST_OUTLINE = 0.65
"""Of the alarm. A lower one would follow the noise."""
_LINE_CLIP = 3.0
"""A line must persist: no speck on it counts for more than this."""
_CLIP_STEPS, _SPREAD_STEPS = 2000, 64
"""The integers that stand for that limit, and for the standard deviation of a line's sum."""
_BELL_GRAIN = 2.5
"""Of white noise under a bell, in the pixels of its level."""


@dataclass(frozen=True)
class Level:
    """Its channels give each pixel's response over the height at which they raise the alarm."""

    valid: np.ndarray
    area: int
    pixels: Pixels
    """Those from which the noise is learnt."""
    outlying: np.ndarray
    """Where a bell has found what normal noise would not reach."""
    excess: float

    def without(self, marked: np.ndarray) -> "Level":
        """The level with no marked pixel in its sample, as long as a quarter is left."""
        kept = ~marked[self.pixels]
        if kept.mean() < 0.25:
            return self
        return replace(self, pixels=(self.pixels[0][kept], self.pixels[1][kept]))

    def standardise(self, values: np.ndarray, least: float, *others: np.ndarray) -> float:
        """Bring the values' noise, in place, to a mean of 0 and a spread of 1; return the unit.

        The others are moved and scaled alike.
        """
        centre, spread = centre_and_spread(values[self.pixels])
        spread = max(spread, least)
        for image in (values, *others):
            image -= centre
            image /= spread
            image *= self.valid
        return spread

    def field(self, response: np.ndarray) -> Field:
        return Field.of(response, self.pixels, self.area, self.excess)

    def alarm(
        self,
        response: np.ndarray,
        share: float,
        outlying_share: float,
        tail_weight: float,
        learns_tails: bool,
    ) -> float:
        """The height of a bell's standardised response that has this share of the false alarms."""
        field, sizes = self.field(response), np.abs(response)
        outlying = sizes > field.height(share, tail_weight)
        self.outlying[sizes > field.height(outlying_share, tail_weight)] = True
        if learns_tails:
            # What may be a defect has no say, so that more damage cannot raise the alarm's height.
            # A large one need have no outlying pixel, but it lies in the tail as a whole.
            near = filters.widened(outlying, max(2, int(field.grain)))[self.pixels]
            near |= regional_means(sizes, self.pixels, reach=1) > TAIL
            tail_weight = max(tail_weight, field.tail_weight(sizes[self.pixels][~near]))
        return field.height(share, tail_weight)

    def lines(
        self, response: np.ndarray, marked: np.ndarray, least: float, share: float
    ) -> np.ndarray:
        """The channel of the lines through a standardised response, whose bells marked some."""
        # A line holds fewer grains of a coarser noise, and then each must be allowed more.
        clip = _LINE_CLIP * np.sqrt(max(self.field(response).grain / _BELL_GRAIN, 1))
        values = np.clip(response, -float(clip), float(clip))
        if marked.any():
            # What the bells marked carries a line on, but makes none; its blurred rim is no line.
            values *= np.where(marked, np.float32(1 / 3), ~filters.widened(marked, 2))
        sound = self.without(marked)
        # Short integers halve the traffic to memory, which is what these sums cost.
        unit = _CLIP_STEPS / float(clip)
        counts = np.rint(np.multiply(values, unit, out=values), out=values).astype(np.int16)
        least = unit * max(least * filters.LINE_LENGTH / 2, 1)
        sample = np.ravel_multi_index(sound.pixels, counts.shape)
        strongest, line = np.zeros_like(counts), np.empty_like(counts)
        alarms, harmless = [], 3 * _SPREAD_STEPS
        for direction, (ahead, behind) in enumerate(filters.half_lines(counts)):
            np.add(ahead, behind, out=line)
            # Cloth is streaky along its threads, so each direction has its own noise.
            spread = max(centre_and_spread(line.take(sample).astype(np.float32))[1], least)
            if direction % (filters.DIRECTIONS // 2) == 0:  # the axes stand for every direction
                field = sound.field(line / np.float32(spread))
                alarms.append(field.height(share / filters.DIRECTIONS))
            step = max(1, round(spread / _SPREAD_STEPS))
            np.floor_divide(np.abs(line, out=line), step, out=line)
            # A line that sees a defect on one side only does not pass through it.
            high = np.unravel_index(np.flatnonzero(line > harmless), line.shape)
            lopsided = np.abs(ahead[high] - behind[high]) // step - 2 * _SPREAD_STEPS
            line[high] -= 2 * np.clip(lopsided, 0, (line[high] - harmless) // 2)
            np.maximum(strongest, line, out=strongest)
        strongest *= self.valid
        return outlined(strongest.astype(np.float32), float(np.mean(alarms)) * _SPREAD_STEPS)


def pyramid(valid: np.ndarray) -> Iterator[Level]:
    """The levels of an image, the finest first."""
    cover, usual = valid, valid.mean()
    for excess in itertools.chain(_EXCESSES, itertools.repeat(1.0)):
        pixels = choose_pixels(valid, _SAMPLE)
        yield Level(valid, int(np.count_nonzero(valid)), pixels, np.zeros_like(valid), excess)
        cover = filters.halved(cover)
        valid = cover > usual / 2
        if np.count_nonzero(valid) < _LEAST_AREA or min(valid.shape) < _LEAST_SIDE:
            return


def outlined(sizes: np.ndarray, alarm: float) -> np.ndarray:
    """The sizes over the alarm. About a peak above it they are bent so that 1 is its outline."""
    sizes /= alarm
    if sizes.max() > 1:
        peaks = filters.widened(sizes, 2)
        near = peaks > 1
        size, peak = sizes[near], peaks[near]
        outline = np.maximum(_OUTLINE * peak, _FAINTEST_OUTLINE)
        inside = 1 + (size - outline) * (peak - 1) / (peak - outline)
        sizes[near] = np.where(size > outline, inside, size / outline)
    return sizes
