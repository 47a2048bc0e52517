"""Read the measurements for a fit."""

import dataclasses
from pathlib import Path

import numpy as np

from diffopt._files.table import Table, parse_table
from diffopt._files.text import naming, read_text

MAX_BYTES = 100_000_000


@dataclasses.dataclass(frozen=True)
class Measurements:
    t: np.ndarray
    """One row for each input, if there are several."""
    y: np.ndarray
    sigma: np.ndarray
    roles: dict[str, str]
    """The name of the column that each of these came from."""
    lines: tuple[int, int]
    """The first and the last that were read."""


def read_measurements(
    path: Path, t: list[str] | None, y: str | None, sigma: str | None
) -> Measurements:
    """Columns go by name or by number. Of two that are left the second is y, unless the header
    says otherwise."""
    with naming(path):
        table = parse_table(read_text(path, max_bytes=MAX_BYTES))
        asked = {"t": t or [], "y": [y] if y else [], "sigma": [sigma] if sigma else []}
        chosen = {role: [table.column(word) for word in words] for role, words in asked.items()}
        left = [i for i in table.numeric if not any(i in columns for columns in chosen.values())]
        missing = [role for role in ("t", "y") if not chosen[role]]
        if missing and len(left) != len(missing):
            flags = " and ".join(f"--{role}" for role in missing)
            raise ValueError(f"the numbers are in {table.names}; choose among them with {flags}")
        if len(left) == 2 and _are_swapped(table, *left):
            left.reverse()
        chosen |= {role: [column] for role, column in zip(missing, left, strict=False)}
        values = {role: _finite(table, columns) for role, columns in chosen.items() if columns}
        deviations = values.get("sigma", np.ones_like(values["y"]))[0]
        if np.any(deviations <= 0):
            raise ValueError(
                f"line {table.lines[np.argmax(deviations <= 0)]}: sigma must be above 0"
            )
    roles = {role: ", ".join(table.name(i) for i in chosen[role]) for role in values}
    inputs = values["t"][0] if len(values["t"]) == 1 else values["t"]
    return Measurements(
        inputs, values["y"][0], deviations, roles, (table.lines[0], table.lines[-1])
    )


def _are_swapped(table: Table, first: int, second: int) -> bool:
    names = [table.words[i][:1] if table.header else [] for i in (first, second)]
    return names[0] == ["y"] or (names[1] in (["t"], ["x"]) and names[0] not in (["t"], ["time"]))


def _finite(table: Table, columns: list[int]) -> np.ndarray:
    values = table.columns(columns)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        name = table.name(columns[column])
        raise ValueError(f"line {table.lines[row]}: {name} is missing or not finite")
    return values.T
