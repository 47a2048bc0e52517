"""An Excel workbook as text, so that it is read as any other table is."""

import csv
import io
import warnings
import zipfile

_MARKUP = 10
"""A sheet's XML is up to about this many times as long as its cells are in CSV."""


def workbook_text(data: bytes, max_bytes: int) -> str:
    """The one sheet that holds numbers, as CSV with a line for each row. Formulas give their last
    computed values."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        sheets = {}
        if size <= _MARKUP * max_bytes:
            with warnings.catch_warnings(action="ignore"):  # on styles and extensions
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # some programs record wrong ones
                    sheets[sheet.title] = list(sheet.iter_rows(values_only=True))
    except Exception as error:  # the parsers raise every kind of error at a damaged file
        raise ValueError(f"the file is no XLSX workbook, or is damaged ({error})") from error
    if size > _MARKUP * max_bytes:
        raise ValueError(f"the workbook is too large: it unpacks to {size / 1e6:.0f} MB")
    filled = [name for name, rows in sheets.items() if _has_numbers(rows)] or list(sheets)[:1]
    if len(filled) != 1:
        raise ValueError(f"the sheets {', '.join(filled)} all hold numbers; save one by itself")
    rows, text = sheets[filled[0]], io.StringIO()
    width = max(map(len, rows), default=0)
    csv.writer(text, lineterminator="\n").writerows(
        [*row, *[None] * (width - len(row))] for row in rows
    )
    return text.getvalue()


def _has_numbers(rows: list[tuple[object, ...]]) -> bool:
    return any(isinstance(cell, int | float) for row in rows for cell in row)
