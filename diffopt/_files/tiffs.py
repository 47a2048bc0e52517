"""The pixels of a TIFF page as grey or RGB, with or without alpha."""

from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

COLOUR_MODELS = (
    *(PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB),
    *(PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED, PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB),
)
_FROM_YCBCR = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]])


def pixels_of_page(page: Any) -> np.ndarray:
    pixels, model = page.asarray(), page.photometric
    if page.axes.startswith("S"):
        pixels = np.moveaxis(pixels, 0, -1)
    top = 1 if pixels.dtype.kind == "f" else 2**page.bitspersample - 1
    if extras := tuple(page.extrasamples):  # of which only an alpha has a meaning
        own = page.samplesperpixel - len(extras)
        alphas = [own + i for i, kind in enumerate(extras) if kind != EXTRASAMPLE.UNSPECIFIED]
        pixels = pixels[..., [*range(own), *alphas[:1]]]
    if model == PHOTOMETRIC.PALETTE:
        return _from_palette(np.atleast_3d(pixels), page.colormap)
    if pixels.dtype == bool:
        pixels, top = pixels * np.uint8(255), 255
    if model == PHOTOMETRIC.MINISWHITE:
        grey = np.atleast_3d(pixels)[..., 0]
        grey[:] = top - grey if pixels.dtype.kind == "u" else -grey - (pixels.dtype.kind == "i")
    elif model == PHOTOMETRIC.SEPARATED:
        light = top - pixels.astype(np.float32)
        pixels = _rounded(light[..., :3] * light[..., 3:4] / top, pixels.dtype, top)
    elif model == PHOTOMETRIC.YCBCR and page.compression not in (
        COMPRESSION.JPEG,
        COMPRESSION.OJPEG,
    ):
        centred = pixels[..., :3] - np.array([0, 1, 1]) * (top + 1) / 2
        pixels = _rounded(centred @ _FROM_YCBCR.T, pixels.dtype, top)
    elif model == PHOTOMETRIC.CIELAB:
        pixels = np.atleast_3d(pixels)[..., 0]  # the lightness
    return pixels


def _from_palette(pixels: np.ndarray, palette: np.ndarray) -> np.ndarray:
    """In 8 bits, unless the palette has more."""
    if palette.max() > 255 and np.all((palette % 256 == 0) | (palette % 257 == 0)):
        palette = palette >> 8
    palette = palette.astype(np.uint8 if palette.max() <= 255 else np.uint16)
    colours = palette.T[pixels[..., 0].astype(np.intp)]
    return np.dstack([colours, pixels[..., 1:]]) if pixels.shape[2] > 1 else colours


def _rounded(values: np.ndarray, dtype: np.dtype, top: int) -> np.ndarray:
    return (values if dtype.kind == "f" else np.clip(np.rint(values), 0, top)).astype(dtype)
