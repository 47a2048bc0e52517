"""An Excel workbook as text, so that it is read as any other table is."""

import contextlib
import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

_MARKUP = 10
"""A sheet's XML is up to about this many times as long as its cells are in CSV."""


def workbook_text(data: bytes, max_bytes: int, sheet: str | None = None) -> str:
    """The sheet of this name or number, or else the one that holds numbers, as CSV with a line for
    each row. Formulas give their stored values."""
    with _parsing(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > _MARKUP * max_bytes:
        raise ValueError(f"the workbook is too large: it unpacks to {size / 1e6:.0f} MB")
    written = _sheets(data, with_formulas=True)
    name = _chosen(written, sheet)
    rows = written[name]
    if formulas := [cell for row in rows for cell in row if cell.data_type == "f"]:
        rows = _sheets(data, with_formulas=False)[name]
        _require_values(formulas, [rows[cell.row - 1][cell.column - 1] for cell in formulas])
    width, text = max(map(len, rows), default=0), io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [*(cell.value for cell in row), *[None] * (width - len(row))] for row in rows
    )
    return text.getvalue()


@contextlib.contextmanager
def _parsing() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # on styles and extensions
            yield
    except Exception as error:  # the parsers raise every kind of error at a damaged file
        raise ValueError(f"the file is no XLSX workbook, or is damaged ({error})") from error


def _sheets(data: bytes, *, with_formulas: bool) -> dict[str, list[Any]]:
    import openpyxl

    with _parsing():
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not with_formulas)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record wrong ones
        return {sheet.title: list(sheet.iter_rows()) for sheet in book.worksheets}


def _chosen(sheets: dict[str, list[Any]], wish: str | None) -> str:
    if wish is not None:
        names = {str(number): name for number, name in enumerate(sheets, 1)}
        names |= {name.casefold(): name for name in sheets}
        if wish.casefold() not in names:
            raise ValueError(f"there is no sheet {wish!r}; the workbook has {', '.join(sheets)}")
        return names[wish.casefold()]
    filled = [name for name, rows in sheets.items() if _has_numbers(rows)] or list(sheets)[:1]
    if len(filled) != 1:
        raise ValueError(
            f"the sheets {', '.join(filled)} all hold numbers; choose one with --sheet, or save "
            "it by itself"
        )
    return filled[0]


def _has_numbers(rows: list[Any]) -> bool:
    cells = (cell for row in rows for cell in row)
    return any(cell.data_type == "f" or isinstance(cell.value, int | float) for cell in cells)


def _require_values(formulas: list[Any], stored: list[Any]) -> None:
    """A script writes a formula with no value, or with 0 for all of them."""
    all_are_zero = len(stored) > 2 and all(cell.value == 0 for cell in stored)
    for formula, cell in zip(formulas, stored, strict=True):
        if all_are_zero or (cell.value is None and cell.data_type == "n"):
            raise ValueError(
                f"the formula in {formula.coordinate} has no stored value; open the workbook in a "
                "spreadsheet program and save it, or save the sheet as CSV"
            )
