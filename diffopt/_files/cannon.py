"""A cannon's constants as TOML."""

import dataclasses
import difflib
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from diffopt._files.text import naming, read_text
from diffopt.models import nozzle

MAX_BYTES = 100_000


def read_cannon(path: Path) -> nozzle.Cannon:
    """`name = value` lines in SI units, at the top or under [cannon]. The rest are defaults."""
    with naming(path):
        settings = _parse_toml(read_text(path, max_bytes=MAX_BYTES))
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
