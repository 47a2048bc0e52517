"""The demo's detection: a generated photograph of a honeycomb panel with two defects."""

from pathlib import Path

import numpy as np

from diffopt._cli.commands.detect.report import describe, summarise
from diffopt._cli.outcome import Exit, Outcome
from diffopt._files.output import write_figure
from diffopt.models import periodic
from diffopt.plots import images

_DENT, _SCRATCH = (70, 170), (170, 80)


def run(folder: Path) -> Outcome:
    image = _panel()
    found = periodic.detect(image)
    picture = folder / "detection.png"
    write_figure(picture, images.detection(image, found))

    success = len(found.defects) == 2 and bool(found.mask[_DENT] and found.mask[_SCRATCH])
    record = summarise(found)
    lines = [*describe({"file": "A honeycomb panel with a dent and a scratch", **record})]
    lines.append(f"Picture: {picture}")
    data = record | {"success": success, "picture": str(picture)}
    return Outcome("\n".join(lines), data, Exit.of(success))


def _panel() -> np.ndarray:
    """Tilted, in perspective, unevenly lit and noisy."""
    rows, columns = np.mgrid[:240, :240]
    y, x = rows / 120 - 1, columns / 120 - 1
    place = (x + 1j * y) / (1 + 0.08 * x + 0.04 * y) * 120 / 15
    waves = sum(
        np.cos(2 * np.pi * (place * np.exp(1j * a)).real) for a in np.radians([12, 72, 132])
    )
    cells = np.asarray(0.5 + 0.4 * np.tanh(-2 * (waves + 0.6)))
    cells[np.hypot(rows - _DENT[0], columns - _DENT[1]) < 11] = 0.45
    down, across = rows - _SCRATCH[0], columns - _SCRATCH[1]
    cells[(np.abs(down - 0.6 * across) < 1.5) & (np.abs(across) < 25)] += 0.35
    light = 1 + 0.25 * x - 0.2 * (x**2 + y**2)
    return (0.2 + cells) * light + np.random.default_rng(0).normal(0, 0.04, x.shape)
