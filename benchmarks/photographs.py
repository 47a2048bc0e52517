"""Seeded photographs of sound parts under real light, and the same with one flaw.

They are drawn from geometry on a finer grid, and then pass through a lens, a sensor and JPEG.
"""

import io
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

_FINER = 3


def _plate(u, v, random):
    """Holes on a hexagonal lattice."""
    rows = v / 0.866
    gaps = [np.hypot((u - k / 2) % 1 - 0.5, ((rows - k) % 2 - 1) * 0.866) for k in (0, 1)]
    return np.minimum(*gaps) > random.uniform(0.2, 0.36)


def _mesh(u, v, random):
    width = random.uniform(0.15, 0.3)
    return (u % 1 < width) | (v / random.uniform(1, 1.3) % 1 < width)


def _checks(u, v, random):
    return (u % 1 < 0.5) ^ (v % 1 < 0.5)


def _print(u, v, random):
    """A motif of a few blots in three tones."""
    tones = np.zeros(u.shape)
    for x, y, size, tone in random.uniform([0, 0, 0.15, 0.5], [1, 1, 0.3, 1], (3, 4)):
        tones[np.hypot((u - x) % 1 - 0.5, (v - y) % 1 - 0.5) < size] = tone
    return tones


KINDS = {"plate": _plate, "mesh": _mesh, "checks": _checks, "print": _print}


class Photograph(NamedTuple):
    sound: np.ndarray
    flawed: np.ndarray
    truth: np.ndarray
    settings: dict


def shadow(shape, random):
    """How much of it each pixel has: beyond a soft edge, or in a soft blot."""
    y, x = (
        np.indices(shape) - random.uniform(0.25, 0.75, (2, 1, 1)) * np.reshape(shape, (2, 1, 1))
    ) / min(shape)
    angle, softness = random.uniform(0, 2 * np.pi), random.uniform(0.04, 0.12)
    inside = (
        x * np.cos(angle) + y * np.sin(angle)
        if random.random() < 0.6
        else random.uniform(0.2, 0.3) - np.hypot(x, y)
    )
    return ndtr(inside / softness)


def photograph(seed, width=1):
    """`width` times as much of the part is in view."""
    random = np.random.default_rng(seed)
    period = np.exp(random.uniform(np.log(4), np.log(60)))
    sides = width * random.choice([128, 160, 192, 256], 2)
    shape = tuple(int(max(side, 5 * period)) for side in sides)
    settings = {
        "kind": list(KINDS)[seed % len(KINDS)],
        "period": period,
        "perspective": random.uniform(0, 0.05),
        "vignetting": random.uniform(0, 0.3),
        "shadow": random.choice([0, random.uniform(0.1, 0.3)]),
        "noise": random.uniform(1.5, 6),
        "quality": random.choice([0, random.integers(50, 96)]),
    }
    y, x = (np.indices(np.multiply(shape, _FINER)) + 0.5) / _FINER - np.reshape(
        shape, (2, 1, 1)
    ) / 2
    turn, tilt = np.exp(1j * random.uniform(0, 2 * np.pi, 2))
    place = (x + 1j * y) / (
        1 + settings["perspective"] * ((x + 1j * y) * tilt).real * 2 / max(shape)
    )
    cell = place * turn / period + complex(*random.random(2))
    dark, bright = random.uniform([40, 150], [80, 200])
    tones = dark + (bright - dark) * KINDS[settings["kind"]](cell.real, cell.imag, random)
    tones = gaussian_filter(tones, _FINER * random.uniform(0.6, 1.1))[1::_FINER, 1::_FINER]
    x, y = x[1::_FINER, 1::_FINER], y[1::_FINER, 1::_FINER]
    light = 1 - settings["vignetting"] * 4 * (x**2 + y**2) / (shape[0] ** 2 + shape[1] ** 2)
    tones *= light * (1 - settings["shadow"] * shadow(shape, random))
    grain, deviations = random.normal(size=shape), settings["noise"] * np.sqrt(tones / 120)

    def taken(tones):
        pixels = np.clip(np.rint(tones + deviations * grain), 0, 255).astype(np.uint8)
        if not settings["quality"]:
            return pixels
        Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=int(settings["quality"]))
        return np.asarray(Image.open(file))

    sound = taken(tones)
    centre = complex(*random.uniform(-0.42, 0.42, 2) * shape[::-1])
    own = (x + 1j * y - centre) * np.exp(1j * random.uniform(0, np.pi))
    across = random.uniform(6, 20)
    truth = np.hypot(own.real / random.uniform(1, 2.5), own.imag) <= across / 2
    # The noise is all that the camera adds, JPEG's errors included.
    change = random.choice([-5, 5]) * np.std(sound - tones)
    return Photograph(sound, taken(tones + change * truth), truth, settings)
