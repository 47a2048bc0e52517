"""Dates and times of day in a table."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np
from dateutil import parser

_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_EITHER_WAY = r"(\d\d?)(?P<mark>[-/.])(\d\d?)(?P=mark)(\d{4}|\d\d)"
_DAY = (
    rf"\d{{4}}(-\d\d|[-/.]\d\d?[-/.]\d\d?)|{_EITHER_WAY}"
    rf"|(\d\d?[- ]{_MONTH}[- ]|{_MONTH} \d\d?,? )(\d{{4}}|\d\d)|{_MONTH}[- ]\d{{4}}"
)
DATE = re.compile(rf"({_DAY})([T ]+{_CLOCK} ?(Z|UTC|[-+]\d\d:?\d\d)?)?|{_CLOCK}", re.IGNORECASE)
_ORIGIN = datetime.datetime(1970, 1, 1)
_SECONDS_A_DAY = 86400


def elapsed(cells: Sequence[str], lines: Sequence[int]) -> tuple[np.ndarray, str]:
    """Days from the first date, or seconds from the first time of day; and which of the two."""
    is_clock = [bool(re.fullmatch(_CLOCK, cell, re.IGNORECASE)) for cell in cells]
    if any(is_clock) and not all(is_clock):
        raise ValueError(f"line {lines[is_clock.index(True)]} has a time of day with no date")
    day_first, seconds = _is_day_first(cells, lines), np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            seconds[row] = _seconds(cell, day_first)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"line {lines[row]}: {cell!r} is no date or time") from error
    if not is_clock[0]:
        return (seconds - seconds[0]) / _SECONDS_A_DAY, f"days from {cells[0]}"
    if (goes_back := np.diff(seconds) < 0).any():
        raise ValueError(
            f"line {lines[int(goes_back.argmax()) + 1]}: the clock goes back; add the date"
        )
    return seconds - seconds[0], f"seconds from {cells[0]}"


def _seconds(cell: str, day_first: bool) -> float:
    moment = None
    with contextlib.suppress(ValueError):
        moment = datetime.datetime.fromisoformat(cell)  # a hundred times as fast
    moment = moment or parser.parse(
        cell, default=_ORIGIN, dayfirst=day_first and not cell[:4].isdigit()
    )
    offset = moment.utcoffset() or datetime.timedelta()
    return (moment.replace(tzinfo=None) - offset - _ORIGIN).total_seconds()


def _is_day_first(cells: Sequence[str], lines: Sequence[int]) -> bool:
    """A day above 12 tells. With points between its parts a date begins with the day."""
    found = [(row, re.match(_EITHER_WAY, cell)) for row, cell in enumerate(cells)]
    pairs = {row: (int(date[1]), int(date[3]), date[2]) for row, date in found if date}
    day_first = any(first > 12 or mark == "." for first, _, mark in pairs.values())
    month_first = any(second > 12 for _, second, _ in pairs.values())
    for row, (first, second, _) in pairs.items():
        if day_first == month_first and first != second:
            raise ValueError(
                f"line {lines[row]}: {cells[row]!r} may begin with the day or with the month; "
                "write the dates as year-month-day"
            )
    return day_first
