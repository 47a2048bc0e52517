"""A nozzle's wall as CSV."""

from pathlib import Path
from typing import Any

import numpy as np

from diffopt._files.headers import METRES
from diffopt._files.output import write_csv
from diffopt._files.roles import account
from diffopt._files.table import Table, parse_table
from diffopt._files.text import naming, read_text
from diffopt.models import nozzle

MAX_BYTES = 2_000_000
POLYLINE_SEGMENTS = 256

_COLUMNS = ("x_m", "radius_m", "u_per_m")
_ROLES = {"x": "x", "r": "r", "radius": "r", "d": "d", "diameter": "d", "y": "y", "u": "u"}
_FIT = 1e-3
"""How closely a wall must meet the barrel and the nozzle's length."""


def write_shape(path: Path, u: Any, cannon: nozzle.Cannon) -> None:
    """One row for each corner of the wall, with the u of the segment that starts there."""
    radii = np.asarray(nozzle.radii(u, cannon), float)
    x = np.linspace(0, cannon.nozzle_length, radii.size)
    rows = zip(x.tolist(), radii.tolist(), [*(np.asarray(u, float) + 0).tolist(), ""], strict=True)
    write_csv(path, _COLUMNS, (dict(zip(_COLUMNS, row, strict=True)) for row in rows))


def read_shape(
    path: Path, cannon: nozzle.Cannon, sheet: str | None = None
) -> tuple[np.ndarray, str]:
    """The u of a wall given as points (x, radius), joined by straight lines, and what was read.

    A file from `write_shape` gives its u back exactly, unless its radii have been edited.
    """
    with naming(path):
        table = parse_table(read_text(path, max_bytes=MAX_BYTES, sheet=sheet), _ROLES)
        x, radii, u, columns = _columns(table)
        said = account(table, columns)
        _check_wall(x, radii, table.lines, cannon)
        if u is not None and _describes(u, x, radii):
            return u, said
        corners = np.linspace(0, x[-1], POLYLINE_SEGMENTS + 1)
        wall = np.r_[radii[0], np.interp(corners[1:-1], x, radii), radii[-1]]
        return np.asarray(nozzle.from_radii(wall * cannon.barrel_radius / wall[0], cannon)), said


def _columns(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, dict[str, int]]:
    """x and the radius in metres, u if the file has it, and the column of each."""
    if table.header is None:
        if (count := len(table.numeric)) not in (2, 3):
            raise ValueError(f"the file needs two columns, x and radius, but has {count}")
        x, radii, *rest = table.columns(table.numeric).T
        roles = dict(zip(("x in m", "radius in m", "u"), table.numeric, strict=False))
        return x, radii, rest[0][:-1] if rest else None, roles
    words = table.words

    def find(role: str) -> list[int]:
        return [index for index, name in enumerate(words) if name and _ROLES.get(name[0]) == role]

    def in_metres(column: int) -> np.ndarray:
        unit = words[column][-1] if len(words[column]) > 1 else "m"
        if unit not in METRES:
            raise ValueError(f"the unit {unit!r} in the header is not one of {', '.join(METRES)}")
        return table.columns([column])[:, 0] * METRES[unit]

    along, across, u = find("x"), find("r") or find("d") or find("y"), find("u")
    if len(along) != 1 or len(across) != 1:
        raise ValueError(
            f"the header above line {table.lines[0]} must name one column x and one radius or "
            f"diameter, as in x_mm,radius_mm, but has {', '.join(table.header):.80}"
        )
    is_diameter = across == find("d")
    radii = in_metres(across[0]) / (2 if is_diameter else 1)
    names = "x", "diameter" if is_diameter else "radius", "u"
    roles = dict(zip(names, [*along, *across, *u], strict=False))
    return in_metres(along[0]), radii, table.columns(u[:1])[:-1, 0] if u else None, roles


def _check_wall(
    x: np.ndarray, radii: np.ndarray, lines: tuple[int, ...], cannon: nozzle.Cannon
) -> None:
    if x.size < 2:
        raise ValueError("a wall needs at least two points: the entry and the exit")
    faults = {
        "x or the radius is missing or not finite": ~np.isfinite(x) | ~np.isfinite(radii),
        "the radius must be positive": radii <= 0,
        "x must not decrease": np.r_[False, x[1:] < x[:-1]],
    }
    for fault, where in faults.items():
        if where.any():
            raise ValueError(f"line {lines[np.argmax(where)]}: {fault}")
    length, radius = float(cannon.nozzle_length), float(cannon.barrel_radius)
    units = "if the file is not in metres, give it a header such as x_mm,radius_mm"
    if abs(x[0]) > _FIT * length or abs(x[-1] - length) > _FIT * length:
        raise ValueError(
            f"x runs from {x[0]:g} to {x[-1]:g} m, but the nozzle from 0 to {length:g} m; "
            f"set nozzle_length, or {units}"
        )
    if abs(radii[0] - radius) > _FIT * radius:
        raise ValueError(
            f"line {lines[0]}: the wall starts at radius {radii[0]:g} m, but the barrel's is "
            f"{radius:g} m; set barrel_radius, or {units}"
        )


def _describes(u: np.ndarray, x: np.ndarray, radii: np.ndarray) -> bool:
    """Whether u belongs to these points, up to the digits that a spreadsheet keeps."""
    width = x[-1] / u.size
    is_even = np.allclose(x, width * np.arange(x.size), rtol=0, atol=_FIT * x[-1] / 10)
    return is_even and np.allclose(u * width, 2 * np.diff(np.log(radii)), rtol=0, atol=_FIT)
