"""Read the measurements for a fit."""

import dataclasses
from pathlib import Path

import numpy as np

from diffopt._files.table import Table, named_lines, parse_table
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
    left_out: dict[str, list[int]]
    """The lines that gave no point, by the reason."""
    account: str
    """What was read, and what was not."""


def read_measurements(
    path: Path, t: list[str] | None, y: str | None, sigma: str | None, sheet: str | None = None
) -> Measurements:
    """Columns go by name or by number. A row in which one of them has no value is left out."""
    with naming(path):
        table = parse_table(read_text(path, max_bytes=MAX_BYTES, sheet=sheet))
        chosen = _chosen(table, {"t": t or [], "y": [y] * bool(y), "sigma": [sigma] * bool(sigma)})
        values, names = _values(table, chosen)
        lines, left_out = np.array(table.lines), dict[str, list[int]]()
        is_kept = np.ones(len(lines), bool)
        for reason, is_out in _reasons_to_leave_out(table, values).items():
            if (is_out := is_out & is_kept).any():
                left_out[reason], is_kept = lines[is_out].tolist(), is_kept & ~is_out
        if not is_kept.any():
            raise ValueError(f"no row is whole: {' or '.join(left_out)}")
        faults = {f"{table.name(i)} is infinite": np.isinf(values[i]) for i in values}
        if sigma:
            faults["sigma must be above 0"] = values[chosen["sigma"][0]] <= 0
        for fault, where in faults.items():
            if (where & is_kept).any():
                raise ValueError(f"line {lines[np.argmax(where & is_kept)]}: {fault}")
    series = {role: np.array([values[i][is_kept] for i in chosen[role]]) for role in chosen}
    roles = {role: ", ".join(names[i] for i in chosen[role]) for role in chosen if chosen[role]}
    notes = [
        f"Left out {len(out)} row{'s' * (len(out) > 1)} where {reason}: {named_lines(out)}"
        for reason, out in left_out.items()
    ]
    read = ", ".join(f"{role} from {name}" for role, name in roles.items())
    return Measurements(
        series["t"][0] if len(chosen["t"]) == 1 else series["t"],
        series["y"][0],
        series["sigma"][0] if sigma else np.ones_like(series["y"][0]),
        roles,
        left_out | ({"it is outside the table": list(table.skipped)} if table.skipped else {}),
        table.account(read, notes, int(is_kept.sum())),
    )


def _chosen(table: Table, asked: dict[str, list]) -> dict[str, list[int]]:
    """Of two columns that are left the second is y, unless the header says otherwise. Dates are
    taken for t where no numbers are left for it."""
    taken = table.find([word for words in asked.values() for word in words])
    found = iter(taken)
    chosen = {role: [next(found) for _ in words] for role, words in asked.items()}
    left = [i for i in table.numeric if i not in taken]
    missing = [role for role in ("t", "y") if not chosen[role]]
    if len(left) == 2 and _are_swapped(table, *left):
        left.reverse()
    if "t" in missing and len(left) < len(missing):
        left[:0] = [i for i in table.dated if i not in taken]
    if missing and len(left) != len(missing):
        flags = " and ".join(f"--{role}" for role in missing)
        raise ValueError(f"the numbers are in {table.names}; choose among them with {flags}")
    return chosen | {role: [column] for role, column in zip(missing, left, strict=False)}


def _are_swapped(table: Table, first: int, second: int) -> bool:
    names = [table.words[i][:1] if table.header else [] for i in (first, second)]
    return names[0] == ["y"] or (
        names[1] in (["t"], ["time"], ["x"]) and names[0] not in (["t"], ["time"])
    )


def _values(
    table: Table, chosen: dict[str, list[int]]
) -> tuple[dict[int, np.ndarray], dict[int, str]]:
    """Of each column, with what to call it."""
    dated = [i for i in chosen["t"] if i in table.dated]
    plain = [*(i for i in chosen["t"] if i not in dated), *chosen["y"], *chosen["sigma"]]
    values = dict(zip(plain, table.columns(plain).T, strict=True))
    names = {i: table.name(i) for i in plain}
    for i in dated:
        values[i], unit = table.times(i)
        names[i] = f"{table.name(i)} ({unit})"
    return values, names


def _reasons_to_leave_out(table: Table, values: dict[int, np.ndarray]) -> dict[str, np.ndarray]:
    reasons = {f"{table.name(i)} is missing": np.isnan(column) for i, column in values.items()}
    if (has_no_key := table.is_empty(0))[-1] and has_no_key.sum() == 1:
        reasons["the first cell is empty, as in a row of totals"] = has_no_key
    return reasons
