"""The names of a table's columns, and their units."""

import re
from collections.abc import Collection
from typing import NamedTuple

from diffopt._files.cells import MOMENT, NUMBER, SLIP, TOTAL, WORD, Lines, kind_of, split
from diffopt._files.extent import Extent, Shape

METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "in": 0.0254, "inch": 0.0254, "ft": 0.3048}
"""The units of length that a header may name."""
ANGLE_UNITS = {
    **dict.fromkeys(["deg", "degree", "degrees", "\u00b0"], "degrees"),
    **dict.fromkeys(["rad", "radian", "radians"], "radians"),
}
_UNIT = re.compile(
    r"[fpnu\u00b5\u03bcmcdhkMG]?(m|s|g|A|V|W|J|N|K|C|F|T|L|l|M|S|Hz|Pa|eV|mol|bar|Ohm|\u03a9|rad)"
    r"|(?i:(milli|micro|nano|kilo)?(sec|second|min|minute|hour|day|year|volt|amp|ampere|watt|ohm"
    r"|meter|metre|gram|count|kelvin|celsius|degree|radian|percent)s?"
    r"|h|hr|yr|in|inch|ft|deg[cf]?|ppm|ppb|db|dbm|rpm|psi|cps|a|u|au|per)|\u00b0"
)
_NAME_AND_UNIT = re.compile(r'"[^"]*"(?!\S)|\S+(?: +(?:\[[^]]*\]|\([^)]*\)))?')
_LINES_ABOVE = 3
"""Units and a count may stand between the names and the rows."""


class Header(NamedTuple):
    names: list[str]
    lines: list[int]
    remark: str = ""


def words_in(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\u00b0", name.lower())


def length_unit(words: list[str]) -> float | None:
    """In metres. The last one counts, as in "x in mm"."""
    return next((METRES[word] for word in reversed(words) if word in METRES), None)


def is_known(cells: list[str], known: Collection[str]) -> bool:
    return sum(any(word in known for word in words_in(cell)) for cell in cells) >= 2


def find_header(lines: Lines, extent: Extent, known: Collection[str]) -> Header | None:
    """The nearest line above the rows that has a name for each column. Names that are `known` go
    before others; if any are, a comment must have them."""
    first, above = (
        lines.numbers[extent.start],
        slice(max(extent.start - _LINES_ABOVE, 0), extent.start),
    )
    plain = dict(zip(lines.numbers[above].tolist(), lines.texts[above], strict=True))
    comments = {number: text for number, text in lines.comments.items() if number < first}
    found = list(filter(None, [_among(plain, extent.shape), _among(comments, extent.shape)]))
    for header in found:
        if is_known(header.names, known):
            return header
    fitting = (
        header
        for header in found
        if header.lines[0] in plain or (not known and len(header.names) == extent.shape.width)
    )
    return next(fitting, None)


def _among(lines: dict[int, str], shape: Shape) -> Header | None:
    numbers = list(lines)[::-1][:_LINES_ABOVE]
    rows = [_names_in(lines[number], shape) for number in numbers]
    # A line with a number in it gives the names only where no other does.
    for index in sorted(range(len(rows)), key=lambda index: _has_numbers(rows[index] or [])):
        names, upper = rows[index], rows[index + 1] if index + 1 < len(rows) else None
        is_beyond_a_title = not all(
            _has_numbers(split(lines[n], shape.delimiter)) for n in numbers[:index]
        )
        if is_beyond_a_title:
            continue
        units = split(lines[numbers[index]], shape.delimiter)
        if upper and len(units) >= len(upper) and all(map(_is_unit, units)):
            pairs = zip(upper, units, strict=False)
            return Header([" ".join(pair).strip() for pair in pairs], numbers[index : index + 2])
        if names is None or (_has_numbers(names) and (index or shape.delimiter is None)):
            continue
        if len(names) == shape.columns[-1]:
            remark = "The header has no name for the first column, which holds labels"
            return Header(["", *names], [numbers[index]], remark)
        return Header(names, [numbers[index]])
    return None


def _names_in(line: str, shape: Shape) -> list[str] | None:
    """Between columns of spaces a name may hold one too, as `x [mm]` and `Position X` do."""
    ways = [split(line, shape.delimiter)]
    if shape.delimiter is None:
        ways = [[cell.strip('"') for cell in _NAME_AND_UNIT.findall(line)]]
        ways += [re.split(gap, line.strip()) for gap in (r"\s*\t\s*", r"\s{2,}", r"\s*,\s*")]
    least = shape.columns[-1] + 1
    for cells in ways:
        while cells and not cells[-1]:
            cells.pop()
        omits_labels = shape.columns[0] == 1 and len(cells) == shape.width - 1 == least - 1 > 1
        runs_on = shape.delimiter is not None and not any(map(_is_a_value, cells[shape.width :]))
        if (omits_labels and all(cells)) or least <= len(cells) <= shape.width:
            return cells
        if runs_on and len(cells) > shape.width:
            return cells
    return None


def _is_a_value(cell: str) -> bool:
    return kind_of(cell) in (NUMBER, MOMENT)


def _has_numbers(cells: list[str]) -> bool:
    return any(map(_is_a_value, cells))


def _is_unit(cell: str) -> bool:
    if kind_of(cell) not in (WORD, TOTAL, SLIP):
        return not _is_a_value(cell) or cell == "1"
    if re.match(r"[-+.\d]+ ", cell):  # a quantity
        return False
    is_marked = re.fullmatch(r"\[.*\]|\(.*\)|1 ?/.*", cell)
    return bool(is_marked) or all(map(_UNIT.fullmatch, re.findall(r"[^\W\d_]+|\u00b0", cell)))
