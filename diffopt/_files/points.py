"""Read points, with their angles and curvatures if the file has any."""

import dataclasses
from pathlib import Path

import numpy as np

from diffopt._files.table import ANGLE_UNITS, Table, length_unit, parse_table
from diffopt._files.text import naming, read_text

MAX_BYTES = 20_000_000
MAX_POINTS = 100_000

_ROLES = {
    "x": "x",
    "y": "y",
    "z": "z",
    **dict.fromkeys(["angle", "heading", "phi", "theta", "\u03c6", "\u03b8"], "angle"),
    **dict.fromkeys(["curvature", "k", "kappa", "\u03ba"], "curvature"),
}


@dataclasses.dataclass(frozen=True)
class Points:
    xy: np.ndarray
    angles: list[float | None] | None
    """As written, with None for an empty cell."""
    curvatures: list[float | None] | None
    angle_unit: str | None
    """Either "degrees" or "radians", if the header says which."""


def read_points(path: Path) -> Points:
    """Two columns are x and y. More need a header that names x and y; the rest may be anything."""
    with naming(path):
        return parse_points(read_text(path, max_bytes=MAX_BYTES))


def parse_points(text: str) -> Points:
    table = parse_table(text, _ROLES, max_rows=MAX_POINTS)
    columns, words = _columns(table), table.words
    series = dict(zip(columns, table.columns(list(columns.values())).T, strict=True))
    for role, values in series.items():
        bad = ~np.isfinite(values) if role in ("x", "y") else np.isinf(values)
        if bad.any():
            raise ValueError(f"line {table.lines[np.argmax(bad)]}: {role} is missing or infinite")
    if "z" in series and len(np.unique(series["z"])) > 1:
        raise ValueError("z varies, but curves are plane; remove the column to project on x, y")
    if words and len({length_unit(words[columns[role]][1:]) for role in "xy"} - {None}) > 1:
        raise ValueError("the header gives x and y different units; convert them to one")

    def optional(role: str) -> list[float | None] | None:
        # An empty column at a side of the table is no column.
        if role not in series or not table.numeric[0] <= columns[role] <= table.numeric[-1]:
            return None
        return [None if np.isnan(value) else value for value in series[role].tolist()]

    named = words[columns["angle"]] if "angle" in columns else []
    return Points(
        np.column_stack([series["x"], series["y"]]),
        optional("angle"),
        optional("curvature"),
        next((ANGLE_UNITS[word] for word in named if word in ANGLE_UNITS), None),
    )


def _columns(table: Table) -> dict[str, int]:
    roles = [next((_ROLES[word] for word in name if word in _ROLES), None) for name in table.words]
    if "x" in roles and "y" in roles:
        for role in filter(None, roles):
            if roles.count(role) > 1:
                raise ValueError(f"the header names more than one column for {role}")
        return {role: column for column, role in enumerate(roles) if role}
    count = len(table.numeric)
    if count != 2 or "angle" in roles or "curvature" in roles:
        raise ValueError(
            f"line {table.lines[0]} has {count} number{'s' * (count != 1)}, and no header says "
            "which are x and y; give two columns, or a header such as x,y,angle_deg,curvature"
        )
    first, second = table.numeric
    swapped = bool(roles) and (roles[second] == "x" or (roles[first], roles[second]) == ("y", None))
    return {"x": second, "y": first} if swapped else {"x": first, "y": second}
