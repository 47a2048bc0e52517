"""Generated images with known truth, for the benchmarks and the tests of `periodic`.

They are drawn from geometry, not from the models that are fitted to them.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter


def _honeycomb(u, v):
    waves = sum(
        np.cos(2 * np.pi * (u * np.cos(a) + v * np.sin(a))) for a in np.radians([0, 60, 120])
    )
    return 1 / (1 + np.exp(-3 * (waves + 0.3)))


def _wire(u):
    return np.exp(-((np.sin(np.pi * u) / 0.3) ** 2))


def _bricks(u, v):
    joint = _wire(u / 2 + np.floor(v) / 2)
    return 1 - np.maximum(_wire(v), joint)


PATTERNS = {
    "fringes": lambda u, v: 0.5 + 0.5 * np.cos(2 * np.pi * u),
    "bars": lambda u, v: 0.5 + 0.5 * np.tanh(4 * np.cos(2 * np.pi * u)),
    "eggcrate": lambda u, v: 0.5 + 0.5 * np.sin(2 * np.pi * u) * np.sin(2 * np.pi * v / 1.3),
    "mesh": lambda u, v: (1 - _wire(u)) * (1 - _wire(v / 1.2)),
    "honeycomb": _honeycomb,
    "bricks": _bricks,
    "checks": lambda u, v: (np.floor(2 * u) + np.floor(2 * v)) % 2,
    "plain": lambda u, v: np.full_like(u, 0.5),
}
"""Brightness from 0 to 1 at a position in periods."""

DEFECTS = {
    "blank": lambda pattern, u, v: 0.5,
    "hole": lambda pattern, u, v: -0.3,
    "stain": lambda pattern, u, v: pattern(u, v) - 0.3,
    "slip": lambda pattern, u, v: pattern(u + 0.3, v + 0.2),
}
"""What a defect puts in the pattern's place."""


class Scene(NamedTuple):
    image: np.ndarray
    ideal: np.ndarray
    truth: np.ndarray


def scene(
    pattern: str = "honeycomb",
    *,
    shape: tuple[int, int] = (128, 128),
    period: float = 12.0,
    tilt: float = 17.0,
    perspective: float = 0.05,
    light: float = 0.3,
    noise: float = 0.04,
    grain: float = 0.0,
    defect: str = "hole",
    area: float = 0.0,
    centres: tuple[tuple[float, float], ...] = ((0.4, 0.6),),
    seed: int = 0,
) -> Scene:
    """A photograph of a pattern, with round defects that share `area` of the image.

    `perspective` and `light` are the relative changes of distance and of brightness from the
    centre to an edge. `centres` are shares of the height and width; `tilt` is in degrees.
    The noise is blurred over `grain` pixels.
    """
    height, width = shape
    y, x = np.ogrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
    distance = 1 + perspective * (0.8 * x + 0.6 * y)
    across, down = x * (width - 1) / 2 / distance, y * (height - 1) / 2 / distance
    cos, sin = np.cos(np.radians(tilt)), np.sin(np.radians(tilt))
    u, v = (across * cos + down * sin) / period + 0.13, (down * cos - across * sin) / period + 0.37

    rows, columns = np.ogrid[:height, :width]
    truth = np.zeros(shape, bool)
    for row, column in centres:
        squared = (rows - row * height) ** 2 + (columns - column * width) ** 2
        truth |= squared < area * height * width / (np.pi * len(centres))

    lamp = np.exp(light * (0.6 * x - 0.4 * y - 0.4 * (x**2 + y**2)))
    clean = PATTERNS[pattern](u, v)
    seen = np.where(truth, DEFECTS[defect](PATTERNS[pattern], u, v), clean)
    speckle = np.random.default_rng(seed).standard_normal(shape)
    if grain:
        speckle = gaussian_filter(speckle, grain, mode="wrap")
        speckle /= speckle.std()
    return Scene((0.4 + seen) * lamp + noise * speckle, (0.4 + clean) * lamp, truth)


def random_settings(seed: int, sides: tuple[int, ...] = (96, 128, 192, 256)) -> dict:
    """For `scene`, without defects: any pattern, in white noise or, for odd seeds, correlated."""
    random = np.random.default_rng(seed)
    return {
        "pattern": str(random.choice(list(PATTERNS))),
        "shape": tuple(random.choice(sides, 2)),
        "period": random.uniform(7, min(sides) / 6),
        "tilt": random.uniform(0, 180),
        "perspective": random.uniform(0, 0.06),
        "light": random.uniform(0, 0.4),
        "noise": np.exp(random.uniform(np.log(0.02), np.log(0.25))),
        "grain": random.uniform(0.6, 3) * (seed % 2),
        "seed": seed,
    }


def more_damage(image: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The image with one more knot, thread, tear or spray of specks, faint or strong."""
    rows, columns = np.indices(image.shape)
    side = min(image.shape)
    y, x = rows - random.uniform(0, image.shape[0]), columns - random.uniform(0, image.shape[1])
    angle = random.uniform(0, np.pi)
    across, along = y * np.cos(angle) + x * np.sin(angle), x * np.cos(angle) - y * np.sin(angle)
    change = random.choice([-1, 1]) * random.uniform(0.7, 3) * image.std()
    match random.choice(["knot", "knot", "thread", "specks", "tear"]):
        case "knot":
            return image + change * (np.hypot(y, x) < random.uniform(0.02, 0.12) * side)
        case "thread":
            return image + change * (abs(across + 0.1 * side * np.sin(6 * along / side)) < 1.5)
        case "specks":
            specks = gaussian_filter(1.0 * (random.random(image.shape) < 15 / image.size), 1)
            return image + change * (specks > 0.05)
    torn = abs(across) < random.uniform(0.05, 0.25) * side
    return np.where(torn, image.mean() + change, image)
