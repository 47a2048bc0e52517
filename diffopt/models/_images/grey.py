"""Check an image, and bring it to one grey scale whatever its brightness and depth."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from diffopt.models._images.pixels import choose_pixels

MIN_SIDE = 16
MAX_PIXELS = 128_000_000
_LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601


@dataclass(frozen=True)
class Standardised:
    image: np.ndarray
    """`(grey - offset) / scale` in single precision, and 0 where not valid."""
    valid: np.ndarray
    offset: float
    scale: float
    chroma: tuple[np.ndarray, ...] = ()
    """Red and blue less the luminance, over the scale; none for a grey image."""

    def restore(self, levels: np.ndarray) -> np.ndarray:
        """Standard grey levels in the image's own."""
        return levels * np.float64(self.scale) + self.offset


def check_pixel_count(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise ValueError(
            f"the image is too large: {width} x {height} pixels, and the limit is "
            f"{MAX_PIXELS // 10**6} megapixels; crop or reduce it"
        )


def pixels_of(image: Any) -> np.ndarray:
    """A Pillow image as grey or RGB, with or without alpha, and not as palette indices or inks."""
    if image.mode in ("1", "L", "P", "RGB", "PA") and image.has_transparency_data:
        return np.asarray(image.convert("RGBA"))
    if image.mode in ("L", "LA", "RGB", "RGBA", "F") or image.mode.startswith("I"):
        return np.asarray(image)
    return np.asarray(image.convert("L" if image.mode == "1" else "RGB"))


def to_grey(image: ArrayLike) -> np.ndarray:
    """One floating-point channel, with NaN at transparent and masked pixels."""
    if isinstance(image, str | os.PathLike):
        raise TypeError("an image must be an array; read a file with diffopt.load_image")
    pixels = pixels_of(image) if hasattr(image, "getbands") else np.asarray(image)
    if pixels.dtype.kind not in "biuf":
        raise TypeError(f"an image must be an array of real numbers; got dtype {pixels.dtype}")
    if not (pixels.ndim == 2 or (pixels.ndim == 3 and 1 <= pixels.shape[2] <= 4)):
        raise ValueError(
            "an image must have shape (height, width) or (height, width, 1 to 4 channels); "
            f"got {pixels.shape}"
        )
    check_pixel_count(*pixels.shape[:2])
    dtype = np.result_type(pixels.dtype, np.float32)
    channels = np.moveaxis(np.atleast_3d(pixels), 2, 0)
    if len(channels) < 3:
        grey = channels[0].astype(dtype, copy=False)
    else:
        with np.errstate(invalid="ignore"):
            grey = np.add.reduce([dtype.type(w) * c for w, c in zip(_LUMA, channels, strict=False)])
    if len(channels) % 2 == 0:
        grey = np.where(channels[-1] == 0, np.nan, grey)
    if isinstance(image, np.ma.MaskedArray):
        grey = np.where(np.atleast_3d(np.ma.getmaskarray(image)).any(axis=2), np.nan, grey)
    return grey


def standardise(image: ArrayLike, ignore: ArrayLike | None) -> Standardised:
    grey = to_grey(image)
    height, width = grey.shape
    if min(height, width) < MIN_SIDE:
        raise ValueError(
            f"the image is too small: {width} x {height} pixels, and each side needs {MIN_SIDE}"
        )
    valid = np.isfinite(grey)
    if ignore is not None:
        ignored = np.asarray(ignore)
        if ignored.shape != grey.shape:
            raise ValueError(
                f"the mask of pixels to ignore has shape {ignored.shape}, the image {grey.shape}"
            )
        valid &= ~ignored.astype(bool)
    if (count := np.count_nonzero(valid)) < MIN_SIDE**2:
        raise ValueError(
            f"only {count} pixels are left without the NaN, transparent and ignored ones; "
            f"{MIN_SIDE**2} are needed"
        )
    low, high = grey.min(where=valid, initial=np.inf), grey.max(where=valid, initial=-np.inf)
    if low == high:
        raise ValueError(f"the image is constant: every pixel is {low:g}")

    values = grey[choose_pixels(valid, 1 << 16)].astype(float)
    offset = float(np.median(values))
    tamed = np.clip(values, *np.quantile(values, [0.005, 0.995]))
    spread = scipy.linalg.norm(tamed - offset) / np.sqrt(len(tamed))  # which cannot overflow
    scale = float(spread) or (float(high) - float(low)) / 10
    with np.errstate(over="ignore"):
        standard = (grey - offset) / scale
    np.clip(standard, -1e3, 1e3, out=standard)  # a dead pixel's value must not swamp the sums
    standard[~valid] = 0
    chroma = tuple(
        np.where(valid, np.float32(part / scale), 0) for part in _chroma(image, grey, valid)
    )
    return Standardised(standard.astype(np.float32, copy=False), valid, offset, scale, chroma)


def _chroma(image: ArrayLike, grey: np.ndarray, valid: np.ndarray) -> list[np.ndarray]:
    pixels = np.atleast_3d(pixels_of(image) if hasattr(image, "getbands") else np.asarray(image))
    if pixels.shape[2] < 3 or np.all(pixels[..., :2] == pixels[..., 1:3], where=valid[..., None]):
        return []
    return [pixels[..., 0] - grey, pixels[..., 2] - grey]
