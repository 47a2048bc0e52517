"""Read points, with their angles and curvatures if the file has any."""

import dataclasses
from pathlib import Path

import numpy as np

from diffopt._files.drawings import read_outline
from diffopt._files.headers import ANGLE_UNITS, length_unit
from diffopt._files.roles import ROLES, account, chosen_columns, curvature_factor, find_columns
from diffopt._files.table import parse_table
from diffopt._files.text import naming, read_text

MAX_BYTES = 20_000_000
MAX_POINTS = 100_000
_LEDNICER = " The first row counts an airfoil's two sides, which were joined at the nose."


@dataclasses.dataclass(frozen=True)
class Points:
    xy: np.ndarray
    angles: list[float | None] | None
    """As written, with None for an empty cell."""
    curvatures: list[float | None] | None
    angle_unit: str | None
    """Either "degrees" or "radians", if the header says which."""
    account: str
    """What was read, and what was not."""
    closed: bool = False
    """Whether the file says that the outline is."""


def read_points(
    path: Path, columns: str | None = None, sheet: str | None = None, layer: str | None = None
) -> Points:
    """Two columns are x and y. More need a header that names x and y, or `columns`."""
    with naming(path):
        if path.suffix.lower() == ".dxf":
            if columns or sheet:
                raise ValueError("a drawing has no columns or sheets; choose with --layer")
            if path.stat().st_size > MAX_BYTES:
                raise ValueError(f"the file is too large: the limit is {MAX_BYTES / 1e6:g} MB")
            xy, closed, said = read_outline(path, layer)
            return Points(xy, None, None, None, said, closed)
        if layer:
            raise ValueError("only a DXF file has layers")
        return parse_points(read_text(path, max_bytes=MAX_BYTES, sheet=sheet), columns)


def parse_points(text: str, chosen: str | None = None) -> Points:
    table = parse_table(text, ROLES, max_rows=MAX_POINTS)
    columns = find_columns(table) if chosen is None else chosen_columns(table, chosen)
    words = table.words
    series = dict(zip(columns, table.columns(list(columns.values())).T, strict=True))
    for role, values in series.items():
        bad = ~np.isfinite(values) if role in ("x", "y") else np.isinf(values)
        if bad.any():
            raise ValueError(f"line {table.lines[np.argmax(bad)]}: {role} is missing or infinite")
    if "z" in series and len(np.unique(series["z"])) > 1:
        raise ValueError("z varies, but curves are plane; remove the column to project on x, y")
    if words and len({length_unit(words[columns[role]][1:]) for role in "xy"} - {None}) > 1:
        raise ValueError("the header gives x and y different units; convert them to one")
    if "curvature" in series and words:
        series["curvature"] *= curvature_factor(words[columns["curvature"]], words[columns["x"]])
    xy = np.column_stack([series["x"], series["y"]])
    order = _contour_order(xy) if len(table.numeric) == 2 else None

    def optional(role: str) -> list[float | None] | None:
        # An empty column at a side of the table is no column.
        if role not in series or not table.numeric[0] <= columns[role] <= table.numeric[-1]:
            return None
        return [None if np.isnan(value) else value for value in series[role].tolist()]

    named = words[columns["angle"]] if words and "angle" in columns else []
    return Points(
        xy if order is None else xy[order],
        optional("angle"),
        optional("curvature"),
        next((ANGLE_UNITS[word] for word in named if word in ANGLE_UNITS), None),
        account(table, columns) + ("" if order is None else _LEDNICER),
    )


def _contour_order(xy: np.ndarray) -> np.ndarray | None:
    """For an airfoil in Lednicer's form, its rows from tail to tail.

    The first row counts the points of the upper and the lower side, which each start at the nose.
    """
    upper, lower = xy[0]
    if len(xy) < 5 or min(upper, lower) < 2 or upper % 1 or lower % 1:
        return None
    is_outside = min(upper, lower) > 1.5 * np.abs(xy[1:]).max(initial=0)
    returns = np.flatnonzero(np.diff(xy[1:, 0]) < -np.ptp(xy[1:, 0]) / 2) + 1
    if len(returns) != 1 or not (is_outside or upper + lower == len(xy) - 1):
        return None
    if (returns[0], len(xy) - 1 - returns[0]) != (upper, lower):
        if not is_outside:
            return None
        raise ValueError(
            f"the first row counts {upper:g} and {lower:g} points, as in Lednicer's form, but the "
            f"two sides have {returns[0]} and {len(xy) - 1 - returns[0]}"
        )
    shares_nose = np.array_equal(xy[1], xy[1 + returns[0]])
    return np.r_[returns[0] : 0 : -1, 1 + returns[0] + shares_nose : len(xy)]
