"""Read a matrix from a CSV or NPY file."""

import math
import re
from pathlib import Path

import numpy as np

from diffopt._base.inputs import warn
from diffopt._files.table import Table, named_lines, parse_table
from diffopt._files.text import read_text
from diffopt.models._images.grey import check_pixel_count

MAX_TEXT_BYTES = 256_000_000


def read_csv(path: Path) -> np.ndarray:
    table = parse_table(read_text(path, max_bytes=MAX_TEXT_BYTES))
    if not table.numeric:
        raise ValueError("the file holds no column of numbers")
    first, last = table.numeric[0], table.numeric[-1]
    values = table.columns(range(first, last + 1))
    height, width = values.shape
    _name_skipped_numbers(path, table, width)
    if table.header is not None:
        has_index = table.header[first] == "" and _counts(values[:, 0])
        return values[:, 1:] if has_index else values
    if height > 2 and np.isnan(values[0, 0]) and _counts(values[0, 1:]) and _counts(values[1:, 0]):
        return values[1:, 1:]  # numbered rows and columns, as pandas writes them
    if height > 1 and width >= 8 and _counts(values[0]) and np.ptp(values[1] - values[0]) != 0:
        raise ValueError(
            f"line {table.lines[0]} counts up by one, so it may number the columns or be data; "
            "delete it, or put a line of column names above it"
        )
    return values


def _name_skipped_numbers(path: Path, table: Table, width: int) -> None:
    """A matrix comes with no account of what was read, and a row less shifts all the others."""
    counts = {n: len(re.findall(r"\b\d[\d.]*", text)) for n, text in table.skipped.items()}
    for number in table.lines[0] - 1, table.lines[-1] + 1:
        if 2 * counts.get(number, 0) >= width:
            raise ValueError(
                f"line {number}, {table.skipped[number][:40]!r}, is no row as the others are, but "
                "has numbers; mend it, or put # before it"
            )
    if lines := [number for number, count in counts.items() if count]:
        warn(f"{path}: skipped {named_lines(lines)}, beginning {table.skipped[lines[0]][:40]!r}")


def _counts(values: np.ndarray) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def read_npy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        try:
            old = np.lib.format.read_magic(file) == (1, 0)
            read = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = read(file)
        except Exception as error:  # the header is parsed as Python, which can fail in any way
            raise ValueError("the NPY header is damaged or truncated") from error
        if dtype.kind not in "biuf":
            raise ValueError(f"the array must hold real numbers, not {dtype}")
        if not (len(shape) == 2 or (len(shape) == 3 and shape[2] <= 4)):
            raise ValueError(f"the array's shape, {shape}, is not that of one image")
        check_pixel_count(*shape[:2])
        if path.stat().st_size < file.tell() + math.prod(shape) * dtype.itemsize:
            raise ValueError(f"the file is truncated: it is too short for its shape, {shape}")
    return np.load(path, allow_pickle=False)
