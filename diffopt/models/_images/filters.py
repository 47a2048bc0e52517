"""The filters that the residual is seen through: bells of doubling width, and lines.

Each is symmetric, so an image that is turned or mirrored gets the same answers.
"""

from collections.abc import Iterator

import numpy as np
from PIL import Image

DIRECTIONS = 24
_DOUBLINGS = 4
LINE_LENGTH = 2 << _DOUBLINGS


def blurred(values: np.ndarray) -> np.ndarray:
    """The 3 x 3 binomial mean. Beyond the edges it sees zeros, which are no evidence."""
    padded = np.pad(values, 1)
    for _ in range(2):
        padded = padded[1:] + padded[:-1]
        padded = padded[:, 1:] + padded[:, :-1]
    padded /= 16
    return padded


def resized(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if values.shape == shape:
        return values
    image = Image.fromarray(values.astype(np.float32, copy=False))
    return np.asarray(image.resize((shape[1], shape[0]), Image.Resampling.BILINEAR))


def block_means(values: np.ndarray, valid: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The means of the valid values on a coarser grid; NaN where too few are valid."""
    cover = resized(valid.astype(np.float32), shape)
    means = resized(values * valid, shape) / np.maximum(cover, 1e-6)
    return np.where(cover > cover.max() / 2, means, np.nan)


def halved(values: np.ndarray) -> np.ndarray:
    return resized(values, tuple((length + 1) // 2 for length in values.shape))


def widened(values: np.ndarray, reach: int = 1) -> np.ndarray:
    """The highest value within `reach` pixels, down and across."""
    padded = np.pad(values, reach, "edge")
    covered = 1
    while step := min(covered, 2 * reach + 1 - covered):
        padded = np.maximum(padded[step:], padded[:-step])
        padded = np.maximum(padded[:, step:], padded[:, :-step])
        covered += step
    return padded


def fill_gaps(values: np.ndarray, reach: int) -> None:
    """Between values above 1, in place, the valleys that are up to twice `reach` wide."""
    part, inner = values[around(values > 1, 0)], np.s_[reach:-reach, reach:-reach]
    closed = -widened(-widened(np.pad(part, reach), reach), reach)[inner]
    np.copyto(part, closed, where=closed > 1)


def around(marked: np.ndarray, margin: int) -> tuple[slice, ...]:
    """The window that holds all marks, of which there must be some."""
    spans = (np.flatnonzero(marked.any(axis=axis)) for axis in (1, 0))
    return tuple(slice(max(span[0] - margin, 0), span[-1] + margin + 1) for span in spans)


def half_lines(values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each direction, the sums along the line ahead of each pixel and behind it.

    A sum is two shifted sums of half the length. It takes every other pixel, which loses little
    of values that are already blurred.
    """
    padded = np.pad(values, LINE_LENGTH // 2)
    for angle in np.arange(DIRECTIONS) * np.pi / DIRECTIONS:
        direction = np.round([np.sin(angle), np.cos(angle)], 9)
        steps = np.rint(np.outer(1 << np.arange(_DOUBLINGS), direction)).astype(int)
        top, left = LINE_LENGTH // 2 - np.abs(steps).sum(axis=0)
        sums = padded[top : padded.shape[0] - top, left : padded.shape[1] - left]
        for step in steps[:-1]:
            sums = np.add(*_either_side(sums, step))
        yield _either_side(sums, steps[-1])


def _either_side(values: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (top, left), (height, width) = np.abs(step), np.array(values.shape) - 2 * np.abs(step)
    ahead, behind = (values[top + down :, left + across :] for down, across in (step, -step))
    return ahead[:height, :width], behind[:height, :width]
