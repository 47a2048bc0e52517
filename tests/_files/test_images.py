import contextlib
import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from diffopt import load_image
from diffopt._files.images import read_image, write_image
from diffopt.models._images.grey import to_grey

RANDOM = np.random.default_rng(0)
DEEP = RANDOM.integers(0, 65536, (20, 30, 4)).astype(np.uint16)
BYTES = (DEEP >> 8).astype(np.uint8)
GREY = BYTES[..., 0]
FLOATS = RANDOM.normal(size=(20, 30)).astype(np.float32)


def png(height, width, depth, colour_type, rows):
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0),
        b"IDAT": zlib.compress(b"".join(b"\0" + row for row in rows)),
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )


@pytest.mark.parametrize(
    ("name", "pixels", "options"),
    [
        ("a.png", GREY, {}),
        ("a.png", BYTES, {}),
        ("a.png", BYTES[..., :2], {}),
        ("a.png", DEEP[..., 0], {}),
        ("a.bmp", BYTES[..., :3], {}),
        ("a.tif", DEEP[..., 0], {"compression": "tiff_lzw"}),
        ("a.tif", BYTES[..., :3], {"compression": "packbits"}),
        ("a.tif", FLOATS, {"compression": "tiff_lzw"}),
        ("a.webp", BYTES[..., :3], {"lossless": True}),
        ("a.pgm", GREY, {}),
        ("misnamed.jpg", GREY, {"format": "PNG"}),
    ],
)
def test_files_from_pillow(tmp_path, name, pixels, options):
    Image.fromarray(pixels).save(tmp_path / name, **options)
    np.testing.assert_array_equal(read_image(tmp_path / name), pixels)


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (FLOATS.astype(float), {}, FLOATS),
        (DEEP[..., :3], {"compression": "zlib", "byteorder": ">"}, DEEP[..., :3]),
        (np.moveaxis(DEEP, 2, 0)[:3], {"photometric": "rgb", "planarconfig": 2}, DEEP[..., :3]),
        (GREY, {"photometric": "miniswhite"}, 255 - GREY),
        (GREY, {"extratags": [(274, "H", 1, 6)]}, np.rot90(GREY, -1)),
    ],
)
def test_files_from_tifffile(tmp_path, stored, options, expected):
    tifffile.imwrite(tmp_path / "a.tif", stored, **options)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), expected)


@pytest.mark.parametrize(("channels", "colour_type"), [(2, 4), (3, 2), (4, 6)])
def test_16_bit_colour_png_keeps_its_low_bits(tmp_path, channels, colour_type):
    rows = [row.astype(">u2").tobytes() for row in DEEP[..., :channels]]
    (tmp_path / "a.png").write_bytes(png(20, 30, 16, colour_type, rows))
    np.testing.assert_array_equal(read_image(tmp_path / "a.png"), DEEP[..., :channels])


def test_a_palette_gives_its_colours_and_transparency(tmp_path):
    palette = RANDOM.integers(0, 256, (256, 3)).astype(np.uint8)
    image = Image.fromarray(GREY)
    image.putpalette(palette.tobytes())
    image.save(tmp_path / "a.png", transparency=int(GREY[0, 0]))
    image.save(tmp_path / "a.tif")
    pixels = read_image(tmp_path / "a.png")
    np.testing.assert_array_equal(pixels[..., :3], palette[GREY])
    np.testing.assert_array_equal(pixels[..., 3] == 0, GREY[0, 0] == GREY)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), palette[GREY])


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_orientation_tag_is_applied_once(tmp_path, orientation):
    image = Image.fromarray(GREY)
    image.getexif()[274] = orientation
    image.save(tmp_path / "a.jpg", exif=image.getexif())
    image.save(tmp_path / "a.tif", exif=image.getexif(), compression="tiff_lzw")
    with Image.open(tmp_path / "a.jpg") as saved:
        np.testing.assert_array_equal(
            read_image(tmp_path / "a.jpg"), ImageOps.exif_transpose(saved)
        )
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), ImageOps.exif_transpose(image))


def save(path):
    if path.suffix == ".npy":
        np.save(path, GREY)
    elif path.suffix == ".csv":
        np.savetxt(path, GREY, delimiter=",")
    else:
        Image.fromarray(GREY).save(path)
    return path.read_bytes()


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".bmp", ".tif", ".npy", ".csv"])
def test_damaged_files_raise_value_errors(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    data = save(path)
    assert read_image(path).shape == GREY.shape
    path.write_bytes(data[: len(data) * 7 // 9])
    with pytest.raises(ValueError, match=r"truncated|cut short"):
        read_image(path)
    random = np.random.default_rng(1)
    for _ in range(60):
        damaged = bytearray(data)
        damaged[random.integers(130)] = random.integers(256)
        path.write_bytes(damaged)
        with contextlib.suppress(ValueError):
            assert read_image(path).ndim in (2, 3)


@pytest.mark.parametrize("side", [12_000, 60_000])
def test_an_over_large_image_is_refused_from_its_header(tmp_path, side):
    (tmp_path / "a.png").write_bytes(png(side, side, 8, 0, []))
    with pytest.raises(ValueError, match=r"too large.*128 megapixels"):
        read_image(tmp_path / "a.png")


def test_files_that_are_not_one_image(tmp_path):
    tifffile.imwrite(tmp_path / "stack.tif", np.stack([GREY] * 5))
    np.save(tmp_path / "objects.npy", np.array([[None]]))
    (tmp_path / "empty.png").touch()
    (tmp_path / "words.png").write_text("hello")
    causes = {
        "stack.tif": "5 images",
        "objects.npy": "real numbers",
        "empty.png": "is empty",
        "words.png": "not a PNG",
    }
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            read_image(tmp_path / name)


@pytest.mark.parametrize(("name", "pixels"), [("a.png", DEEP[..., 0]), ("a.tif", FLOATS)])
def test_written_images_keep_their_depth(tmp_path, name, pixels):
    write_image(tmp_path / name, pixels)
    with Image.open(tmp_path / name) as image:
        np.testing.assert_array_equal(image, pixels)


@pytest.mark.parametrize("mode", ["P", "CMYK"])
def test_a_pillow_image_gives_its_colours_and_not_its_indices_or_inks(mode, tmp_path):
    image = Image.fromarray(GREY).convert("RGB").quantize(256).convert(mode)
    np.testing.assert_allclose(to_grey(image), GREY, atol=0.01)
    image.convert("RGB").save(tmp_path / "a.gif")
    np.testing.assert_allclose(to_grey(load_image(str(tmp_path / "a.gif"))), GREY, atol=0.01)
    with pytest.raises(TypeError, match="load_image"):
        to_grey("a.gif")


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    "pixels",
    [FLOATS, FLOATS.astype(float), DEEP[..., 0].view(np.int16), DEEP[..., 0] * np.uint32(65537)],
    ids=lambda pixels: str(pixels.dtype),
)
def test_lzw_of_every_depth_and_byte_order(tmp_path, pixels, order):
    tifffile.imwrite(tmp_path / "a.tif", pixels, compression="lzw", byteorder=order)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), pixels)


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (DEEP[..., :3], {"photometric": "rgb"}, DEEP[..., :3]),
        (DEEP[..., 0], {"photometric": "miniswhite"}, 65535 - DEEP[..., 0]),
        (GREY > 99, {"photometric": "miniswhite", "compression": None}, 255 * (GREY <= 99)),
        (DEEP[..., 0] >> 6, {"bitspersample": 10, "compression": None}, DEEP[..., 0] >> 6),
    ],
)
def test_deep_colour_inverted_and_packed_tiffs(tmp_path, stored, options, expected):
    tifffile.imwrite(tmp_path / "a.tif", stored, **{"compression": "lzw"} | options)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), expected)


@pytest.mark.parametrize("mode", ["P", "CMYK", "YCbCr"])
def test_a_turned_tiff_in_another_colour_model(tmp_path, mode):
    image = Image.fromarray(BYTES[..., :3]).convert(mode)
    image.save(tmp_path / "a.tif", tiffinfo={274: 6})
    expected = np.rot90(np.asarray(image.convert("RGB"), int), -1)
    np.testing.assert_allclose(read_image(tmp_path / "a.tif"), expected, atol=1)


def test_a_thumbnail_before_the_image(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(GREY[::4, ::4], subfiletype=1)
        file.write(GREY)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), GREY)


def test_a_deep_colour_ppm(tmp_path):
    (tmp_path / "a.ppm").write_bytes(b"P6 30 20 65535\n" + DEEP[..., :3].astype(">u2").tobytes())
    np.testing.assert_array_equal(read_image(tmp_path / "a.ppm"), DEEP[..., :3])


def test_a_matrix_keeps_a_first_row_that_is_spaced_differently(tmp_path):
    (tmp_path / "a.tsv").write_text("7 35\n1\t36\n2\t38\n3\t41\n")
    assert read_image(tmp_path / "a.tsv").tolist() == [[7, 35], [1, 36], [2, 38], [3, 41]]
    (tmp_path / "a.csv").write_text("7 35\n1,36\n2,38\n3,41\n")
    with pytest.raises(ValueError, match="line 1"):
        read_image(tmp_path / "a.csv")


def test_a_slip_in_the_last_row_of_a_matrix_is_not_taken_for_a_note(tmp_path):
    (tmp_path / "a.txt").write_text("1 2\n3 4\n5 6\nabc 2\n")
    with pytest.raises(ValueError, match="line 4"):
        read_image(tmp_path / "a.txt")
