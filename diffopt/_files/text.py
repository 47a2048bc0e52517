"""Decode a text file, whichever way it was saved."""

import codecs
import contextlib
from collections.abc import Iterator
from pathlib import Path

from diffopt._files.workbooks import workbook_text

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before what is wrong with it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except OSError as error:
        raise OSError(f"cannot read {path}: {error.strerror}") from error


def read_text(path: Path, *, max_bytes: int) -> str:
    """The file's text, with "\\n" at the ends of lines. A larger file is refused unread.

    An Excel workbook gives its sheet as CSV.
    """
    too_large = ValueError(f"the file is too large: the limit is {max_bytes / 1e6:g} MB of text")
    if path.stat().st_size > max_bytes:
        raise too_large
    with path.open("rb") as file:
        data = file.read(max_bytes + 1)  # a pipe has no size
    if len(data) > max_bytes:
        raise too_large
    is_workbook = data.startswith(b"PK\3\4") and path.suffix.lower() != ".toml"
    return workbook_text(data, max_bytes) if is_workbook else decode(data)


def decode(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else Windows-1252.

    Legacy code pages agree on digits and separators, so a wrong one can garble only words.
    """
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"the {encoding.upper()} text is damaged or cut short") from error
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    if "\0" in text:
        raise ValueError("the file is not text; a spreadsheet must be saved as CSV or XLSX")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with every digit.
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
