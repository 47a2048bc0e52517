"""Pictures of defects in images."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from numpy.typing import ArrayLike

from diffopt.models import regular
from diffopt.models._images.detection import Detection
from diffopt.models._images.grey import to_grey

__all__ = ["detection", "overlay", "regular_fit"]

_LEVELS = ((0.9, (255, 220, 0)), (0.99, (255, 0, 0)))
_LEFT_OUT = (70, 110, 170)


def overlay(image: ArrayLike, found: Detection) -> np.ndarray:
    """The image in grey, tinted red above 99% and yellow above 90%, as 8-bit RGB pixels.

    Pixels that were left out are tinted blue.
    """
    shade = in_grey(image, found)[0]
    pixels = np.repeat(shade[..., None], 3, axis=2)
    tints = [(found.probability > level, colour) for level, colour in _LEVELS]
    for where, colour in [*tints, (found.score == 0, _LEFT_OUT)]:
        pixels[where] = 0.4 * shade[where][:, None] + 0.6 * np.array(colour)
    return pixels


def in_grey(image: ArrayLike, found: Detection) -> list[np.ndarray]:
    """The image and its ideal in 8 bits, on one scale."""
    grey = to_grey(image)
    if grey.shape != found.mask.shape:
        raise ValueError(f"the image has shape {grey.shape}, the detection {found.mask.shape}")
    low, high = _grey_range(grey, found)
    with np.errstate(over="ignore"):
        shades = (np.clip((a - low) * (255 / (high - low)), 0, 255) for a in (grey, found.ideal))
        return [np.nan_to_num(shade).astype(np.uint8) for shade in shades]


def detection(image: ArrayLike, found: Detection) -> Figure:
    """The image, its ideal, the score, and the overlay with a box round each defect."""
    tinted, grey = overlay(image, found), to_grey(image)
    low, high = _grey_range(grey, found)
    figure, (seen, ideal, score, verdict) = _panels(
        grey.shape,
        "Image",
        "Background (no periodic pattern)"
        if found.pattern == "none"
        else f"Ideal ({found.pattern})",
        "Score",
        "Not checked" if found.reason else f"Defects: {len(found.defects)}",
    )
    seen.imshow(grey, cmap="gray", vmin=low, vmax=high)
    ideal.imshow(found.ideal, cmap="gray", vmin=low, vmax=high)
    shown = score.imshow(found.score, cmap="magma", vmin=0, vmax=max(4, found.score.max()))
    figure.colorbar(shown, cax=score.inset_axes((1.02, 0, 0.04, 1)))
    verdict.imshow(tinted)
    for defect in () if found.reason else found.defects:
        top, left, bottom, right = defect.box
        corner = (left - 0.5, top - 0.5)
        verdict.add_patch(Rectangle(corner, right - left, bottom - top, fill=False, color="cyan"))
    keys = [
        Patch(color=(red / 255, green / 255, blue / 255), label=f"probability above {level:.0%}")
        for level, (red, green, blue) in reversed(_LEVELS)
    ]
    if found.reason:
        figure.suptitle(f"Not checked: {found.reason}")
    figure.legend(handles=keys, loc="outside lower right", ncols=2, frameon=False)
    return figure


def regular_fit(found: regular.Fit) -> Figure:
    """The matrix, the nearest regular structure, and the defect map."""
    figure, (seen, ideal, defects) = _panels(
        found.residual.shape, "Matrix", "Rows plus columns", "Defect map"
    )
    matrix = found.ideal + found.residual
    for axes, values in ((seen, matrix), (ideal, found.ideal)):
        axes.imshow(values, cmap="gray", vmin=np.nanmin(matrix), vmax=np.nanmax(matrix))
    shown = defects.imshow(found.defect_map, cmap="magma", vmin=0)
    figure.colorbar(shown, cax=defects.inset_axes((1.02, 0, 0.04, 1)))
    return figure


def _panels(shape: tuple[int, ...], *titles: str) -> tuple[Figure, list[Axes]]:
    height = 3.2 * min(max(shape[0] / shape[1], 0.3), 2) + 0.8
    figure = Figure(figsize=(3.5 * len(titles), height), layout="constrained")
    panels = list(figure.subplots(1, len(titles), sharex=True, sharey=True, squeeze=False)[0])
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title)
    return figure, panels


def _grey_range(grey: np.ndarray, found: Detection) -> tuple[float, float]:
    values = grey[(found.score > 0) & np.isfinite(grey)]
    low, high = np.quantile(values[:: len(values) // 1_000_003 + 1], [0.002, 0.998])
    return (float(low), float(high)) if low < high else (float(values.min()), float(values.max()))
