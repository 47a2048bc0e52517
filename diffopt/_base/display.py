"""Results as plain text."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from diffopt._base.control import is_array, is_key, is_traced


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Aligned columns, with those that hold only numbers set to the right."""
    rows = list(rows)
    columns = []
    for cells in zip(header, *rows, strict=True):
        align = str.rjust if all(map(_is_number, cells[1:])) else str.ljust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _is_number(cell: str) -> bool:
    try:
        float(cell or 0)
    except ValueError:
        return False
    return True


class _Verbatim(str):
    __repr__ = str.__str__


def show(tree: Any) -> str:
    """A pytree of arrays in few characters."""

    def show_leaf(leaf: Any) -> str:
        if is_traced(leaf) or not is_array(leaf) or is_key(leaf):
            return _Verbatim(leaf)
        if np.ndim(leaf) == 0 and np.asarray(leaf).dtype.kind == "f":
            return _Verbatim(f"{float(leaf):.{min(10, np.finfo(leaf.dtype).precision + 1)}g}")
        return _Verbatim(np.array2string(np.asarray(leaf), threshold=24, separator=", "))

    return repr(jax.tree.map(show_leaf, tree))


def show_rows(rows: dict[str, str]) -> str:
    width = max(map(len, rows))
    indent = "\n" + " " * (width + 2)
    return "\n".join(
        f"{name:>{width}}: " + text.replace("\n", indent) for name, text in rows.items()
    )
