"""Read and write images as arrays: `(height, width)`, or with up to four channels last."""

import io
import logging
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tifffile
from PIL import ExifTags, Image

from diffopt._files.matrices import read_csv, read_npy
from diffopt._files.output import write_bytes
from diffopt._files.text import naming
from diffopt.models._images.grey import MAX_PIXELS, check_pixel_count, pixels_of

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp", ".gif", ".pgm", ".ppm"),
    *(".npy", ".csv", ".tsv"),
)
"""The files of a folder that are taken for images."""
UNREAD_SUFFIXES = (".heic", ".heif", ".avif", ".jp2", ".jxl")
"""Images too, so a folder that holds one must not pass as checked."""
_PILLOW_STARTS = re.compile(rb"\x89PNG|\xff\xd8|BM|GIF8|RIFF....WEBP|P[2356]\s", re.DOTALL)

_UPRIGHT: dict[int, Callable[[np.ndarray], np.ndarray]] = {
    2: np.fliplr,
    3: lambda pixels: np.rot90(pixels, 2),
    4: np.flipud,
    5: lambda pixels: pixels.swapaxes(0, 1),
    6: lambda pixels: np.rot90(pixels, -1),
    7: lambda pixels: np.rot90(pixels, 2).swapaxes(0, 1),
    8: np.rot90,
}
"""What undoes each value of the orientation tag."""

# What tifffile would log about a damaged file is in the error that follows.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def load_image(path: str | os.PathLike[str]) -> np.ndarray:
    """Read an image or a matrix as `diffopt detect` does: upright, and at its full depth.

    The result has shape `(height, width)`, or up to four channels last.
    """
    with naming(Path(path)):
        return read_image(Path(path))


def read_image(path: Path) -> np.ndarray:
    """The pixels at their full depth, upright. The format is told from the content."""
    with path.open("rb") as file:
        start = file.read(12)
    if not start:
        raise ValueError("the file is empty")
    if start.startswith(b"\x93NUMPY"):
        return read_npy(path)
    is_tiff = start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))
    is_table = path.suffix.lower() in _TEXT_SUFFIXES and start.startswith(b"P")  # "P2 scan"
    if is_table or not (is_tiff or _PILLOW_STARTS.match(start)):
        if path.suffix.lower() in _TEXT_SUFFIXES:
            return read_csv(path)
        raise ValueError("the file is not a PNG, JPEG, BMP, TIFF, WebP, GIF, PGM, NPY or CSV image")
    try:
        with warnings.catch_warnings(action="ignore"):  # on metadata, and on Pillow's own limit
            return _read_tiff(path) if is_tiff else _read_with_pillow(path)
    except (_Unsuitable, MemoryError):
        raise
    except Image.DecompressionBombError as error:
        raise ValueError(
            f"the image is too large: the limit is {MAX_PIXELS // 10**6} megapixels"
        ) from error
    except Exception as error:  # decoders raise every kind of error at a damaged file
        raise ValueError(f"the file is truncated or damaged ({error})") from error


def write_image(path: Path, pixels: np.ndarray) -> None:
    """Write a TIFF if the name ends in .tif, and otherwise a PNG."""
    buffer = io.BytesIO()
    if path.suffix == ".tif":
        tifffile.imwrite(buffer, pixels)
    else:
        Image.fromarray(pixels).save(buffer, "PNG", compress_level=1)
    write_bytes(path, buffer.getvalue())


class _Unsuitable(ValueError):
    """The file is sound, but is not one image within the limits."""


def _check_size(height: int, width: int, images: int) -> None:
    try:
        check_pixel_count(height, width)
    except ValueError as error:
        raise _Unsuitable(str(error)) from None
    if images > 1:
        raise _Unsuitable(f"the file holds {images} images; save each in a file of its own")


def _read_with_pillow(path: Path) -> np.ndarray:
    with Image.open(path, formats=("PNG", "JPEG", "BMP", "TIFF", "WEBP", "GIF", "PPM")) as image:
        # A camera's JPEG may carry a preview as a second frame.
        _check_size(
            image.height,
            image.width,
            getattr(image, "n_frames", 1) * (image.format in ("PNG", "WEBP", "GIF")),
        )
        layout = image.tile[0].args if image.format == "PNG" else None
        if layout in ("RGB;16B", "RGBA;16B", "LA;16B"):
            pixels = _read_deep_png(path, str(layout))
        else:
            pixels = pixels_of(image)
        # Pillow turns a TIFF upright as it loads it, and drops the tag.
        return _upright(pixels, image.getexif().get(ExifTags.Base.Orientation))


def _read_deep_png(path: Path, layout: str) -> np.ndarray:
    """Pillow keeps only the high byte of 16-bit colour, so ask it for the low byte too."""

    def unpacked(layout: str) -> np.ndarray:
        with Image.open(path) as image:
            image.tile = [tile._replace(args=layout) for tile in image.tile]
            return np.asarray(image).astype(np.uint16)

    if layout == "LA;16B":
        pairs = unpacked("RGBA")
        return pairs[..., ::2] << 8 | pairs[..., 1::2]
    return unpacked(layout) << 8 | unpacked(layout.replace("16B", "16L"))


def _read_tiff(path: Path) -> np.ndarray:
    kinds = tifffile.PHOTOMETRIC
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        images = sum(not other.aspage().is_reduced for other in file.pages)
        _check_size(page.imagelength, page.imagewidth, max(images, page.imagedepth))
        if page.samplesperpixel > 4:
            raise _Unsuitable(f"the image has {page.samplesperpixel} channels; the limit is 4")
        ends = np.add(page.dataoffsets, page.databytecounts)
        if not page.size or ends.max() > file.filehandle.size:
            raise ValueError("pixels are missing")
        # Without a further package, tifffile lacks LZW, JPEG and other codecs that Pillow has.
        if (
            page.photometric not in (kinds.MINISBLACK, kinds.MINISWHITE, kinds.RGB)
            or page.compression not in (1, 8, 32946)
            or page.predictor > 2
            or page.bitspersample not in (8, 16, 32, 64)
        ):
            if page.samplesperpixel > 1 and page.bitspersample > 8:
                raise _Unsuitable(
                    "colour TIFFs of more than 8 bits must be RGB, and uncompressed or ZIP "
                    "(Deflate); save it so, or as a PNG"
                )
            return _read_with_pillow(path)
        pixels = page.asarray()
        if page.axes.startswith("S"):
            pixels = np.moveaxis(pixels, 0, -1)
        if page.photometric == kinds.MINISWHITE:
            grey = np.atleast_3d(pixels)[..., 0]
            grey[:] = -grey if pixels.dtype.kind == "f" else ~grey
        if tuple(page.extrasamples) == (tifffile.EXTRASAMPLE.UNSPECIFIED,):
            pixels = pixels[..., :-1]  # not alpha
        return _upright(pixels, page.tags.valueof("Orientation"))


def _upright(pixels: np.ndarray, orientation: int | None) -> np.ndarray:
    return _UPRIGHT[orientation](pixels) if orientation in _UPRIGHT else pixels
