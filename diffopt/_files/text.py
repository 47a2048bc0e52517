"""The text of a file, whichever way it was saved."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import charset_normalizer

from diffopt._files.workbooks import workbook_text

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp1251"]
"""Code pages of one byte agree on digits and separators, so a wrong one can garble only words."""


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before what is wrong with it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except OSError as error:
        raise OSError(f"cannot read {path}: {error.strerror}") from error


def read_text(path: Path, *, max_bytes: int, sheet: str | None = None) -> str:
    """The file's text, with "\\n" at the ends of lines. A larger file is refused unread.

    An Excel workbook gives a sheet as CSV.
    """
    too_large = ValueError(f"the file is too large: the limit is {max_bytes / 1e6:g} MB of text")
    if path.stat().st_size > max_bytes:
        raise too_large
    with path.open("rb") as file:
        data = file.read(max_bytes + 1)  # a pipe has no size
    if len(data) > max_bytes:
        raise too_large
    if data.startswith(b"PK\3\4") and path.suffix.lower() != ".toml":
        return workbook_text(data, max_bytes, sheet)
    if sheet is not None:
        raise ValueError("the file is no XLSX workbook, so it has no sheets")
    return decode(data)


def decode(data: bytes) -> str:
    found = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=10).best()
    if found is None or re.search("[\1-\10]", str(found)[:4096]):
        raise ValueError("the file is not text; a spreadsheet must be saved as CSV or XLSX")
    return str(found).replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
