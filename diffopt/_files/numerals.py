"""Numbers as they are written: with a decimal point or comma, and perhaps with groups."""

import math
import re
from collections.abc import Iterable

_MISSING = re.compile(r"#?n/?a|[-+]?nan|null|none|missing|n\.[ad]\.|[-*.?\u2014]*", re.IGNORECASE)
_PLAIN = re.compile(r"[-+]?((\d+(\.\d*|,\d+)?|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group}' ]\d{{3}})+([{decimal}]\d*)?")
    for decimal, group in (".,", ",.")
}
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_LONGEST = 400


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return len(cell) <= _LONGEST and any(
        form.fullmatch(cell) for form in (_PLAIN, *_GROUPED.values())
    )


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def decimal_mark(cells: Iterable[tuple[int, str]], usual: str) -> str:
    """The first number that can be read in only one way decides; cells come with their line."""
    doubtful = None
    for line, cell in cells:
        last = max(".,", key=cell.rfind)
        if last not in cell or not is_number(cell):
            continue
        if cell.count(last) > 1:
            return other_mark(last)
        if not _TWO_WAYS.fullmatch(cell):
            return last
        if last != usual:
            doubtful = doubtful or f"line {line}: the {last!r} in {cell!r}"
    if doubtful is None:
        return usual
    raise ValueError(
        f"{doubtful} may mark decimals or thousands; save the file with commas between cells, "
        "decimal points and no grouping"
    )


def other_mark(mark: str) -> str:
    return ".,".replace(mark, "")


def number_in(cell: str, decimal: str) -> float:
    """NaN for a missing value."""
    if is_missing(cell):
        return math.nan
    if not is_number(cell):
        raise ValueError(f"{cell[:40]!r} is not a number")
    group = other_mark(decimal)
    digits = re.sub(f"[{group}' ]", "", cell) if _GROUPED[decimal].fullmatch(cell) else cell
    if group in digits or not _PLAIN.fullmatch(digits):
        raise ValueError(f"{cell!r} does not use the file's decimal mark, {decimal!r}")
    return float(digits.replace(decimal, "."))
