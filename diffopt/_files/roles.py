"""Which columns of a table of points are x, y, the angle and the curvature."""

import re

from diffopt._files.headers import ANGLE_UNITS, METRES, length_unit
from diffopt._files.table import Table

ROLES = {
    **dict.fromkeys(["x", "easting", "east"], "x"),
    **dict.fromkeys(["y", "northing", "north"], "y"),
    "z": "z",
    **dict.fromkeys(["angle", "heading", "phi", "theta", "\u03c6", "\u03b8"], "angle"),
    **dict.fromkeys(["curvature", "k", "kappa", "\u03ba"], "curvature"),
    **dict.fromkeys(["lat", "latitude", "lon", "lng", "longitude"], "degrees"),
}
_FILLERS = {*METRES, *ANGLE_UNITS, "in", "per", "radpm", "tangent"}
"""Words that leave a name's meaning as it is."""


def find_columns(table: Table) -> dict[str, int]:
    """A name that is just a role, with its unit, wins. Only x, y and z may have further words."""
    exact = list(map(_exact_role, table.header or (), table.words))
    loose = [next((w for w in words if w in ("x", "y", "z")), None) for words in table.words]
    roles = [
        one or (other if other not in exact else None)
        for one, other in zip(exact, loose, strict=True)
    ]
    if "x" in exact and "y" in exact and "z" not in exact:
        roles = exact
    if "x" in roles and "y" in roles:
        roles = [None if role == "degrees" else role for role in roles]
        for role in filter(None, roles):
            if roles.count(role) > 1:
                raise ValueError(
                    f"the header names more than one column for {role}; choose with --columns"
                )
        return {role: column for column, role in enumerate(roles) if role}
    if "degrees" in roles:
        raise ValueError(
            "latitude and longitude are no plane coordinates; project them to metres first, as "
            "to UTM, or force them with --columns"
        )
    count = len(table.numeric)
    if count != 2 or "angle" in roles or "curvature" in roles:
        raise ValueError(
            f"line {table.lines[0]} has {count} number{'s' * (count != 1)}, and no header says "
            "which are x and y; give a header such as x,y,angle_deg,curvature, or --columns"
        )
    first, second = table.numeric
    swapped = bool(roles) and (roles[second] == "x" or (roles[first], roles[second]) == ("y", None))
    return {"x": second, "y": first} if swapped else {"x": first, "y": second}


def chosen_columns(table: Table, chosen: str) -> dict[str, int]:
    """From names or numbers for x, y, the angle and the curvature. The last two may be left out."""
    words = [word.strip() for word in chosen.split(",")]
    if not 2 <= len(words) <= 4 or not all(words[:2]):
        raise ValueError(f"--columns takes X,Y or X,Y,ANGLE,CURVATURE, not {chosen!r}")
    pairs = zip(("x", "y", "angle", "curvature"), words, strict=False)
    asked = {role: word for role, word in pairs if word}
    columns = dict(zip(asked, table.find(list(asked.values())), strict=True))
    if len(set(columns.values())) < len(columns):
        raise ValueError(f"--columns names one column twice: {chosen!r}")
    return columns


def curvature_factor(name: list[str], x_name: list[str]) -> float:
    """What turns a column of curvatures into the inverse of the unit of x."""
    own, of_x = length_unit(name[1:]), length_unit(x_name[1:])
    if own not in (None, 1) and of_x is None:
        raise ValueError("the curvature has a unit but x has none; write it too, as in x_m")
    return 1.0 if own is None or of_x is None else of_x / own


def account(table: Table, columns: dict[str, int]) -> str:
    """What was read as what, and what was not."""

    def described(role: str, column: int) -> str:
        words = table.words[column][1:] if table.header else []
        units = [word for word in words if word in METRES or word in ANGLE_UNITS]
        unit = f" in {'1/' * (role == 'curvature')}{units[-1]}" if units else ""
        return f"{role}{unit} from {table.name(column)}"

    roles = ", ".join(described(*pair) for pair in columns.items())
    unused = ", ".join(table.name(i) for i in table.numeric if i not in columns.values())
    return table.account(roles, [unused and f"Passed over {unused}"])


def _exact_role(name: str, words: list[str]) -> str | None:
    if re.match(r"\d|\S*\d\d", name):  # part of a title, such as 10-K-20 or K3311
        return None
    found = {ROLES.get(word) for word in words if word not in _FILLERS}
    return found.pop() if len(found) == 1 else None
