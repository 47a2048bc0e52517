"""A cannon's constants as TOML, and a nozzle's wall as CSV."""

import contextlib
import dataclasses
import difflib
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from diffopt._files.output import write_csv
from diffopt._files.table import Table, parse_table
from diffopt._files.text import read_text
from diffopt.models import nozzle

MAX_SETTINGS_BYTES = 100_000
MAX_SHAPE_BYTES = 2_000_000
POLYLINE_SEGMENTS = 256

_COLUMNS = ("x_m", "radius_m", "u_per_m")
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "in": 0.0254, "inch": 0.0254}
_FIT = 1e-3
"""How closely a wall must meet the barrel and the nozzle's length."""


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def read_cannon(path: Path) -> nozzle.Cannon:
    """`name = value` lines in SI units, at the top or under [cannon]. The rest are defaults."""
    with _naming(path):
        settings = _parse_toml(read_text(path, max_bytes=MAX_SETTINGS_BYTES))
        names = [field.name for field in dataclasses.fields(nozzle.Cannon)]
        constants = {}
        for key, value in _entries(settings):
            name = re.sub(r"[-\s]+", "_", key.strip().lower())
            if name not in names:
                near = difflib.get_close_matches(name, names, n=1)
                hint = f"did you mean {near[0]}?" if near else f"they are {', '.join(names)}"
                raise ValueError(f"{key!r} is not a constant of the cannon; {hint}")
            if name in constants:
                raise ValueError(f"{name} is given twice")
            if type(value) not in (int, float) or abs(value) > 1e300:
                raise ValueError(f"{key} must be a plain number in SI units, not {value!r:.40}")
            constants[name] = float(value)
        if not constants:
            raise ValueError("the file sets no constant; write lines such as piston_mass = 2.25")
        return nozzle.Cannon(**constants)


def _parse_toml(text: str) -> dict[str, Any]:
    # Word processors put these in, and TOML refuses them.
    text = text.replace("\u00a0", " ").replace("\u2212", "-")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("the file nests too deeply to hold a cannon's constants") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"this is not TOML: {error}. Write lines such as piston_mass = 2.25, with a decimal "
            "point and no unit, and begin other text with #"
        ) from error


def _entries(settings: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if key.lower() == "cannon" and isinstance(value, dict):
            yield from value.items()
        else:
            yield key, value


def write_shape(path: Path, u: Any, cannon: nozzle.Cannon) -> None:
    """One row for each corner of the wall, with the u of the segment that starts there."""
    radii = np.asarray(nozzle.radii(u, cannon), float)
    x = np.linspace(0, cannon.nozzle_length, radii.size)
    rows = zip(x.tolist(), radii.tolist(), [*(np.asarray(u, float) + 0).tolist(), ""], strict=True)
    write_csv(path, _COLUMNS, (dict(zip(_COLUMNS, row, strict=True)) for row in rows))


def read_shape(path: Path, cannon: nozzle.Cannon) -> np.ndarray:
    """The u of a wall given as points (x, radius), joined by straight lines.

    A file from `write_shape` gives its u back exactly, unless its radii have been edited.
    """
    with _naming(path):
        table = parse_table(read_text(path, max_bytes=MAX_SHAPE_BYTES))
        x, radii, u = _columns(table)
        _check_wall(x, radii, table.lines, cannon)
        if u is not None and _describes(u, x, radii):
            return u
        corners = np.linspace(0, x[-1], POLYLINE_SEGMENTS + 1)
        wall = np.r_[radii[0], np.interp(corners[1:-1], x, radii), radii[-1]]
        return np.asarray(nozzle.from_radii(wall * cannon.barrel_radius / wall[0], cannon))


def _columns(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """x and the radius in metres, and u if the file has it."""
    values = table.values
    if table.header is None:
        if values.shape[1] not in (2, 3):
            raise ValueError(f"the file needs two columns, x and radius, but has {values.shape[1]}")
        return values[:, 0], values[:, 1], values[:-1, 2] if values.shape[1] == 3 else None

    words = [re.findall(r"[^\W\d_]+", name.lower()) for name in table.header]

    def find(*names: str) -> list[int]:
        return [index for index, name in enumerate(words) if name and name[0] in names]

    def in_metres(column: int) -> np.ndarray:
        unit = words[column][-1] if len(words[column]) > 1 else "m"
        if unit not in _METRES:
            raise ValueError(f"the unit {unit!r} in the header is not one of {', '.join(_METRES)}")
        return values[:, column] * _METRES[unit]

    x, radius, diameter, u = find("x"), find("r", "radius"), find("d", "diameter"), find("u")
    if len(x) != 1 or len(radius or diameter) != 1:
        raise ValueError(
            f"the header above line {table.lines[0]} must name one column x and one radius or "
            f"diameter, as in x_mm,radius_mm, but has {', '.join(table.header):.80}"
        )
    radii = in_metres(radius[0]) if radius else in_metres(diameter[0]) / 2
    return in_metres(x[0]), radii, values[:-1, u[0]] if u else None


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
