"""Read and write images as arrays: `(height, width)`, or with up to four channels last."""

import io
import logging
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image

from diffopt._files.matrices import read_csv, read_npy
from diffopt._files.output import write_bytes
from diffopt._files.text import naming
from diffopt._files.tiffs import COLOUR_MODELS, pixels_of_page
from diffopt.models._images.grey import MAX_PIXELS, check_pixel_count, pixels_of

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp", ".gif", ".pgm", ".ppm"),
    *(".jfif", ".jpe", ".jif", ".mpo", ".pnm", ".pbm", ".dib", ".apng", ".btf"),
    *(".npy", ".csv", ".tsv"),
)
"""The files of a folder that are taken for images."""
UNREAD_SUFFIXES = (
    *(".heic", ".heif", ".avif", ".jp2", ".j2k", ".jxl", ".exr", ".hdr", ".tga", ".pcx", ".psd"),
    *(".pfm", ".pam", ".qoi", ".dcm", ".fits", ".dng", ".cr2", ".cr3", ".nef", ".arw", ".raw"),
)
"""Images too, so a folder that holds one must not pass as checked."""
_PILLOW_STARTS = re.compile(rb"\x89PNG|\xff\xd8|BM|GIF8|RIFF....WEBP|P[1-6]\s", re.DOTALL)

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
    with Image.open(path, formats=("PNG", "JPEG", "BMP", "WEBP", "GIF", "PPM")) as image:
        # A camera's JPEG may carry a preview as a second frame.
        _check_size(
            image.height,
            image.width,
            getattr(image, "n_frames", 1) * (image.format in ("PNG", "WEBP", "GIF")),
        )
        if image.format == "PNG":  # Pillow keeps only the high byte of 16-bit colour
            pixels = imagecodecs.png_decode(path.read_bytes())
        elif _is_deep_ppm(image):
            pixels = _read_deep_ppm(path, image)
        else:
            pixels = pixels_of(image)
        return _upright(pixels, image.getexif().get(ExifTags.Base.Orientation))


def _is_deep_ppm(image: Any) -> bool:
    is_colour = (image.format, image.mode) == ("PPM", "RGB")
    return is_colour and image.tile[0].codec_name != "raw" and image.tile[0].args[-1] > 255


def _read_deep_ppm(path: Path, image: Any) -> np.ndarray:
    """Pillow cuts colour to 8 bits."""
    with path.open("rb") as file:
        file.seek(image.tile[0].offset)
        data = file.read()
    if image.tile[0].codec_name == "ppm_plain":
        values = np.array(re.sub(rb"#.*", b"", data).split(), np.uint16)
    else:
        values = np.frombuffer(data, ">u2", len(data) // 2).astype(np.uint16)
    return values[: 3 * image.height * image.width].reshape(image.height, image.width, 3)


def _read_tiff(path: Path) -> np.ndarray:
    with tifffile.TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        # A thumbnail may come first, with the image after it or below it.
        pages += [below.aspage() for page in pages for below in page.pages or ()]
        whole = [page for page in pages if not (page.is_reduced or page.is_mask)]
        page = max(whole or pages, key=lambda page: page.size)
        # One page may describe a whole stack, as ImageJ writes a large one.
        stacks = (
            s.size // page.size for s in file.series if page.size and s.keyframe.shape == page.shape
        )
        frames = max([page.imagedepth, *stacks])
        _check_size(page.imagelength, page.imagewidth, max(len(whole), frames))
        if page.samplesperpixel > 4:
            raise _Unsuitable(f"the image has {page.samplesperpixel} channels; the limit is 4")
        if page.photometric not in COLOUR_MODELS:
            name = getattr(page.photometric, "name", page.photometric)
            raise _Unsuitable(f"the colour model {name} is not read; save it as grey or RGB")
        ends = np.add(page.dataoffsets, page.databytecounts)
        if not page.size or page.dtype is None or ends.max() > file.filehandle.size:
            raise ValueError("pixels are missing")
        return _upright(pixels_of_page(page), page.tags.valueof("Orientation"))


def _upright(pixels: np.ndarray, orientation: int | None) -> np.ndarray:
    return _UPRIGHT[orientation](pixels) if orientation in _UPRIGHT else pixels
