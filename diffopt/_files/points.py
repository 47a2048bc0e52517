"""Read points, with their angles and curvatures if the file has any."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from diffopt._files.table import Table, parse_table
from diffopt._files.text import read_text

MAX_BYTES = 20_000_000
MAX_POINTS = 100_000

_ROLES = {
    "x": "x",
    "y": "y",
    "z": "z",
    **dict.fromkeys(["angle", "heading", "phi", "theta", "\u03c6", "\u03b8"], "angle"),
    **dict.fromkeys(["curvature", "k", "kappa", "\u03ba"], "curvature"),
}
_ANGLE_UNITS = {
    **dict.fromkeys(["deg", "degree", "degrees", "\u00b0"], "degrees"),
    **dict.fromkeys(["rad", "radian", "radians"], "radians"),
}
_LENGTH_UNITS = {"mm", "cm", "m", "km", "in", "ft"}


@dataclasses.dataclass(frozen=True)
class Points:
    xy: np.ndarray
    angles: list[float | None] | None
    """As written, with None for an empty cell."""
    curvatures: list[float | None] | None
    angle_unit: str | None
    """"degrees" or "radians", if the header says which."""


def read_points(path: Path) -> Points:
    """Two columns are x and y. More need a header that names x and y; the rest may be anything."""
    try:
        return parse_points(read_text(path, max_bytes=MAX_BYTES))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def parse_points(text: str) -> Points:
    table = parse_table(text)
    if len(table.values) > MAX_POINTS:
        raise ValueError(f"the file has {len(table.values)} points; the limit is {MAX_POINTS}")
    _check_header(table, text)
    words = [re.findall(r"[^\W\d_]+|\u00b0", name.lower()) for name in table.header or ()]
    columns = _columns(table, words)
    for role, column in columns.items():
        values = table.values[:, column]
        bad = ~np.isfinite(values) if role in ("x", "y") else np.isinf(values)
        if bad.any():
            raise ValueError(f"line {table.lines[np.argmax(bad)]}: {role} is missing or infinite")
    if "z" in columns and len(np.unique(table.values[:, columns["z"]])) > 1:
        raise ValueError("z varies, but curves are plane; remove the column to project on x, y")
    units = {word for role in "xy" for word in words[columns[role]][1:]} if words else set()
    if len(units & _LENGTH_UNITS) > 1:
        raise ValueError("the header gives x and y different units; convert them to one")

    def optional(role: str) -> list[float | None] | None:
        if role not in columns:
            return None
        return [None if np.isnan(v) else v for v in table.values[:, columns[role]].tolist()]

    named = words[columns["angle"]] if "angle" in columns else []
    return Points(
        table.values[:, [columns["x"], columns["y"]]],
        optional("angle"),
        optional("curvature"),
        next((_ANGLE_UNITS[word] for word in named if word in _ANGLE_UNITS), None),
    )


def _check_header(table: Table, text: str) -> None:
    """With two columns, a first point that has one bad cell looks like a header."""
    if not any(re.fullmatch(r"[-+]?[.,]?\d[\d.,eE+-]*", name) for name in table.header or ()):
        return
    above = enumerate(text.split("\n")[: table.lines[0] - 1], start=1)
    number, line = [(number, line.strip()) for number, line in above if re.search(r"\d", line)][-1]
    if not re.fullmatch(r"[^\W\d]+ +\d+", line):  # a title, such as "NACA 2412"
        raise ValueError(
            f"line {number}: {line[:60]!r} is neither two plain numbers nor a header of names; "
            "correct or delete it"
        )


def _columns(table: Table, words: list[list[str]]) -> dict[str, int]:
    roles = [next((_ROLES[word] for word in name if word in _ROLES), None) for name in words]
    width = table.values.shape[1]
    if width == 2 and not {"angle", "curvature"} & set(roles):
        swapped = roles[1:] == ["x"] or roles == ["y", None]
        return {"x": int(swapped), "y": int(not swapped)}
    if "x" not in roles or "y" not in roles:
        raise ValueError(
            f"line {table.lines[0]} has {width} number{'s' * (width > 1)}, and no header says "
            "which are x and y; give two columns, or a header such as x,y,angle_deg,curvature"
        )
    for role in filter(None, roles):
        if roles.count(role) > 1:
            raise ValueError(f"the header names more than one column for {role}")
    return {role: column for column, role in enumerate(roles) if role}
